"""A model as JAX functions. Everything in this folder imports JAX."""
