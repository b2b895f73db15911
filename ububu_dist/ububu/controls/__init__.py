"""Stein control variates (Mira, Solgi and Imparato, 2013). No choice of them biases the estimate.

Each kind has a record, which the kernel evaluates; a `_fit` module, which the pilot runs; and a field in both
`Fitted` and `Readout`. `selection.py` chooses among the kinds.
"""
