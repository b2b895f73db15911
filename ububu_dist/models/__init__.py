"""Models: the public `Model`, its checked and flattened form `Target`, and the built-in kinds."""
