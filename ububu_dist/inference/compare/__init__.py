"""A run beside RHMC, the baseline of the paper, and the cost of an effective sample by either."""
