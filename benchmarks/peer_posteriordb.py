"""The entry of a job file for one of the posteriordb models."""

from pathlib import Path

import ububu_dist as ub
from benchmarks.posteriordb import load


def build(folder: str, name: str) -> ub.Model:
    return load(Path(folder), name)[0]
