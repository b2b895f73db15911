"""The problems on which the samplers are compared, each as a job file."""

from pathlib import Path
from typing import NamedTuple

import tomli_w

from benchmarks.harness import ROOT
from benchmarks.synthetic import logistic_job


class Problem(NamedTuple):
    """Warm-up is in iterations. It is cut where the usual length would outlast the whole benchmark."""

    default_warm_up: int  # NumPyro's examples take 1,000
    whitened_warm_up: int
    seconds: float  # of sampling, for each peer


PROBLEMS = {
    "digits": Problem(1000, 150, 35),
    "logistic": Problem(100, 60, 30),
    "gaussian": Problem(1000, 200, 30),
}


def job_file(problem: str, runs: Path) -> Path:
    if problem == "digits":
        return ROOT / "jobs" / "digits.toml"
    if problem == "logistic":
        return logistic_job(runs / "data", 100_000, 100)
    model = {"kind": "gaussian", "dimension": 10_000, "condition_number": 100}
    job = runs / f"{problem}.toml"
    job.write_text(tomli_w.dumps({"seed": 1, "model": model}))
    return job
