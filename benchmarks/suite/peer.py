"""Stan's NUTS or nutpie on one program, in a process that loads nothing of ours.

python -m benchmarks.suite.peer SAMPLER PROGRAM POSTERIOR DATA STARTED
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.suite.posteriors import PROGRAMS, Data, Posterior, Summary, flat_names, worst_ess

CORES, CHAINS, DRAWS = 2, 4, 1000
_STEADY_SECONDS = 2.0  # a shorter run is repeated with more draws, for its rate and its ESS
_MOST_DRAWS = 50_000


class Draws(NamedTuple):
    arrays: dict[str, np.ndarray]  # [chains, draws, ...]
    steps: tuple[int, int]  # leapfrog steps in the warm-up, and after it
    divergences: int


def stan(program: Path, data: Data, chains: int = CHAINS, warm_up: int = DRAWS) -> Callable[[int], Draws]:
    import stanli

    model = stanli.Model(stan_file=program, data=data)

    def sample(draws: int) -> Draws:
        fit = model.sample(
            chains=chains, warmup=warm_up, samples=draws, parallel_chains=CORES, save_warmup=True, refresh=0
        )
        steps, divergent = (fit[name] for name in ("n_leapfrog__", "divergent__"))
        steps, divergent = steps.reshape(chains, -1), divergent.reshape(chains, -1)
        arrays = {name: fit[name].reshape(chains, -1, *fit[name].shape[1:]) for name in fit.variables}
        return Draws(
            {name: array[:, -draws:] for name, array in arrays.items()},
            (steps[:, :-draws].sum(), steps[:, -draws:].sum()),
            divergent[:, -draws:].sum(),
        )

    return sample


def nutpie(
    program: Path, data: Data, chains: int = CHAINS, warm_up: int | None = None, low_rank: bool = False
) -> Callable[[int], Draws]:
    """On stanli's gradients, through the BridgeStan interface that both speak. So it needs no C++ build."""
    import nutpie
    import stanli
    from nutpie.compile_stan import CompiledStanModel

    built = stanli.bridgestan_model(stan_file=program, data=data)
    library = nutpie._lib.StanLibrary(built.lib_path)
    model = CompiledStanModel(dims={}, _coords={}, code="", data=None, library=library, model=None)
    model = model.with_data(**json.loads(built.data))

    def sample(draws: int) -> Draws:
        trace = nutpie.sample(
            model,
            draws=draws,
            tune=warm_up,
            chains=chains,
            low_rank_modified_mass_matrix=low_rank,
            cores=CORES,
            seed=1,
            progress_bar=False,
        )
        return Draws(
            {name: array.to_numpy() for name, array in trace.posterior.items()},
            (int(trace.warmup_sample_stats.n_steps.sum()), int(trace.sample_stats.n_steps.sum())),
            int(trace.sample_stats.diverging.sum()),
        )

    return sample


def summarised(draws: Draws, posterior: Posterior) -> tuple[Summary, float]:
    """With the largest R-hat."""
    import arviz

    summary, r_hat = {}, 1.0
    for name, array in draws.arrays.items():
        columns = np.moveaxis(array.reshape(*array.shape[:2], -1), 2, 0)
        for quantity, values in zip(flat_names(name, array.shape[2:]), columns, strict=True):
            if posterior.reports(quantity):
                sd, squares = values.std(), (values - values.mean()) ** 2
                mcse, square_mcse = (
                    np.asarray(arviz.mcse(each, method="mean")).item() for each in (values, squares)
                )
                summary[quantity] = {"mean": values.mean(), "mcse": mcse, "sd": sd}
                summary[quantity]["sd_mcse"] = square_mcse / (2 * sd)
                r_hat = max(r_hat, float(arviz.rhat(values, method="split")))
    return summary, r_hat


def main(sampler: str, program: str, name: str, folder: str, started: str) -> dict[str, Any]:
    posterior = Posterior.load(name, Path(folder))
    sample = {"stan": stan, "nutpie": nutpie}[sampler](PROGRAMS / f"{program}.stan", posterior.data)

    def timed(count: int) -> tuple[Draws, float]:
        """With the seconds after the warm-up, by its share of the steps."""
        began, draws = time.monotonic(), sample(count)
        return draws, (time.monotonic() - began) * draws.steps[1] / sum(draws.steps)

    count, (draws, sampling) = DRAWS, timed(DRAWS)
    total = time.time() - float(started)
    if sampling < _STEADY_SECONDS / 2:
        count = min(int(DRAWS * _STEADY_SECONDS / sampling), _MOST_DRAWS)
        draws, sampling = timed(count)
    summary, r_hat = summarised(draws, posterior)
    return {
        "form": program,
        "summary": summary,
        "whole": worst_ess(summary) * DRAWS / count / total,
        "sampling": worst_ess(summary) / sampling,
        "first": total,
        "seconds": total,
        "warnings": ["divergences"] * bool(draws.divergences) + ["r-hat"] * (r_hat > 1.01),
    }


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
