"""Sentences about a run that the terminal summary and the HTML report share."""

import numpy as np

from ububu_dist.report.cells import duration, figure
from ububu_dist.ububu.multilevel.quantiles import percent, without_quantiles
from ububu_dist.ububu.multilevel.result import Result

REPLICATE = "A replicate is one independent repeat of the whole computation. The estimates average them."
_MEANINGS = {
    "identity": "the mean is the predictor",
    "logit": "the log odds are the predictor",
    "log": "the mean is exp(predictor)",
    "softplus": "the mean is log(1 + exp(predictor))",
    "softmax": "a class's probability is in proportion to exp(its predictor)",
}


def unplanned_line(status: str) -> str:
    return f"{status.capitalize()}: sampling has not begun, so there is no estimate."


def status_lines(result: Result) -> list[str]:
    """How far the run has got, then what a replicate is."""
    lines = [
        f"{result.status.capitalize()}: {result.reduction.replicates:,} of "
        f"{result.plan.settings.replicates:,} replicates, "
        f"in {duration(result.seconds.total)} ({duration(result.seconds.sampling)} sampling)."
    ]
    if result.status != "complete":
        lines[0] += (
            f" {result.tasks_done:,} of {len(result.plan.tasks):,} tasks (batches of chains) are done."
        )
    return [*lines, REPLICATE]


def link_lines(result: Result) -> list[str]:
    return [f"Link: {result.link}, so {_MEANINGS[result.link]}."] if result.link else []


def mode_lines(result: Result) -> list[str]:
    """The weight of each mode, with its Monte Carlo error, if there are several."""
    weights = ", ".join(
        f"{figure(*mode)} ± {figure(mode.weight_mcse, mode.weight_mcse)}" for mode in result.modes
    )
    return [f"Weights of the {len(result.modes)} modes: {weights}."] if weights else []


def quantile_line(result: Result) -> str:
    """The largest Monte Carlo error of a listed quantile, or how to get quantiles if the run has none."""
    if not result.has_quantiles:
        return without_quantiles(len(result.names))
    low, high = result.credible
    width = result.flat_quantile(high).value - result.flat_quantile(low).value
    errors = np.array([each.mcse[width > 0] / width[width > 0] for each in result.listed.values()])
    worst = 100 * np.fmax.reduce(errors, axis=None, initial=np.nan)
    share = f"{figure(worst, worst)}% of the width of its {percent(high - low)}% credible interval"
    return f"Worst mcse of a quantile: {share if np.isfinite(worst) else '-'}."
