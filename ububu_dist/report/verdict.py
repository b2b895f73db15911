"""Whether a run's numbers can be used, in plain words."""

import math
from typing import NamedTuple

import numpy as np

from ububu_dist.mcmc.convergence import LOW_ESS
from ububu_dist.report.cells import count
from ububu_dist.ububu.multilevel.result import HARMLESS, Result

NO_ESTIMATE = "There is no estimate yet."
_OF_THE_METHOD = {"fallback", "capped"}  # these warnings name a known bias, and not a failed check
_OF_PRECISION = {"low-ess", "target-ess-missed", "rounding"}


class Verdict(NamedTuple):
    sound: bool  # whether the numbers can be used with no reservation
    headline: str  # whether they can be used; if not, why, and what to do
    details: tuple[str, ...] = ()  # a sentence or two on bias, then on precision


def verdict(result: Result) -> Verdict:
    """Judge a run. The text refers to the run's warnings, so the caller must show them too."""
    if not result.reduction.replicates:
        return Verdict(False, f"{NO_ESTIMATE} {_unfinished(result)}")
    codes = dict.fromkeys(notice.code for notice in result.warnings)
    doubts = ", ".join(code for code in codes if code not in HARMLESS | _OF_THE_METHOD)
    reservation = _reservation(result, doubts)
    headline = reservation or "These numbers can be used."
    return Verdict(not reservation, headline, (_bias(result, doubts), _precision(result)))


def _reservation(result: Result, doubts: str) -> str | None:
    """The most serious reason for care in using the numbers, with its remedy."""
    if doubts:
        return f"Do not rely on these numbers: a check failed. Follow the warning below ({doubts})."
    if result.status == "failed":
        return f"Do not rely on these numbers. {_unfinished(result)}"
    if result.status == "partial":
        return f"These numbers are provisional. {_unfinished(result)}"
    if result.estimates.worst_ess < LOW_ESS:
        advised = any(notice.code in _OF_PRECISION for notice in result.warnings)
        return (
            f"These numbers are rough: an effective sample size is under {LOW_ESS}, so the Monte Carlo "
            "errors are themselves uncertain. "
            + (
                "Follow the warning below."
                if advised
                else "Extend the run with `ububu resume` or `ub.resume`."
            )
        )
    if result.method != "ububu":
        return "These numbers can be used, with the same care as those of ordinary MCMC, such as Stan's."
    if result.plan.settings.max_level is not None:
        return "Use these numbers only if you accept some bias. For none, start a new run without max_level."
    return None


def _unfinished(result: Result) -> str:
    if result.status == "failed":
        return "The run stopped with an error: the warning below says what to do."
    return "The run is unfinished: wait for it, or resume it as the warning below says."


def _bias(result: Result, doubts: str) -> str:
    if result.method != "ububu":
        r_hat = np.fmax.reduce(result.columns()["r_hat"])
        return (
            "Not unbiased: the run fell back on ordinary MCMC (Hamiltonian Monte Carlo), which may keep a "
            f"burn-in bias. Its chains have R-hat up to {r_hat:.3f}, and {result.divergences:,} divergences."
        )
    if (cap := result.plan.settings.max_level) is not None:
        return (
            f"Not unbiased: max_level = {cap} limits how far the run corrects for its step size and burn-in. "
            "The Monte Carlo errors do not include the bias that remains."
        )
    if doubts:
        return "Not known to be unbiased: after a failed check, both estimates and errors may be wrong."
    if result.status != "complete":
        return "Not yet known to be unbiased: the run is unfinished, so its checks are too."
    return (
        "Unbiased: no burn-in or step-size bias remains, so the Monte Carlo error (mcse) is the only error."
    )


def _precision(result: Result) -> str:
    worst = result.estimates.worst_ess
    known = f"{count(worst)}, over all means and sds" if math.isfinite(worst) else "unknown"
    return f"Worst effective sample size (ESS): {known}."
