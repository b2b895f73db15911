"""`ub.evidence`: the log marginal likelihood, by bridge sampling."""
