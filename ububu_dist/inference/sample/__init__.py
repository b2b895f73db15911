"""`ub.sample`: ordinary MCMC draws, in ArviZ's container."""
