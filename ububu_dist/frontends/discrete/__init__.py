"""Sums discrete parameters out of a model, for any front end that can give the terms of its density."""
