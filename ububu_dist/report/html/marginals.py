"""The report's figure of marginal distributions."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ububu_dist.report.cells import short_name
from ububu_dist.ububu.multilevel.result import Result

_COLUMNS = 4
_ROW_INCHES = 1.25
_TITLE_LENGTH = 30


def marginals(figure: Figure, result: Result, shown: Sequence[int]) -> None:
    rows = math.ceil(len(shown) / _COLUMNS)
    figure.set_figheight(_ROW_INCHES * rows + 0.1)
    figure.get_layout_engine().set(wspace=0.08, hspace=0.08)  # type: ignore[union-attr, call-arg]
    low, high = result.credible
    marks = np.array([result.flat_quantile(p).value for p in (low, 0.5, high)])
    for place, output in enumerate(shown, 1):
        _marginal(figure.add_subplot(rows, _COLUMNS, place), result, output, marks[:, output])


def _marginal(axes: Axes, result: Result, output: int, marks: np.ndarray) -> None:
    places, density, atoms, masses, (left, right) = result.distribution.marginal(output)
    low, median, high = marks
    # Densities and probabilities have no common scale, so each fills the panel.
    if len(places):
        height = density / density.max()
        inside = np.unique(np.clip(places, low, high))
        axes.plot(places, height, color="C0", linewidth=1.2)
        axes.fill_between(inside, np.interp(inside, places, height), color="C0", alpha=0.25, linewidth=0)
    if masses.any():
        axes.vlines(atoms, 0, masses / masses.max(), color="C0", linewidth=3)
    axes.plot([low, high], [-0.08] * 2, color="k", linewidth=2, solid_capstyle="butt")
    axes.plot(median, -0.08, "o", color="k", markerfacecolor="w", markersize=4.5)
    if right > left:
        axes.set_xlim(left, right)
    axes.set(ylim=(-0.2, 1.05), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.locator_params(axis="x", nbins=4, integer=bool(result.distribution.grid.whole[output]))
    axes.set_title(short_name(result.names[output], _TITLE_LENGTH), fontsize=9)
