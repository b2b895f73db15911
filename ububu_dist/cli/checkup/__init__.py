"""`ububu doctor`: whether each worker computes correctly, and as fast as it should."""
