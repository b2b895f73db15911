"""Models with many rows: the wait beside NUTS, the errors of approximations, growth, and coverage.

    python -m benchmarks.tall {wait,errors,growth,huge,stan,coverage} [NAME ...]

Each part takes under 20 minutes for one NAME. `huge` needs 8 GB and two cores; the others use one core.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.markdown import print_table

_CORES = sorted(os.sched_getaffinity(0))
_SEEDS, _SETS, _REFERENCE_DRAWS = 6, 100, 3000

Row = Sequence[str]


def ours(*arguments: object, cores: int = 1) -> dict[str, Any]:
    """The output of `ours.py`, with the seconds of its whole process. Nothing is compiled beforehand."""
    pinned = ["taskset", "-c", ",".join(map(str, _CORES[:cores])), sys.executable]
    environment = os.environ | {"UBUBU_CACHE": "off", "NPROC": str(cores), "OPENBLAS_NUM_THREADS": str(cores)}
    began = time.monotonic()
    printed = subprocess.check_output(
        [*pinned, "-m", "benchmarks.tall.ours", *map(str, arguments)], env=environment
    )
    return json.loads(printed) | {"seconds": time.monotonic() - began}


def _verdict(found: dict[str, Any]) -> str:
    return ", ".join(found["warnings"]) or ("unbiased" if found["unbiased"] else "biased")


def _explored(name: str, *sizes: int) -> tuple[Any, ...]:
    """The data, the model, a close surrogate, and some draws."""
    from benchmarks.tall.models import MODELS
    from benchmarks.tall.ours import built
    from ububu_dist.density.build import checked_density
    from ububu_dist.inference.planning import find_posterior
    from ububu_dist.inference.policy import FOR_DRAWS
    from ububu_dist.job.file import job_from_options
    from ububu_dist.report.voice import Voice

    model, job = built(name, "numpyro", data := MODELS[name].data(*sizes)), job_from_options()
    explored = find_posterior(job, checked_density(model, {}, job.estimator), None, Voice(), False, FOR_DRAWS)
    return data, model, explored.density, explored.findings.fit.x


def _distance(found: dict[str, Any], known: dict[str, Any]) -> float:
    """The greatest distance of a mean or an sd from the reference, in standard errors of the difference."""
    mean, mcse, sd, sd_mcse = np.array(found["moments"])
    true_mean, true_sd, *errors = np.array([known[name] for name in found["names"]]).T
    return np.max(np.abs([mean - true_mean, sd - true_sd]) / np.hypot([mcse, sd_mcse], errors))


def wait(names: Sequence[str]) -> Iterator[Row]:
    from benchmarks.tall import peers
    from benchmarks.tall.models import MODELS

    yield "Model", "NumPyro", "PyMC", "Worst ESS", "Verdict", "Passes", "NUTS", "nutpie", "Ratio"
    for name in names:
        runs = [ours(name, front_end, 1) for front_end in ("numpyro", "pymc")]
        data, _, surrogate, x = _explored(name)
        theirs = [
            each(MODELS[name], data, surrogate, x[0]) for each in (peers.numpyro_cost, peers.nutpie_cost)
        ]
        yield (
            name,
            *(f"{run['seconds']:.0f} s" for run in runs),
            f"{min(run['ess'] for run in runs):,.0f}",
            "; ".join(sorted(set(map(_verdict, runs)))),
            f"{runs[0]['gradients']:,.0f}",
            *map(str, theirs),
            f"{min(cost.seconds for cost in theirs) / runs[0]['seconds']:.0f}",
        )


def errors(names: Sequence[str]) -> Iterator[Row]:
    from benchmarks.tall import approximations
    from benchmarks.tall.models import MODELS

    yield "Model", "Ours: from the reference", "Ours: mean", "ADVI: mean", "sd", "Laplace: mean", "sd"
    for name in names:
        found, (data, model, surrogate, x) = ours(name, "numpyro", 1), _explored(name)
        mean, mcse, sd, _ = np.array(found["moments"])
        known = approximations.reference(model, x, _REFERENCE_DRAWS)
        distance = f"{_distance(found, known):.1f} errors" if known else "no reference"
        row = [name, distance, f"±{np.max(mcse / sd):.2g} sd"]
        for draws in (
            approximations.advi(MODELS[name], data, surrogate),
            approximations.laplace(surrogate, x[0]),
        ):
            ratios, shifts = draws.std(axis=0) / sd, np.abs(draws.mean(axis=0) - mean) / sd
            row += [f"{shifts.max():.2g} sd", f"×{ratios.min():.2f} to {ratios.max():.2f}"]
        yield row


def _sized(sizes: Sequence[tuple[int, int]], cores: int) -> Iterator[Row]:
    yield "Rows", "Features", "Process", "Set-up", "Sampling", "Worst ESS", "Verdict", "Data", "Peak memory"
    for size in sizes:
        found = ours("clicks", "numpyro", 1, *size, cores=cores)
        yield (
            *(f"{each:,}" for each in size),
            *(f"{found[key]:,.1f} s" for key in ("seconds", "set_up", "sampling")),
            f"{found['ess']:.2g}",
            _verdict(found),
            *(f"{found[key] / 1e9:.2f} GB" for key in ("data_bytes", "peak_bytes")),
        )


def growth(_: Sequence[str]) -> Iterator[Row]:
    return _sized([(10**power, 30) for power in (5, 6, 7)], 1)


def huge(_: Sequence[str]) -> Iterator[Row]:
    return _sized([(10**8, 8)], 2)


def stan(_: Sequence[str]) -> Iterator[Row]:
    from benchmarks.tall.approximations import reference

    _, model, _, x = _explored("clicks", 10**5)
    known = reference(model, x, 4 * _REFERENCE_DRAWS)
    yield "Seed", "Process", "Gradients", "Worst ESS", "Verdict", "From the reference"
    for seed in range(1, 1 + _SEEDS):
        found = ours("clicks", "stan", seed, 10**5)
        sizes = f"{found['seconds']:.0f} s", f"{found['gradients']:,.0f}", f"{found['ess']:,.0f}"
        yield str(seed), *sizes, _verdict(found), f"{_distance(found, known):.1f} errors"


def coverage(_: Sequence[str]) -> Iterator[Row]:
    import ububu_dist as ub
    from benchmarks.tall.coverage import DESIGNS, covered, small_set

    found = []
    for number in range(_SETS):
        result = ub.estimate((small := small_set(number)).model(), gradients="svrg", seed=number, inline=True)
        found.append(
            (small.design, covered(result, small.moments()), result.unbiased and not result.warnings)
        )
        print(number, *found[-1], f"ESS {result.estimates.worst_ess:,.0f}", file=sys.stderr, flush=True)
    yield "Rows", "Sets", "Unbiased and unwarned", "Coverage of 95% intervals"
    for design in (*DESIGNS, "all"):
        hits, clean = zip(*(rest for own, *rest in found if design in (own, "all")), strict=True)
        yield design, str(len(hits)), str(sum(clean)), f"{np.mean(hits):.1%}"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (wait, errors, growth, huge, stan, coverage)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", default=["clicks", "claims", "flights"])
    given = parser.parse_args()
    os.sched_setaffinity(0, _CORES[:1])
    header, *rows = parts[given.part](given.names)
    print_table(given.part, header, rows)
