"""The time of `ub.estimate` on models with a discrete parameter, against the same models summed by hand.

    python -m benchmarks.discrete

Each time covers reading the model and estimating it with the defaults, in a new process on one worker, with
no cache of compiled programs. It leaves out the imports. The forms by hand report no probabilities.

The last three columns compare the form that is summed for you with `discrete_exact`, in standard errors: the
largest difference over the parameters, the largest over the probabilities, and that of `ub.evidence`.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module

import numpy as np

import ububu_dist as ub
from benchmarks.discrete_exact import EXACT, posterior
from benchmarks.discrete_models import LANGUAGES, MODELS, build

_LEAST_ERROR = 1e-6  # a probability of 0 or 1 has no error but rounding
_EVIDENCE = "log evidence"


def timed(name: str, language: str, by_hand: bool) -> tuple[float, dict, dict, list[str]]:
    """The seconds, the means, their errors and the kinds of warning. The evidence is not timed."""
    if language == "PyMC":
        import_module("pymc_extras")
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        model = build(name, language, by_hand)
        result = ub.estimate(model, out, inline=True)
        seconds = time.perf_counter() - start
        means, errors, warnings = dict(result.mean), dict(result.mcse), list(result.warnings)
        if not by_hand:
            evidence = ub.evidence(model, out, inline=True)
            means[_EVIDENCE], errors[_EVIDENCE] = evidence.log_evidence, evidence.mcse
            warnings += evidence.warnings
    return seconds, means, errors, sorted({each.code for each in warnings})


def differences(name: str, means: dict, errors: dict) -> list[str]:
    exact, more = posterior(name, means)
    gaps = {
        own: np.max(np.abs(mean - exact[own]) / (np.hypot(errors[own], more[own]) + _LEAST_ERROR))
        for own, mean in means.items()
    }
    probabilities, evidence = gaps.pop("P(z)"), gaps.pop(_EVIDENCE)
    return [
        f"{max(gaps.values()):.1f}",
        f"{probabilities:.1f}",
        f"{evidence:.1f} ({means[_EVIDENCE]:.3f} against {exact[_EVIDENCE]:.3f})",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--unordered-by-hand", action="store_true", help="time those forms too")
    options = parser.parse_args()
    os.environ["UBUBU_CACHE"] = "off"
    print("| Model | Language | Summed for you | By hand | Ratio | Warnings | Parameters | P(z) | Evidence |")
    print("| --- | --- | ---: | ---: | ---: | --- | ---: | ---: | ---: |")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, language in ((name, language) for name in options.models for language in LANGUAGES):
            ours, means, errors, warnings = pool.submit(timed, name, language, False).result()
            cells = [f"{ours:.1f} s", "", "", ", ".join(warnings) or "none"]
            if EXACT[name].copies == 1 or options.unordered_by_hand:
                theirs = pool.submit(timed, name, language, True).result()[0]
                cells[1:3] = f"{theirs:.1f} s", f"{ours / theirs:.2f}"
            print(
                "|", " | ".join([name, language, *cells, *differences(name, means, errors)]), "|", flush=True
            )


if __name__ == "__main__":
    main()
