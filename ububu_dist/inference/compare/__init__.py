"""Compares UBUBU with randomised HMC (RHMC), the paper's baseline, in estimates and in cost per ESS."""
