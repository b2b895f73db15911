"""Fitting Stein control variates. Any choice leaves the estimate unbiased."""
