"""Posteriors with separate modes: finding them all, and fitting a Gaussian to each.

`search.py` finds the local optima, by `descents.py` from the starts of `probes.py` and `mirror.py`.
`relabelling.py` recognises those that are copies of another. `survey.py` samples within each of the rest, and
`density/warped.py` then joins them into one density.
"""
