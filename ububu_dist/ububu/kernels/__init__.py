"""The chains themselves, in JAX. Nothing here knows of Ray, files or the estimator."""
