"""One row of the benchmark, in this process. It prints a JSON object: the row's `text`, and if it is `sound`.

python -m benchmarks.gpu.rows ROW ARGUMENTS_AS_JSON
"""

import json
import sys
import tempfile
from typing import Any

import jax
import numpy as np

import ububu_dist as ub
from benchmarks.gpu.problems import PROBLEMS
from ububu_dist.base.devices import Device, shaped_for
from ububu_dist.cli.checkup.text import render_checkup
from ububu_dist.cli.checkup.verdict import check_up
from ububu_dist.density.build import as_fitted
from ububu_dist.density.traced.operations import count_operations
from ububu_dist.density.traced.target import Target, to_jax
from ububu_dist.inference.opening import open_run, requesting
from ububu_dist.inference.planning import pool_size_for
from ububu_dist.job.file import job_from_options
from ububu_dist.job.options import Resources
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.costs import Kind, time_on_many
from ububu_dist.runtime.launch import Where
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.worker.pool import share_model, share_run

MOST_ERRORS = 4.5  # from a known value
_TIMED_BATCHES = 1 << 10  # more than a timing gets through
_NUTS_CHAINS = {"cpu": 4, "gpu": 256}
_NUTS_WARM_UP = 30  # iterations, for the step size alone
_NUTS_SECONDS = {True: 3.0, False: 15.0}  # by whether it is quick

Row = dict[str, Any]


def doctor() -> Row:
    document = check_up(Where(inline=True), Resources(), Voice())
    return {"text": render_checkup(document), "sound": document["sound"]}


def ours(name: str, quick: bool, starts: str) -> Row:
    """A run against the known values; then its level-0 chains, timed once they are compiled.

    Draws from the set-up's approximation to the posterior go to the file `starts`, for NUTS.
    """
    problem = PROBLEMS[name](quick)
    options = {"seed": 1, "target_ess": None if quick else problem.target_ess}
    with tempfile.TemporaryDirectory() as out:
        result = ub.estimate(problem.model, out, inline=True, **options)
        with (
            requesting(
                job_from_options(**options), problem.model, out, Where(inline=True), Voice()
            ) as request,
            open_run(request) as run,
        ):
            directory, pool = run.directory, run.pools.for_work(0)
            target = to_jax(as_fitted(run.density, directory.geometry_arrays()))
            plan, readout, device = directory.plan, directory.calibration.readout, pool.device()
            geometry = Geometry.from_arrays(directory.geometry_arrays(), target)
            z = np.random.default_rng(0).standard_normal((max(_NUTS_CHAINS.values()), target.dimension))
            np.save(starts, geometry.in_z(target)[1](z))
            share_model(pool, target)
            share_run(pool, geometry, readout)
            sizing = pool_size_for(
                target, geometry, plan.settings, plan.sizing, device, 1, bool(readout.skews)
            ).sizing
            kind = Kind(0, 1, _TIMED_BATCHES * sizing.batch)
            seconds = time_on_many(plan, kind, pool, 1, 0.3 if quick else 3.0)
            rate = kind.chains * plan.settings.steps(0, 1) / seconds
            limit = roofline(target, device, plan.settings.dtype, sizing.batch)
    distance, codes = problem.distance(result), [notice.code for notice in result.warnings]
    ess = min(result.estimates.ess[result.names.index(each)] for each in problem.known)
    text = (
        f"{distance:.1f} errors from the known values; {result.settings['precondition']} map in "
        f"{result.settings['dtype']}; warnings: {', '.join(codes) or 'none'}\n"
        f"{rate:.3g} gradients/s in batches of {sizing.batch:,}: "
        f"{rate * sizing.best_seconds:.2g} of the forecast, {rate / limit:.2g} of the roofline\n"
        f"ESS {ess:.3g} in {result.seconds.sampling:.1f} s of sampling and compiling, after "
        f"{result.seconds.setup:.1f} s of set-up"
    )
    sound = bool(distance < MOST_ERRORS and result.unbiased)
    return {
        "text": text,
        "sound": sound,
        "pace": ess / result.seconds.sampling,
        "dtype": result.settings["dtype"],
    }


def roofline(target: Target, device: Device, dtype: str, batch: int) -> float:
    """The most gradients a second that the device's data sheet allows, by its arithmetic or its memory."""
    with shaped_for(device):
        counted = count_operations(target.step_gradient, target.origin, target.arrays)
    rate = device.rate if dtype == "float32" else device.double_rate
    # A gradient at least reads its point and writes itself, and a batch reads the data once.
    data = sum(map(np.size, target.arrays[: target.given_arrays]))
    share = target.minibatch / target.row_count() if target.minibatch else 1 / batch  # each has its own rows
    elements = 2 * target.dimension + share * data
    return 1 / max(2 * counted.multiply_adds / rate, elements * np.dtype(dtype).itemsize / device.bandwidth)


def peer(name: str, quick: bool, starts: str, pace: float, dtype: str) -> Row:
    """NUTS's ESS a second on the same quantities, in the same dtype, beside our own `pace`."""
    from benchmarks.gpu.nuts import nuts

    problem, chains = PROBLEMS[name](quick), _NUTS_CHAINS[jax.default_backend()]
    limits = _NUTS_WARM_UP, 10**5, _NUTS_SECONDS[quick]
    draws = nuts(Target(problem.model), list(problem.known), chains, *limits, dtype, np.load(starts))
    text = f"ours {pace:.3g} ESS/s; NUTS with {chains} chains of {draws.values.shape[1]:,} draws "
    if np.isnan(draws.worst_ess):
        return {"text": f"{text}had too few after {_NUTS_SECONDS[quick]:.0f} s", "sound": True}
    theirs = draws.worst_ess / draws.seconds
    return {"text": f"{text}{theirs:.3g} ESS/s, after its warm-up; ratio {pace / theirs:.3g}", "sound": True}


if __name__ == "__main__":
    row = {"doctor": doctor, "ours": ours, "peer": peer}[sys.argv[1]](**json.loads(sys.argv[2]))
    if "ray" in sys.modules:
        sys.exit("Ray was imported, though this benchmark must run without it.")
    print(json.dumps(row))
