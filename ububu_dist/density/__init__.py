"""The public `Model`, and its checked and flattened form `Target`."""
