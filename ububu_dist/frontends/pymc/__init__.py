"""PyMC and Bambi models, through PyMC's own JAX back end."""
