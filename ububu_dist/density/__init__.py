"""The public `Model`, and `LogDensity`, which is a model that has been checked and flattened."""
