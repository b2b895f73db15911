"""Posteriors with separate modes: finding them all, and fitting a Gaussian to each.

`search.py` finds the local optima, by `descents.py` from the starts of `probes.py` and `mirror.py`.
`relabelling.py` recognises those that are copies of another. `fitting.py` runs chains from each of the rest,
to find its `Mode`. `survey.py` keeps those that matter, and `density/warped.py` joins them into one density.
"""
