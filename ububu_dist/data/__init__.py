"""Data files to arrays: tables as people save them, match results and IDX files."""
