"""The report's figures. Each function draws on a blank figure, whose size is bounded for any model."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from ububu_dist.report.cells import short_name
from ububu_dist.report.html.convergence import Convergence
from ububu_dist.store.result_files import TaskRecord
from ububu_dist.ububu.multilevel.levels import TAIL
from ububu_dist.ububu.multilevel.quantiles import percent
from ububu_dist.ububu.multilevel.result import Result

_STYLE = {
    "text.parse_math": False,  # users' names may hold $ and \
    "svg.fonttype": "none",  # the browser has fonts for every script
    "svg.hashsalt": "ububu",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
}
_WIDTH = 9.0
_MOST_PANELS = 8
_MOST_VECTOR_TASKS = 300
_MOST_WORKER_LABELS = 24
_LONGEST_PAUSE = 60.0


def as_image(draw: Callable[..., None], *arguments: Any) -> str:
    """Call `draw(figure, *arguments)`, and return the figure as an SVG data URI."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser supplies the fonts, and a quantity whose sd is unknown is left out of the plot.
        warnings.filterwarnings("ignore", "Glyph|All-NaN|Data has no positive")
        figure = Figure(figsize=(_WIDTH, 3), layout="constrained")
        draw(figure, *arguments)
        figure.savefig(drawing := io.BytesIO(), format="svg", dpi=130, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()


def estimates(figure: Figure, result: Result, shown: Sequence[int]) -> None:
    # Named arrays may differ in scale, so each has its own axis, unless they are too many.
    owners = np.searchsorted(np.cumsum([block.size for block in result.layout]), shown, side="right")
    groups = [np.asarray(shown)[owners == owner] for owner in np.unique(owners)]
    groups = groups if len(groups) <= _MOST_PANELS else [np.asarray(shown)]
    figure.set_figheight(max(0.7 + 0.19 * len(shown) + 0.35 * len(groups), 2.6))
    heights = [len(group) for group in groups]
    grid = figure.add_gridspec(len(groups), 2, width_ratios=(3, 2), height_ratios=heights)
    for row, group in enumerate(groups):
        _intervals(figure.add_subplot(grid[row, 0]), result, group)
    figure.axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1)
    _ess_histogram(figure.add_subplot(grid[:, 1]), result)


def _intervals(axes: Axes, result: Result, shown: np.ndarray) -> None:
    found, rows = result.estimates, np.arange(len(shown))
    mean = found.mean[shown]
    if result.has_quantiles:
        low, high = result.credible
        ends = (result.flat_quantile(p).value[shown] for p in (low, high))
        axes.hlines(
            rows, *ends, color="0.45", linewidth=0.8, label=f"{percent(high - low)}% credible interval"
        )
    axes.errorbar(
        mean, rows, xerr=found.sd[shown], fmt="o", markersize=4, lw=2.2, label="mean ± posterior sd"
    )
    axes.errorbar(mean, rows, xerr=2 * found.mcse[shown], fmt="none", color="C1", lw=5, label="± 2 mcse")
    axes.set_yticks(rows, [short_name(result.names[at]) for at in shown])
    axes.set_ylim(len(shown) - 0.4, -0.6)


def _ess_histogram(axes: Axes, result: Result) -> None:
    found = result.estimates
    sizes = {"means": found.ess, "sds": found.sd_ess}
    known = {label: ess[np.isfinite(ess) & (ess > 0)] for label, ess in sizes.items()}
    if (both := np.concatenate(list(known.values()))).size:
        bins = np.geomspace(both.min() / 1.2, both.max() * 1.2, 30)
        for label, ess in known.items():
            axes.hist(ess, bins.tolist(), alpha=0.6, label=f"of the {label}")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
        axes.locator_params(axis="y", integer=True)
        _logarithmic(axes, "x")
    axes.set(xlabel="effective sample size", ylabel="quantities")


def levels(figure: Figure, result: Result) -> None:
    settings, moments = result.plan.settings, result.reduction.moments
    sd = np.where(result.estimates.sd > 0, result.estimates.sd, np.nan)
    # The tail term is a difference between levels divided by 1 - richardson. Undo that, to compare terms.
    scaled = [(term, (1 - settings.richardson * (name == TAIL)) / sd) for name, term in moments.items()]
    means = np.array([np.abs(term.mean[0]) * scale for term, scale in scaled])
    variances = np.array([term.squares[0] / (term.size - 1) * scale**2 for term, scale in scaled])
    errors = np.sqrt(variances / [[term.size] for term, _ in scaled])
    at, decay = np.arange(len(scaled)), settings.method.variance_decay
    figure.set_figheight(3.5)
    left, right = figure.subplots(1, 2)
    for axes, values, fall, title in (
        (left, means, decay**0.5, "|mean| / posterior sd"),
        (right, variances, decay, "variance of one chain / posterior variance"),
    ):
        median = _band(axes, at, values)
        if len(at) > 2:
            axes.plot(
                at[1:], median[1] / fall ** (at[1:] - 1), "k--", label=f"expected: {fall:.3g}-fold a level"
            )
        axes.set(title=title, xlabel="term")
        axes.set_xticks(at, list(moments))
    left.plot(at, _positive(np.nanmedian(errors, axis=1)), ":", color="C1", label="its own error")
    for axes in (left, right):
        _logarithmic(axes, "y")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def shares(figure: Figure, result: Result) -> None:
    terms = result.terms()
    figure.set_figheight(2.4)
    axes, at = figure.subplots(), np.arange(len(terms))
    cost = np.array([term["gradient_evaluations"] for term in terms], float)
    axes.bar(at - 0.2, cost / max(cost.sum(), 1), 0.4, label="share of the gradients")
    axes.bar(
        at + 0.2, [term["variance_share"] or 0 for term in terms], 0.4, label="share of the squared error"
    )
    axes.set_xticks(at, [term["name"] for term in terms])
    axes.set_xlabel("term")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside right upper")


def error_against_work(figure: Figure, found: Convergence) -> None:
    axes, work = figure.subplots(), found.gradients
    median = _band(axes, work, found.errors)
    axes.plot(work, np.nanmax(found.errors, axis=1), ".-", color="C3", label="worst")
    axes.plot(work, median[-1] * np.sqrt(work[-1] / work), "k--", label="expected: 1/√work")
    axes.set(xlabel="gradient evaluations", ylabel="mcse / posterior sd")
    _logarithmic(axes, "xy")
    figure.legend(loc="outside right upper")


def timeline(figure: Figure, result: Result, records: Sequence[TaskRecord]) -> None:
    workers = {name: row for row, name in enumerate(sorted({record.worker for record in records}))}
    colours = {term.name: f"C{at}" for at, term in enumerate(result.plan.terms)}
    ordered = sorted(records, key=lambda record: record.start)
    boxes, skipped, latest = [], ordered[0].start, ordered[0].start
    figure.set_figheight(1.5 + 0.22 * min(len(workers), _MOST_WORKER_LABELS))
    axes = figure.subplots()
    for record in ordered:
        if record.start - latest > _LONGEST_PAUSE:
            axes.axvline(latest - skipped, color="k", linestyle=":")
            skipped += record.start - latest
        latest = max(latest, record.end)
        start, end, row = record.start - skipped, record.end - skipped, workers[record.worker]
        boxes.append([(start, row - 0.4), (end, row - 0.4), (end, row + 0.4), (start, row + 0.4)])
    crowded = len(boxes) > _MOST_VECTOR_TASKS
    faces = [colours[result.plan.tasks[record.task].term.name] for record in ordered]
    edges = {"edgecolors": "white", "linewidths": 0 if crowded else 0.4}
    axes.add_collection(PolyCollection(boxes, facecolors=faces, rasterized=crowded, **edges))  # type: ignore[arg-type]
    labelled = list(workers)[:: -(-len(workers) // _MOST_WORKER_LABELS)]
    axes.set_yticks([workers[name] for name in labelled], [short_name(name) for name in labelled])
    axes.set(xlim=(0, max(latest - skipped, 1e-3)), ylim=(len(workers) - 0.5, -0.5), xlabel="seconds")
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 10))


def _band(axes: Axes, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Plot the median and the 10% to 90% range of `values`, [x, quantity], at each x. Returns the medians."""
    low, median, high = _positive(np.nanquantile(values, [0.1, 0.5, 0.9], axis=1))
    axes.fill_between(x, low, high, alpha=0.2, linewidth=0, label="middle 80% of quantities")
    axes.plot(x, median, "o-", markersize=4, label="median")
    return median


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _logarithmic(axes: Axes, which: str) -> None:
    """Make the axes in `which` logarithmic, with plain labels: the usual ones need mathtext, which is off."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis, (low, high) = getattr(axes, f"{name}axis"), getattr(axes, f"get_{name}lim")()
        axis.set_major_formatter("{x:.3g}")
        marked = "1" if high > 100 * low else "25" if high > 7 * low else "23456789"
        axis.set_minor_formatter(
            lambda value, _, marked=marked: f"{value:.3g}" if f"{value:.0e}"[0] in marked else ""
        )
