"""Do 95% intervals cover the truth 95% of the time? Skewed targets with known moments, default settings.

python -m benchmarks.coverage --seeds 200
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import digamma, polygamma

import ububu_dist as ub
from benchmarks.markdown import print_table
from ububu_dist.geometry.search import find_geometry
from ububu_dist.job import Estimator
from ububu_dist.models.target import Target
from ububu_dist.multilevel.plan import Plan
from ububu_dist.multilevel.reducer import reduce
from ububu_dist.multilevel.result import Result, Seconds
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.sampling.pool import share_run
from ububu_dist.sampling.tasks import task_work
from ububu_dist.tuning.pilot import run_pilot


def log_gamma(shape: float) -> tuple[ub.Model, float, float]:
    """The logarithm of a Gamma(shape) variable: its model, mean and sd."""
    model = ub.Model(lambda x: shape * x - jnp.exp(x), 0.0)
    return model, digamma(shape), np.sqrt(polygamma(1, shape))


def logit_beta(a: float, b: float) -> tuple[ub.Model, float, float]:
    """The logit of a Beta(a, b) variable: its model, mean and sd."""
    model = ub.Model(lambda x: a * x - (a + b) * jax.nn.softplus(x), 0.0)
    return model, digamma(a) - digamma(b), np.sqrt(polygamma(1, a) + polygamma(1, b))


TARGETS = {"log-gamma(2)": log_gamma(2.0), "logit-beta(2, 5)": logit_beta(2.0, 5.0)}


class Repeater(InlinePool):
    """Whole runs, pilot included, on one engine and with no store, so that seeds share compiled code."""

    def __init__(self, model: ub.Model, **options: Any) -> None:
        super().__init__()
        self.estimator, self.target = Estimator(**options), Target(model)
        self.geometry = find_geometry(self.target, self.estimator)
        self.share("target", self.target)

    def run(self, seed: int) -> Result:
        tuned = run_pilot(self.target, self.geometry, self.estimator, seed, self)
        plan = Plan.draw(tuned.settings, seed, tuned.sizing)
        share_run(self, tuned.geometry, tuned.calibration.readout)
        results = self.map([task_work(plan, task, seconds=np.inf) for task in plan.tasks])
        reduction = reduce(plan, frozenset(range(len(results))), results)
        return Result(
            self.target.layout, plan, tuned.calibration, reduction, "complete", len(results), Seconds(0, 0, 0)
        )


def coverage(name: str, seeds: int, **options: Any) -> np.ndarray:
    """The shares of runs whose intervals hold the true mean and the true sd, and that gave any warning."""
    model, mean, sd = TARGETS[name]
    repeater = Repeater(model, **options)
    outcomes = []
    for seed in range(seeds):
        result = repeater.run(seed)
        (low, high), (sd_low, sd_high) = result.interval()["x"], result.interval(of="sd")["x"]
        outcomes.append((low <= mean <= high, sd_low <= sd <= sd_high, bool(result.warnings)))
    return np.mean(outcomes, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    rows = ([name, *(f"{share:.1%}" for share in coverage(name, seeds))] for name in TARGETS)
    print_table(f"Over {seeds} seeds", ["Target", "Mean covered", "sd covered", "Runs with a warning"], rows)


if __name__ == "__main__":
    main()
