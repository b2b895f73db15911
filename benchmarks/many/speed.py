"""The time of a batch, beside the loops that users write today. Each timing has a new process."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import ububu_dist as ub
from benchmarks.many.regressions import FRONT_ENDS, STAN, Rows, built, numpyro_model, sizes
from benchmarks.markdown import print_table

_FIRST_SECONDS = 30.0  # in which a batch starts its workers and compiles
_MOST_SECONDS = {"numpyro": 0.5, "stan": 0.5, "pymc": 1.0}
_LOOPED_GROUPS = 30  # NumPyro's loop compiles for each, so it is timed on these first groups
_LEAST_GAIN, _MOST_FITS = 1.7, 3.0


class Timing(NamedTuple):
    total: float
    each: float  # after the first `_FIRST_SECONDS`; for a loop, after its first group
    worst_ess: np.ndarray
    doubtful: int = 0


def against_loops(groups: int = 200) -> bool:
    ours = {name: _alone(partial(_batch, name, groups, inline=True)) for name in FRONT_ENDS}
    loops = {
        "NumPyro loop": _alone(partial(_loop, _numpyro_draws, min(groups, _LOOPED_GROUPS))),
        "stanli loop": _alone(partial(_loop, _stanli_draws, groups)),
    }
    print_table(
        f"{groups} regressions on one core",
        [
            "",
            "Total, s",
            "Each, s",
            *(f"Over the {name}" for name in loops),
            "Median worst ESS",
            "Under 1,000",
            "Doubtful",
        ],
        (
            [
                name,
                f"{own.total:.0f}",
                f"{own.each:.2f}",
                *(f"{own.each / loop.each:.2g}" for loop in loops.values()),
                f"{np.median(own.worst_ess):,.0f}",
                f"{np.sum(own.worst_ess < 1000)} of {len(own.worst_ess)} (least {own.worst_ess.min():,.0f})",
                str(own.doubtful),
            ]
            for name, own in (ours | loops).items()
        ),
    )
    return all(ours[name].each <= most for name, most in _MOST_SECONDS.items())


def two_workers(groups: int = 200) -> bool:
    one, two = (
        _alone(partial(_batch, "numpyro", groups, address="local", workers=count), pinned=False)
        for count in (1, 2)
    )
    rows = [[name, f"{own.total:.0f}", f"{own.each:.3f}"] for name, own in (("1", one), ("2", two))]
    rows.append(["Ratio", f"{one.total / two.total:.2f}", f"{one.each / two.each:.2f}"])
    print_table(f"{groups} regressions on Ray", ["Workers", "Total, s", "Each, s"], rows)
    return one.each / two.each >= _LEAST_GAIN


def ten_folds() -> bool:
    seconds = {name: _alone(partial(_hierarchy, name)) for name in ("estimate", "sample", "cross_validate")}
    rows = ([name, f"{own:.1f}", f"{own / seconds['estimate']:.2f}"] for name, own in seconds.items())
    print_table("Varying intercepts and slopes, on one core", ["Call", "Seconds", "Over estimate"], rows)
    return seconds["cross_validate"] <= _MOST_FITS * seconds["estimate"]


def _alone(work: Callable[[], Any], pinned: bool = True) -> Any:
    pin = partial(os.sched_setaffinity, 0, [min(os.sched_getaffinity(0))]) if pinned else None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=pin) as process:
        return process.submit(work).result()


def _logged(log: Path, *arguments: Any) -> ub.Model:
    with log.open("a") as stream:
        print(time.time(), file=stream)
    return built(*arguments)


def _batch(front_end: str, groups: int, **where: Any) -> Timing:
    """The time includes building each model."""
    with tempfile.TemporaryDirectory() as folder:
        log, began = Path(folder, "starts"), time.time()
        models = {at: partial(_logged, log, front_end, count, at) for at, count in enumerate(sizes(groups))}
        fits = ub.estimate_many(models, Path(folder, "fits"), **where)
        ended, starts = time.time(), np.sort(np.loadtxt(log))
    late = starts[starts > began + min(_FIRST_SECONDS, (starts[-1] - began) / 2)]
    worst = np.array([result.estimates.worst_ess for result in fits.values()])
    each = (late[-1] - late[0]) / (len(late) - 1)
    return Timing(ended - began, each, worst, len(fits.failures) + len(fits.warned))


def _loop(draws_for: Callable[[Rows, int], dict[str, np.ndarray]], groups: int) -> Timing:
    import arviz

    seconds, worst = [], []
    for at, count in enumerate(sizes(groups)):
        began = time.perf_counter()
        draws = draws_for(Rows.drawn(count, at), at)
        seconds.append(time.perf_counter() - began)
        columns = np.dstack([np.asarray(each, float) for each in draws.values()]).transpose(2, 0, 1)
        worst.append(min(float(arviz.ess(own, method=kind)) for own in columns for kind in ("mean", "sd")))
    return Timing(sum(seconds), float(np.mean(seconds[1:])), np.array(worst))


def _numpyro_draws(rows: Rows, seed: int) -> dict[str, np.ndarray]:
    import jax
    from numpyro.infer import MCMC, NUTS

    sampler = MCMC(
        NUTS(numpyro_model),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.key(seed), *rows)
    return jax.device_get(sampler.get_samples(group_by_chain=True))


def _stanli_draws(rows: Rows, seed: int) -> dict[str, np.ndarray]:
    import stanli

    fit = stanli.Model(stan_code=STAN, data=rows.stan_data()).sample(
        chains=4, warmup=1000, samples=1000, seed=seed + 1, parallel_chains=1, refresh=0
    )
    return {"all": fit.draws()}


def _hierarchy(call: str) -> float:
    """85 groups of 1 to 100 rows, each with a centred intercept and slope."""
    import numpyro
    import numpyro.distributions as dist

    random = np.random.default_rng(0)
    group = np.append(np.arange(85), random.choice(85, 834, p=random.dirichlet(np.full(85, 0.5))))
    x = random.random(len(group)) < 0.17
    y = random.normal(random.normal(1.5, 0.3, 85)[group] + random.normal(-0.65, 0.25, 85)[group] * x, 0.72)

    def model(group: Any, x: Any, y: Any) -> None:
        sigma = numpyro.sample("sigma", dist.HalfNormal(1).expand([3]))
        mu = numpyro.sample("mu", dist.Normal(0, 10).expand([2]))
        with numpyro.plate("group", 85):
            a, b = (numpyro.sample(name, dist.Normal(mu[at], sigma[at])) for at, name in enumerate("ab"))
        numpyro.sample("y", dist.Normal(a[group] + b[group] * x, sigma[2]), obs=y)

    began = time.perf_counter()
    getattr(ub, call)(ub.from_numpyro(model, group, 1.0 * x, y), inline=True)
    return time.perf_counter() - began
