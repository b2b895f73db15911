"""Stan's NUTS, or nutpie with low-rank adaptation, on one program. The process loads nothing of ours."""

import json
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.wait import summary


class Lengths(NamedTuple):
    chains: int
    warm_up: int | None  # None for the sampler's own default
    draws: int


DEFAULT, BRIEF = Lengths(4, None, 1000), Lengths(2, 300, 200)


class Draws(NamedTuple):
    arrays: dict[str, np.ndarray]  # [chains, draws, ...]
    steps: tuple[int, int]  # leapfrog steps in the warm-up, and after it
    divergences: int
    seconds: float  # of both
    ended: float


def stan(program: Path, data: dict[str, Any], lengths: Lengths, cores: int) -> Draws:
    import stanli

    model, (chains, warm_up, draws) = stanli.Model(stan_file=program, data=data), lengths
    began = time.time()
    fit = model.sample(
        chains=chains,
        warmup=warm_up or 1000,
        samples=draws,
        parallel_chains=cores,
        save_warmup=True,
        refresh=0,
    )
    ended = time.time()
    steps, divergent = (fit[name].reshape(chains, -1) for name in ("n_leapfrog__", "divergent__"))
    arrays = {name: fit[name] for name in summary.declared(program) & set(fit.variables)}
    return Draws(
        {name: array.reshape(chains, -1, *array.shape[1:])[:, -draws:] for name, array in arrays.items()},
        (int(steps[:, :-draws].sum()), int(steps[:, -draws:].sum())),
        int(divergent[:, -draws:].sum()),
        ended - began,
        ended,
    )


def nutpie(program: Path, data: dict[str, Any], lengths: Lengths, cores: int) -> Draws:
    """On stanli's gradients, through the BridgeStan interface that both speak. So it needs no C++ build."""
    import nutpie
    import stanli
    from nutpie.compile_stan import CompiledStanModel

    built = stanli.bridgestan_model(stan_file=program, data=data)
    library = nutpie._lib.StanLibrary(built.lib_path)
    model = CompiledStanModel(dims={}, _coords={}, code="", data=None, library=library, model=None)
    model, began = model.with_data(**json.loads(built.data)), time.time()
    trace = nutpie.sample(
        model,
        draws=lengths.draws,
        tune=lengths.warm_up,
        chains=lengths.chains,
        low_rank_modified_mass_matrix=True,
        cores=cores,
        seed=1,
        progress_bar=False,
    )
    ended = time.time()
    return Draws(
        {name: trace.posterior[name].to_numpy() for name in summary.declared(program) & set(trace.posterior)},
        (int(trace.warmup_sample_stats.n_steps.sum()), int(trace.sample_stats.n_steps.sum())),
        int(trace.sample_stats.diverging.sum()),
        ended - began,
        ended,
    )


def measure(sampler: str, program: Path, began: float, brief: bool) -> dict[str, Any]:
    """`began` is when the process was started. The program's data lies beside it."""
    data, cores = json.loads(program.with_suffix(".json").read_text()), len(os.sched_getaffinity(0))
    draws = {"stan": stan, "nutpie": nutpie}[sampler](program, data, BRIEF if brief else DEFAULT, cores)
    found = summary.of_draws(draws.arrays)
    return {
        "seconds": draws.ended - began,
        "sampling": draws.seconds * draws.steps[1] / sum(draws.steps),
        "gradients": draws.steps[1],
        "ess": summary.worst_ess(found),
        "warnings": ["divergences"] * bool(draws.divergences),
        "brief": brief,
        "summary": found,
    }
