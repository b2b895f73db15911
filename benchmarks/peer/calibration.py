"""Our reported ESS against the real spread over seeds. Each seed is a default run, with its own pilot."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import ububu_dist as ub
from benchmarks.harness import ROOT
from ububu_dist.runtime.environment import configure_worker, worker_environment

_CASES = (("digits", True), ("digits", False), ("eight_schools", True))
_WORST_SHARE = 0.05


def calibrate(seeds: int, workers: int) -> list[dict[str, Any]]:
    context, rows = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(workers, context, configure_worker, (worker_environment(0),)) as pool:
        for problem, control_variates in _CASES:
            runs = pool.map(partial(_run, problem, control_variates), range(seeds))
            values, errors, ess = np.stack(list(runs), axis=1)
            # The reported ESS over the real one is the real variance over the reported one.
            ratios = values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)
            worst = np.argsort(np.median(ess, axis=0), axis=None)[: max(round(_WORST_SHARE * ratios.size), 1)]
            groups = {"means": ratios[0], "sds": ratios[1], "worst": ratios.ravel()[worst]}
            found = {name: group.tolist() for name, group in groups.items()}
            rows.append({"problem": problem, "control_variates": control_variates, "seeds": seeds, **found})
    return rows


def _run(problem: str, control_variates: bool, seed: int) -> np.ndarray:
    job = ROOT / "jobs" / f"{problem}.toml"
    found = ub.run(job, inline=True, seed=seed, control_variates=control_variates, quantiles=[]).estimates
    return np.array([[found.mean, found.sd], [found.mcse, found.sd_mcse], [found.ess, found.sd_ess]])
