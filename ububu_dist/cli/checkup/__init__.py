"""`ububu doctor`: whether each worker computes rightly, and as fast as it should."""
