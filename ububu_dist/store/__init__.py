"""The run directory: JSON and flat Parquet, each file sealed by a hash. It holds no code."""
