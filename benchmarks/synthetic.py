"""Logistic regression jobs on simulated data."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w
from scipy.special import expit


def logistic_job(folder: Path, rows: int, features: int) -> Path:
    """Write the job and its data, once. Features are standard normal, and the predictor's sd is about 1."""
    job = folder / f"logistic-{rows}x{features}.toml"
    if not job.exists():
        folder.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng(0)
        beta = random.standard_normal(features) / features**0.5
        columns = random.standard_normal((features, rows), np.float32)
        response = (random.random(rows) < expit(beta @ columns - 0.5)).astype(np.int8)
        table = pa.table({f"x{at}": column for at, column in enumerate(columns)} | {"y": response})
        pq.write_table(table, job.with_suffix(".parquet"))
        model = {"kind": "logistic", "data": job.with_suffix(".parquet").name, "response": "y"}
        job.write_text(tomli_w.dumps({"seed": 1, "model": model}))
    return job
