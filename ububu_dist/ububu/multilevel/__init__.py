"""The estimator, in NumPy. Nothing here knows of JAX, Ray or files."""
