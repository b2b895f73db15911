"""Labels and messages about a run's quantiles."""

from collections.abc import Iterator, Mapping

import numpy as np

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.job.options import AUTO_QUANTILE_OUTPUTS, DEFAULT_QUANTILES, MAX_QUANTILE_OUTPUTS
from ububu_dist.ububu.multilevel.distribution import Quantile
from ububu_dist.ububu.multilevel.records import Grid


def percent(p: float) -> str:
    """A probability as a percentage, such as "2.5" for 0.025."""
    return f"{100 * p:.7g}"


def without_quantiles(outputs: int) -> str:
    """The message for a run without quantiles, which says how to get them."""
    if outputs > MAX_QUANTILE_OUTPUTS:
        return (
            f"This run has no quantiles: they need at most {MAX_QUANTILE_OUTPUTS:,} quantities. Report fewer."
        )
    key = f"quantiles = {list(DEFAULT_QUANTILES)}"
    if outputs > AUTO_QUANTILE_OUTPUTS:
        return (
            f"No quantiles by default over {AUTO_QUANTILE_OUTPUTS:,} quantities. Start a new run with {key}."
        )
    return f"This run has no quantiles. For them, start a new one with {key}."


def check_reach(layout: Layout, listed: Mapping[float, Quantile], grid: Grid | None) -> Iterator[Notice]:
    for p, found in listed.items():
        if grid and (unknown := np.flatnonzero(np.isnan(found.value) & ~np.isnan(grid.points[0]))).size:
            yield Notice(
                "quantile-unknown",
                f"The {percent(p)}% quantile of {name_some(layout, unknown)} lies beyond the values that the "
                "pilot saw, so it is left blank. Take it from the draws of ub.sample.",
            )
