"""What the terminal and the HTML page both say of a run."""

from collections.abc import Iterable

import numpy as np

from ububu_dist.report.cells import count, duration, figure
from ububu_dist.ububu.multilevel.quantiles import percent, without_quantiles
from ububu_dist.ububu.multilevel.result import Result

NO_ESTIMATE = "No replicate is complete, so there is no estimate yet."
_MEANINGS = {
    "identity": "the mean is the predictor",
    "logit": "the log odds are the predictor",
    "log": "the mean is exp(predictor)",
    "softplus": "the mean is log(1 + exp(predictor))",
    "softmax": "a class's probability is in proportion to exp(its predictor)",
}


def unplanned_line(status: str) -> str:
    return f"{status.capitalize()}: no tasks are planned yet."


def status_line(result: Result) -> str:
    return (
        f"{result.status.capitalize()}: {result.tasks_done:,} of {len(result.plan.tasks):,} tasks, "
        f"{result.reduction.replicates:,} of {result.plan.settings.replicates:,} replicates, "
        f"in {duration(result.seconds.total)} ({duration(result.seconds.sampling)} sampling)."
    )


def link_lines(result: Result) -> list[str]:
    return [f"Link: {result.link}, so {_MEANINGS[result.link]}."] if result.link else []


def worst_ess_line(result: Result) -> str:
    return (
        f"Worst ESS over means and sds: {count(result.estimates.worst_ess)}, "
        f"from {count(result.gradient_evaluations)} gradients."
    )


def chain_lines(result: Result) -> list[str]:
    """How Metropolised chains mixed, or which terms of UBUBU hold the variance."""
    if result.method == "ububu":
        return variance_lines(result.reduction.moments, result.estimates.variance_share)
    worst = np.fmax.reduce(result.columns()["r_hat"])
    return [f"Metropolised chains: R-hat up to {worst:.3f}, and {result.divergences:,} divergences."]


def quantile_line(result: Result) -> str:
    if not result.has_quantiles:
        return without_quantiles(len(result.names))
    low, high = result.credible
    width = result.flat_quantile(high).value - result.flat_quantile(low).value
    errors = np.array([each.mcse[width > 0] / width[width > 0] for each in result.listed.values()])
    worst = 100 * np.fmax.reduce(errors, axis=None, initial=np.nan)
    share = f"{figure(worst, worst)}% of the width of its {percent(high - low)}% credible interval"
    return f"Worst mcse of a quantile: {share if np.isfinite(worst) else '-'}."


def variance_lines(terms: Iterable[str], shares: np.ndarray) -> list[str]:
    """One line, or none while the shares are unknown."""
    if not np.isfinite(shares).all():
        return []
    parts = (f"{term}: {share:.0%}" for term, share in zip(terms, shares, strict=True))
    return ["Variance by term: " + ", ".join(parts)]
