"""Default runs on random posteriors with several modes, beside NUTS and PyMC's sequential Monte Carlo.

    python -m benchmarks.modes --first 100 --count 40 --out modes.jsonl

Each result is added to the `--out` file as it ends, and a repeated command runs only those that are missing.
"""

import argparse
import json
import math
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ububu_dist as ub
from benchmarks.markdown import print_table
from benchmarks.modal_targets import Modal, draw, logdensity

_WRONG, _ESS, _R_HAT = 5.0, 400, 1.01  # standard errors; and what a run needs to pass without a warning
_CHAINS, _SMC_PRIOR_SD = 4, 30.0


class Outcome(NamedTuple):
    distance: float  # the largest error of a mean or an sd, in standard errors
    ess: float
    warnings: list[str]
    evidence_distance: float | None = None


def ours(target: Modal, seed: int) -> Outcome:
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
        result = ub.estimate(target.model(), out=folder, inline=True, seed=seed)
        evidence = ub.evidence(target.model(), out=folder, inline=True, seed=seed)
    errors = (
        (result.mean["x"] - target.mean) / result.mcse["x"],
        (result.sd["x"] - target.sd) / result.sd_mcse["x"],
    )
    codes = {notice.code for notice in (*result.warnings, *evidence.warnings)} - {"fallback"}
    off = abs(evidence.log_evidence - target.log_evidence) / evidence.mcse
    return Outcome(np.abs(errors).max(), result.estimates.least_ess.min(), sorted(codes), off)


def nuts(target: Modal, seed: int) -> Outcome:
    """NumPyro's, from starts that are uniform on (-2, 2)."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_enable_x64", True)
    kernel = NUTS(potential_fn=lambda x: -logdensity(x, target.data()))
    sampler = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=1000,
        num_chains=_CHAINS,
        chain_method="vectorized",
        progress_bar=False,
    )
    starts = np.random.default_rng(seed).uniform(-2, 2, (_CHAINS, len(target.mean)))
    sampler.run(jax.random.key(seed), init_params=starts)
    return _judged(target, np.asarray(sampler.get_samples(group_by_chain=True)))


def smc(target: Modal, seed: int) -> Outcome:
    """`pm.sample_smc` with its defaults. It needs a prior, so it gets a wide one, which is divided out."""
    import jax
    import pymc as pm
    import pytensor.tensor as pt
    from pytensor.compile.ops import as_op

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(lambda x: logdensity(x, target.data()))
    with pm.Model():
        x = pm.Normal("x", 0, _SMC_PRIOR_SD, shape=len(target.mean))
        density = as_op([pt.dvector], [pt.dscalar])(lambda x: np.asarray(compiled(x)))(x)
        pm.Potential("target", density - pm.logp(pm.Normal.dist(0, _SMC_PRIOR_SD), x).sum())
        found = pm.sample_smc(chains=_CHAINS, cores=1, random_seed=seed, progressbar=False)
    return _judged(target, found.posterior["x"].to_numpy())


def _judged(target: Modal, draws: np.ndarray) -> Outcome:
    """From [chains, draws, dimension], with ArviZ's ESS and R-hat."""
    import arviz

    columns = np.moveaxis(draws, 2, 0)
    squares, sd = (columns - columns.mean(axis=(1, 2), keepdims=True)) ** 2, columns.std(axis=(1, 2))
    mcse = np.array(
        [
            [own.std() / float(arviz.ess(own, method="mean")) ** 0.5 for own in each]
            for each in (columns, squares)
        ]
    )
    mcse[1] /= 2 * sd
    errors = np.array([draws.mean(axis=(0, 1)) - target.mean, sd - target.sd]) / mcse
    mixed = max(float(arviz.rhat(own)) for own in columns) <= _R_HAT
    return Outcome(
        np.abs(errors).max(), min(float(arviz.ess(own)) for own in columns), [] if mixed else ["r-hat"]
    )


SAMPLERS: dict[str, Callable[[Modal, int], Outcome]] = {"ububu": ours, "nuts": nuts, "smc": smc}


def _row(name: str, rows: list[dict[str, Any]]) -> list[str]:
    quiet = [row for row in rows if not row["warnings"] and row["ess"] >= _ESS]
    right = sum(row["distance"] <= _WRONG for row in quiet)
    evidence = [row["evidence_distance"] for row in quiet if row["evidence_distance"] is not None]
    counts = len(rows), right, len(rows) - len(quiet), len(quiet) - right
    seconds = np.median([row["seconds"] for row in rows])
    return [name, *map(str, counts), f"{max(evidence, default=math.nan):.1f}", f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--heavy-tails", action="store_true", help="make a fifth of the modes Student t")
    parser.add_argument("--out", type=Path, required=True, help="a file of JSON lines")
    options = parser.parse_args()
    options.out.touch()
    done, table = [json.loads(line) for line in options.out.read_text().splitlines()], []
    for name in options.samplers:
        rows = []
        for seed in range(options.first, options.first + options.count):
            key = [name, seed, options.heavy_tails]
            if (row := next((row for row in done if row["key"] == key), None)) is None:
                began = time.perf_counter()
                outcome = SAMPLERS[name](draw(seed, options.heavy_tails), seed)
                row = {"key": key, **outcome._asdict(), "seconds": time.perf_counter() - began}
                with options.out.open("a") as stream:
                    print(json.dumps(row), file=stream)
            rows.append(row)
        table.append(_row(name, rows))
    titles = [
        "Right",
        "Warned, or ESS under 400",
        "Quietly wrong",
        "Largest error of the evidence",
        "Median seconds",
    ]
    print_table(f"From seed {options.first}", ["Sampler", "Targets", *titles], table)


if __name__ == "__main__":
    main()
