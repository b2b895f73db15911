"""Our reported errors against the real spread over seeds, on a small and skewed logistic posterior."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import ububu_dist as ub
from benchmarks.synthetic import logistic_job
from ububu_dist.runtime.environment import configure_worker, worker_environment

ROWS, FEATURES = 30, 7


def calibrate(runs: Path, seeds: int, workers: int) -> dict[str, object]:
    job = logistic_job(runs / "data", ROWS, FEATURES)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, configure_worker, (worker_environment(0),)) as pool:
        values, errors = np.stack(list(pool.map(partial(_run, job), range(seeds))), axis=1)
    # The reported ESS over the real one is the real variance over the reported one.
    ratios = values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)
    return {"seeds": seeds, "means": ratios[0].tolist(), "sds": ratios[1].tolist()}


def _run(job: Path, seed: int) -> np.ndarray:
    found = ub.run(job, inline=True, seed=seed, chains=32).estimates
    return np.array([[found.mean, found.sd], [found.mcse, found.sd_mcse]])
