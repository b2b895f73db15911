"""The run directory: JSON and flat Parquet files, each protected by a hash. It holds no code."""
