"""The time of `ub.estimate` on models with a discrete parameter, against the same models summed by hand.

    python -m benchmarks.discrete

Each time covers reading the model and estimating it with the defaults, in a new process on one worker. It
leaves out the imports. The last column is the largest difference between the two forms' means, in standard
errors, over the parameters and the probabilities. The forms by hand report `P(z)` as an ordinary quantity,
which can make their runs longer.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import numpy as np

import ububu_dist as ub
from benchmarks.discrete_models import LANGUAGES, MODELS, build

_LEAST_ERROR = 1e-6  # a probability of 0 or 1 has no error but rounding


def timed(name: str, language: str, by_hand: bool) -> tuple[float, dict, dict, list[str]]:
    """The seconds, the means, their errors and the kinds of warning."""
    if language == "PyMC":
        import_module("pymc_extras")
    start = time.perf_counter()
    result = ub.estimate(build(name, language, by_hand), inline=True, seed=int(by_hand))
    seconds = time.perf_counter() - start
    return seconds, dict(result.mean), dict(result.mcse), [each.code for each in result.warnings]


def main() -> None:
    print("| Model | Language | Summed for you | Summed by hand | Ratio | Warnings | Largest difference |")
    print("| --- | --- | ---: | ---: | ---: | --- | ---: |")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, language in ((name, language) for name in MODELS for language in LANGUAGES):
            ours, means, errors, warnings = pool.submit(timed, name, language, False).result()
            theirs, others, more, _ = pool.submit(timed, name, language, True).result()
            gap = max(
                np.max(np.abs(mean - others[own]) / (np.hypot(errors[own], more[own]) + _LEAST_ERROR))
                for own, mean in means.items()
            )
            cells = f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}", ", ".join(warnings) or "none"
            print("|", " | ".join([name, language, *cells, f"{gap:.1f}"]), "|", flush=True)


if __name__ == "__main__":
    main()
