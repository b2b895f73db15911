"""Do 95% intervals cover the truth 95% of the time? Skewed targets with known moments, default settings.

python -m benchmarks.coverage --seeds 200
"""

import argparse
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import digamma, gammaln, polygamma

import ububu_dist as ub
from benchmarks import normal_hierarchy
from benchmarks.markdown import print_table
from ububu_dist.density.build import as_fitted
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import Explored, choose_run, explore
from ububu_dist.job.options import Estimator
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.reducer import reduce
from ububu_dist.ububu.multilevel.result import Result, Seconds
from ububu_dist.ububu.pilot.outcome import Tuned
from ububu_dist.ububu.worker.pool import share_run
from ububu_dist.ububu.worker.tasks import task_work


class Known(NamedTuple):
    model: ub.Model
    mean: float
    sd: float
    name: str = "x"


def log_gamma(shape: float) -> Known:
    """The logarithm of a Gamma(shape) variable."""
    model = ub.Model(lambda x: shape * x - jnp.exp(x), 0.0)
    return Known(model, digamma(shape), np.sqrt(polygamma(1, shape)))


def logit_beta(a: float, b: float) -> Known:
    """The logit of a Beta(a, b) variable."""
    model = ub.Model(lambda x: a * x - (a + b) * jax.nn.softplus(x), 0.0)
    return Known(model, digamma(a) - digamma(b), np.sqrt(polygamma(1, a) + polygamma(1, b)))


def normal_scale(count: int) -> Known:
    """σ of a normal sample whose mean is unknown too, with flat priors on the mean and on log σ."""
    y = np.random.default_rng(0).normal(3, 2, count)

    def logdensity(x: jax.Array, y: jax.Array) -> jax.Array:
        return -len(y) * x[1] - jnp.sum((y - x[0]) ** 2) * jnp.exp(-2 * x[1]) / 2

    model = ub.Model(logdensity, np.zeros(2), y, lambda x: {"mu": x[0], "sigma": jnp.exp(x[1])})
    shape, scale = (count - 1) / 2, count * y.var() / 2  # of σ²'s inverse gamma
    mean = np.sqrt(scale) * np.exp(gammaln(shape - 0.5) - gammaln(shape))
    return Known(model, mean, np.sqrt(scale / (shape - 1) - mean**2), "sigma")


def mixed_log_gammas(shape: float, size: int) -> Known:
    """One of many parameters, whose independent log-gamma combinations are too many for polynomials."""
    mixing = np.eye(size) + np.random.default_rng(0).normal(0, 0.5 / size**0.5, (size, size))

    def logdensity(x: jax.Array, unmixing: jax.Array) -> jax.Array:
        return jnp.sum(shape * (unmixing @ x) - jnp.exp(unmixing @ x))

    model = ub.Model(logdensity, np.zeros(size), np.linalg.inv(mixing), lambda x: {"x": x[0], "all": x})
    return Known(
        model, digamma(shape) * mixing[0].sum(), np.sqrt(polygamma(1, shape) * mixing[0] @ mixing[0])
    )


def laplace() -> Known:
    """A kink at the mode, and no curvature anywhere else."""
    return Known(ub.Model(lambda x: -jnp.abs(x - 1), 0.0), 1.0, np.sqrt(2))


def bare_gamma(shape: float) -> Known:
    """A Gamma(shape) variable itself, so that chains rebound from the edge of its support."""
    return Known(ub.Model(lambda x: (shape - 1) * jnp.log(x) - x, 0.0), shape, np.sqrt(shape))


def scale_of(data: tuple[np.ndarray, np.ndarray]) -> Known:
    """τ, in a centred hierarchy."""
    return Known(normal_hierarchy.in_numpyro(*data), *normal_hierarchy.exact(*data)["tau"], "tau")


TARGETS = {"log-gamma(2)": log_gamma(2.0), "logit-beta(2, 5)": logit_beta(2.0, 5.0)}
SCALES = {f"normal-scale({count})": normal_scale(count) for count in (15, 60, 400)}
MANY = {"mixed-log-gammas": mixed_log_gammas(40.0, 24)}
ROUGH = {"laplace": laplace(), "gamma(6)": bare_gamma(6.0)}
HIERARCHIES = {"weak-data": scale_of(normal_hierarchy.WEAK), "strong-data": scale_of(normal_hierarchy.STRONG)}


class Repeater(InlinePool):
    """Whole runs, pilot included, on one engine and with no store, so that seeds share compiled code."""

    def __init__(self, model: ub.Model, **options: Any) -> None:
        super().__init__()
        self.estimator, self.target = Estimator(**options), Target(model)

    def tune(self, seed: int) -> Tuned:
        findings = explore(self.target, self.estimator, seed)
        followed = as_fitted(self.target, findings.warp.to_arrays() if findings.warp else {})
        self.share("target", followed)
        return choose_run(Explored(followed, findings, self.estimator, seed), self)

    def run(self, seed: int, tuned: Tuned | None = None) -> Result:
        tuned = tuned or self.tune(seed)
        plan = Plan.draw(tuned.settings, seed, tuned.sizing)
        share_run(self, tuned.geometry, tuned.calibration.readout)
        results = self.map([task_work(plan, task, seconds=np.inf) for task in plan.tasks])
        reduction = reduce(plan, frozenset(range(len(results))), results)
        return Result(
            self.target.layout, plan, tuned.calibration, reduction, "complete", len(results), Seconds(0, 0, 0)
        )


def covered(result: Result, known: Known) -> tuple[bool, bool]:
    """Whether the 95% intervals hold the true mean, and the true sd."""
    (low, high), (sd_low, sd_high) = (result.interval(of=moment)[known.name] for moment in ("mean", "sd"))
    return low <= known.mean <= high, sd_low <= known.sd <= sd_high


def coverage(known: Known, seeds: int, sharing: int = 1, **options: Any) -> np.ndarray:
    """The shares of runs whose intervals hold the true mean and the true sd, and that gave any warning.

    So many seeds are `sharing` each set-up.
    """
    repeater = Repeater(known.model, **options)
    tune = lru_cache(1)(repeater.tune)
    results = (repeater.run(seed, tune(seed - seed % sharing)) for seed in range(seeds))
    return np.mean([(*covered(result, known), bool(result.warnings)) for result in results], axis=0)


def main() -> None:
    targets = TARGETS | SCALES | MANY | ROUGH | HIERARCHIES
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=list(targets))
    parser.add_argument("--sharing", type=int, default=1, help="seeds for each set-up")
    parser.add_argument("--moments", action="store_true", help="with no quantiles")
    arguments = parser.parse_args()
    names, seeds = arguments.only or targets, arguments.seeds
    options = {"quantiles": []} if arguments.moments else {}
    rows = (
        [name, *(f"{share:.1%}" for share in coverage(targets[name], seeds, arguments.sharing, **options))]
        for name in names
    )
    print_table(f"Over {seeds} seeds", ["Target", "Mean covered", "sd covered", "Runs with a warning"], rows)


if __name__ == "__main__":
    main()
