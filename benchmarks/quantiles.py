"""Quantiles: whether their error bars are honest, and how their levels converge.

python -m benchmarks.quantiles coverage levels
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ububu_dist as ub
from benchmarks import normal_hierarchy
from benchmarks.coverage import Repeater
from benchmarks.markdown import print_table
from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.distribution import Distribution
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.pool import share_run

PROBABILITIES = (0.025, 0.3, 0.5, 0.975)
_LEVELS, _LEVEL_CHAINS = 6, 4096


class Known(NamedTuple):
    model: ub.Model
    quantile: Callable[[float], float]
    sd: float
    name: str = "x"


def known(logdensity: Callable, law: stats.rv_continuous, output: Callable | None = None) -> Known:
    return Known(ub.Model(logdensity, 0.0, None, output and (lambda u: {"x": output(u)})), law.ppf, law.std())


def student(dof: float) -> Known:
    return known(lambda x: -(dof + 1) / 2 * jnp.log1p(x**2 / dof), stats.t(dof))


def scale_of(data: tuple[np.ndarray, np.ndarray]) -> Known:
    quantile, sd = partial(normal_hierarchy.tau_quantile, *data), normal_hierarchy.exact(*data)["tau"][1]
    return Known(normal_hierarchy.in_numpyro(*data), quantile, sd, "tau")


TARGETS = {
    "gaussian": known(lambda x: -(x**2) / 2, stats.norm()),
    "gamma(2)": known(lambda u: 2 * u - jnp.exp(u), stats.gamma(2), jnp.exp),
    "beta(2, 5)": known(lambda u: 2 * u - 7 * jax.nn.softplus(u), stats.beta(2, 5), jax.nn.sigmoid),
    "student(5)": student(5),
    "cauchy": student(1),
    "hierarchy": scale_of(normal_hierarchy.WEAK),
}


def misses(result: ub.Result, target: Known) -> np.ndarray:
    """For each of the probabilities, the quantile's error and its mcse."""
    return np.array(
        [
            [result.quantile(p)[target.name] - target.quantile(p), result.quantile_mcse(p)[target.name]]
            for p in PROBABILITIES
        ]
    ).T


def coverage(arguments: argparse.Namespace) -> None:
    """Each seed is a default run with its own pilot. Intervals are ± 1.96 mcse."""

    def row(name: str) -> list[str]:
        target = TARGETS[name]
        results = map(Repeater(target.model).run, range(arguments.seeds))
        error, mcse = np.array([misses(result, target) for result in results]).swapaxes(0, 1)
        shares = [f"{share:.1%}" for share in (np.abs(error) <= 1.96 * mcse).mean(axis=0)]
        worst = mcse.max(axis=1) / target.sd
        sizes = [f"{size:.4f}" if np.isfinite(size) else "" for size in (np.median(worst), worst.max())]
        return [name, *shares, f"{np.abs((error / mcse).mean(axis=0)).max():.2f}", *sizes]

    header = ["Target", *(f"{p:.1%}" for p in PROBABILITIES), "Worst mean z", "Worst mcse/sd, median", "Most"]
    print_table(f"Coverage over {arguments.seeds} seeds", header, map(row, arguments.only or TARGETS))


def level_variances(repeater: Repeater, levels: int, chains: int) -> np.ndarray:
    """Of one pair's difference in its shares of time, [levels, points, outputs]."""
    tuned = repeater.tune(0)
    share_run(repeater, tuned.geometry, tuned.calibration.readout)

    def differences(level: int, engine: object) -> np.ndarray:
        keys = chain_keys(0, Stream.CHAINS, 0, level, np.arange(chains))
        batch = Batch(engine, Schedule(tuned.settings, level, 2), tuned.sizing, keys)
        batch.run_to(batch.schedule.end)
        return np.diff(batch.shares(), axis=0)[0].var(axis=0)

    return np.array(repeater.map([partial(differences, level) for level in range(levels)]))


def levels(_: argparse.Namespace) -> None:
    """Level 0 alone against the whole estimate, at a long step; and the fall at the grid's inner points."""
    rows = []
    for name, step_size in (("gaussian", 1.8), ("gamma(2)", 0.9), ("beta(2, 5)", 1.6)):
        target = TARGETS[name]
        repeater = Repeater(target.model, step_size=step_size, chains=1024, level_fraction=0.25)
        result = repeater.run(0)
        coarse = Distribution(result.distribution.grid, [result.reduction.shares["0"]])
        wrong = max(abs(coarse.quantile(p).value[0] - target.quantile(p)) for p in PROBABILITIES)
        error, mcse = misses(result, target)
        variances = level_variances(repeater, _LEVELS, _LEVEL_CHAINS)[:, 3:-3, 0]
        falls = np.median(variances[:-1] / variances[1:], axis=1)
        errors = [f"{each / target.sd:.3f}" for each in (wrong, np.abs(error).max())]
        rows.append([name, step_size, *errors, f"{np.abs(error / mcse).max():.1f}", np.round(falls, 1)])
    header = ["Target", "h_0", "Level 0's worst error/sd", "Ours", "In mcse", "Median fall, level by level"]
    print_table("A long step", header, [list(map(str, row)) for row in rows])


def main() -> None:
    parts = {"coverage": coverage, "levels": levels}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=list(TARGETS))
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
