"""Ordinary MCMC: one Hamiltonian Monte Carlo sampler, its adaptation, R-hat and ESS. None needs JAX."""
