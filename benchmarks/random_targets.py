"""Is a default run ever quietly wrong? Posteriors with exact answers, drawn at random from eight families.

python -m benchmarks.random_targets --first 2000 --count 300

Each is x = A u + b, for a random rotation and scaling A. Some coordinates of u have the family's shape, and
the rest are standard normal. Seeds below 2000 have shaped the rules, so report others.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ububu_dist as ub
from benchmarks.markdown import print_table
from benchmarks.wait.draws import warning_codes
from benchmarks.wait.summary import of_draws

DIMENSIONS = (2, 5, 12)
WRONG = 5.0  # errors


class Shape(NamedTuple):
    """Some uncorrelated coordinates."""

    logdensity: Callable[[jax.Array, jax.Array], jax.Array]  # of them, and of the parameters
    parameters: list[float]
    mean: Any
    variance: Any


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def skewed(random: np.random.Generator, _: int) -> Shape:
    """Logarithms of Gamma variables."""
    shape = _log_uniform(random, 0.5, 10)
    return Shape(
        lambda u, p: p[0] * u - jnp.exp(u), [shape], special.digamma(shape), special.polygamma(1, shape)
    )


def heavy_tailed(random: np.random.Generator, _: int) -> Shape:
    """Student's t."""
    dof = _log_uniform(random, 2.5, 20)
    return Shape(lambda u, p: -(p[0] + 1) / 2 * jnp.log1p(u**2 / p[0]), [dof], 0, dof / (dof - 2))


def curved(random: np.random.Generator, size: int) -> Shape:
    """The second follows a parabola in the first."""
    bend, rest = _log_uniform(random, 0.1, 1), np.arange(size) == 1

    def logdensity(u: jax.Array, p: jax.Array) -> jax.Array:
        return -((u - rest * p[0] * (u[0] ** 2 - 1)) ** 2) / 2

    return Shape(logdensity, [bend], 0, 1 + rest * 2 * bend**2)


def funnel(random: np.random.Generator, size: int) -> Shape:
    """Neal's: the first is the log variance of the others."""
    sd, rest = random.uniform(0.5, 3), np.arange(size) > 0

    def logdensity(u: jax.Array, p: jax.Array) -> jax.Array:
        log_variance = jnp.where(rest, u[0], 2 * jnp.log(p[0]))
        return -(u**2 * jnp.exp(-log_variance) + log_variance) / 2

    return Shape(logdensity, [sd], 0, np.where(rest, np.exp(sd**2 / 2), sd**2))


def kinked(random: np.random.Generator, _: int) -> Shape:
    """An asymmetric Laplace."""
    left = _log_uniform(random, 1, 4)
    return Shape(lambda u, p: jnp.minimum(p[0] * u, -u), [left], 1 - 1 / left, 1 + left**-2)


def walled(random: np.random.Generator, _: int) -> Shape:
    """A truncated normal."""
    edge = random.uniform(-3.5, 1.5)
    moments = stats.truncnorm.stats(edge, np.inf)
    return Shape(lambda u, p: jnp.where(u > p[0], -(u**2) / 2, -jnp.inf), [edge], *moments)


def jumping(random: np.random.Generator, _: int) -> Shape:
    """A normal, whose density is raised or lowered beyond a point."""
    edge, jump = random.uniform(-3, 3), random.choice([-1, 1]) * _log_uniform(random, 0.05, 3)
    extra, beyond, density = np.expm1(jump), stats.norm.sf(edge), stats.norm.pdf(edge)
    mean, square = np.array([extra * density, 1 + extra * (beyond + edge * density)]) / (1 + extra * beyond)
    return Shape(lambda u, p: -(u**2) / 2 + p[1] * (u > p[0]), [edge, jump], mean, square - mean**2)


def two_modes(random: np.random.Generator, size: int) -> Shape:
    """In the first alone. Midway, the density is 1 to 15 nats below an equal mode's."""
    half, share = np.sqrt(2 * (random.uniform(1, 15) + np.log(2))), random.uniform(0.1, 0.5)
    first = np.arange(size) == 0

    def logdensity(u: jax.Array, p: jax.Array) -> jax.Array:
        near, far = (-((u - way * first * p[0]) ** 2) / 2 for way in (-1, 1))
        return jnp.logaddexp(jnp.log1p(-p[1]) + near, jnp.log(p[1]) + far)

    variance = 1 + first * 4 * share * (1 - share) * half**2
    return Shape(logdensity, [half, share], first * (2 * share - 1) * half, variance)


FAMILIES = (skewed, heavy_tailed, curved, funnel, kinked, walled, jumping, two_modes)
EASY = (skewed, curved)  # smooth, with one mode and light tails


class Known(NamedTuple):
    model: ub.Model
    mean: np.ndarray
    sd: np.ndarray
    family: str
    parameters: list[float]


def draw(seed: int) -> Known:
    """The families take turns."""
    random, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    dimension = int(random.choice(DIMENSIONS))
    size = max(dimension // 3 + 1, 2)
    shape = family(random, size)
    mean, variance = np.zeros(dimension), np.ones(dimension)
    mean[:size], variance[:size] = shape.mean, shape.variance
    scales = np.exp(random.uniform(-2, 2, dimension))
    matrix = scales[:, None] * stats.ortho_group.rvs(dimension, random_state=random)
    shift = 3 * scales * random.standard_normal(dimension)

    def logdensity(x: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
        u = data[0] @ (x - data[1])
        return shape.logdensity(u[:size], data[2]).sum() - u[size:] @ u[size:] / 2

    start = matrix @ (mean + 0.2 * np.sqrt(variance) * random.uniform(-1, 1, dimension)) + shift
    model = ub.Model(logdensity, start, (np.linalg.inv(matrix), shift, np.array(shape.parameters)))
    return Known(
        model, matrix @ mean + shift, np.sqrt(matrix**2 @ variance), family.__name__, shape.parameters
    )


def by_estimate(known: Known, seed: int) -> dict[str, Any]:
    return scored(known, ub.estimate(known.model, seed=seed, inline=True))


def by_batch(known: Known, seed: int) -> dict[str, Any]:
    """One fit of a batch, whose set-up is briefer."""
    fits = ub.estimate_many({seed: known.model}, inline=True)
    if fits.failures:
        raise ub.UbubuError(fits.failures[seed])
    return scored(known, fits[seed])


def scored(known: Known, result: ub.Result) -> dict[str, Any]:
    found, truths = result.estimates, {"mean": known.mean, "sd": known.sd}
    distances = np.abs([(found.mean - known.mean) / found.mcse, (found.sd - known.sd) / found.sd_mcse])
    ends = {of: result.interval(of=of)["x"] for of in truths}
    return {
        "method": result.method,
        "warnings": [notice.code for notice in result.warnings],
        "distance": float(np.nan_to_num(distances, nan=np.inf).max()),
        "covered": float(np.mean([(ends[of][0] < at) & (at < ends[of][1]) for of, at in truths.items()])),
        "ess": found.worst_ess,
    }


def by_draws(known: Known, seed: int) -> dict[str, Any]:
    """The errors are ArviZ's, as a user of `ub.sample` would compute them."""
    posterior = ub.sample(known.model, seed=seed, inline=True).posterior
    mean, mcse, sd, sd_mcse = np.array(list(of_draws({"x": posterior["x"].to_numpy()}).values())).T
    distances = np.abs([(mean - known.mean) / mcse, (sd - known.sd) / sd_mcse])
    return {
        "method": "draws",
        "warnings": warning_codes(posterior),
        "distance": float(np.nan_to_num(distances, nan=np.inf).max()),
        "covered": float(np.mean(distances < stats.norm.ppf(0.975))),
        "ess": float(np.min(sd / mcse) ** 2),
    }


def trial(seed: int, by: Callable[[Known, int], dict[str, Any]] = by_estimate) -> dict[str, Any]:
    known, began = draw(seed), time.monotonic()
    row = {"seed": seed, "family": known.family, "dimension": len(known.sd), "parameters": known.parameters}
    try:
        with redirect_stderr(StringIO()):
            found = by(known, seed)
    except ub.UbubuError as error:
        return row | {"method": None, "warnings": [str(error)], "distance": np.inf}
    return row | found | {"seconds": time.monotonic() - began}


def summary(name: str, rows: list[dict[str, Any]]) -> list[Any]:
    """Each posterior weighs alike in the coverage, whatever its dimension."""
    quiet = [row for row in rows if not row["warnings"]]
    fallen = [row for row in rows if row["method"] == "rhmc"]
    return [
        name,
        len(rows),
        len(quiet),
        f"{np.mean([row['covered'] for row in quiet]):.1%}" if quiet else "-",
        sum(row["distance"] > WRONG for row in quiet),
        len(fallen),
        sum(row["distance"] > WRONG for row in fallen if row["warnings"] == ["fallback"]),
        sum(row["method"] is None for row in rows),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    for flag, by, call in (("--draws", by_draws, "ub.sample"), ("--batch", by_batch, "ub.estimate_many")):
        parser.add_argument(flag, dest="by", action="store_const", const=by, help=f"test {call} in its place")
    arguments, rows = parser.parse_args(), []
    os.environ |= {"NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}
    with multiprocessing.get_context("spawn").Pool(arguments.processes, maxtasksperchild=20) as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        for row in pool.imap_unordered(partial(trial, by=arguments.by or by_estimate), seeds):
            print(json.dumps(row), file=sys.stderr, flush=True)
            rows.append(row)
    groups = {family.__name__: (family,) for family in FAMILIES} | {"skewed or curved": EASY, "all": FAMILIES}
    print_table(
        f"Seeds {arguments.first} to {arguments.first + arguments.count - 1}",
        [
            "family",
            "posteriors",
            "unwarned",
            "their coverage",
            "quietly wrong",
            "fell back",
            "wrong with only `fallback`",
            "refused",
        ],
        [
            list(
                map(
                    str,
                    summary(name, [row for row in rows if FAMILIES[row["seed"] % len(FAMILIES)] in members]),
                )
            )
            for name, members in groups.items()
        ],
    )


if __name__ == "__main__":
    main()
