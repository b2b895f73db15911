"""The report's sections, in order. A run gets those that its finished work can fill."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ububu_dist.report.cells import count, figure
from ububu_dist.report.html import plots
from ububu_dist.report.html.convergence import convergence
from ububu_dist.report.html.marginals import marginals
from ububu_dist.report.html.markup import document, element, image, table
from ububu_dist.report.summary import (
    NO_ESTIMATE,
    chain_lines,
    quantile_line,
    status_line,
    unplanned_line,
    worst_ess_line,
)
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.manifest import Manifest
from ububu_dist.store.outcome import load_document, summarise
from ububu_dist.store.results import Results
from ububu_dist.ububu.multilevel.quantiles import percent
from ububu_dist.ububu.multilevel.result import Result

_TABLE_ROWS = 200
_PLOT_ROWS = 24
_VALUE_WIDTH = 400


def render_page(directory: RunDirectory) -> str:
    title = f"UBUBU run {directory.folder.location}"
    if directory.manifest.setup is None:
        stored = load_document(directory.folder.location)
        status = element("p", unplanned_line(stored["status"]))
        return document(title, [*_warnings(notice.values() for notice in stored["warnings"]), status])
    results = directory.results()
    return document(title, _sections(summarise(directory, results), results, directory.manifest))


def _sections(result: Result, results: Results, manifest: Manifest) -> Iterator[str]:
    yield from _warnings(result.warnings)
    yield from _overview(result)
    yield from _model(manifest)
    if result.reduction.replicates:
        yield from _estimates(result)
    if result.reduction.replicates and result.has_quantiles:
        yield from _quantiles(result)
    if result.reduction.replicates >= 2 and result.method == "ububu":
        yield from _plot(
            "Levels",
            "Term 0 is the coarsest chain, about the centre of the posterior; the others are differences "
            "between levels. A variance that falls more slowly than the dashed line calls for a longer "
            "burn-in per level or a smaller step. A mean as low as its own error is noise.",
            plots.levels,
            result,
        )
    if result.tasks_done:
        yield from _terms(result)
    if result.reduction.replicates > 2:
        yield from _plot(
            "Error against work",
            "The error of the means after the first few replicates, and so on up to all of them.",
            plots.error_against_work,
            convergence(result, results),
        )
    if result.tasks_done:
        yield from _plot(
            "Workers",
            "Each finished task, coloured by term; of a checkpointed task, only its last stretch. A dotted "
            "line stands for over a minute with nothing to show, as before a resume.",
            plots.timeline,
            result,
            results.records(),
        )
    yield element("h2", "Settings")
    yield table(["key", "value"], _keys({"seed": result.plan.seed} | result.settings))


def _warnings(notices: Iterable[Iterable[str]]) -> Iterator[str]:
    yield element("h2", "Warnings")
    lines = [element("p", f"[{code}] {message}", "warning") for code, message in notices]
    yield from lines or [element("p", "None.")]


def _overview(result: Result) -> Iterator[str]:
    yield element("h2", "Run")
    yield element("p", status_line(result))
    if not result.reduction.replicates:
        yield element("p", NO_ESTIMATE)
    elif result.reduction.replicates == 1:
        yield element("p", "Errors need a second complete replicate.")
    else:
        yield element("p", worst_ess_line(result))
        yield element("p", quantile_line(result))
        yield from (element("p", line) for line in chain_lines(result))


def _model(manifest: Manifest) -> Iterator[str]:
    """A model that was a Python object has left only its notes to describe it."""
    if manifest.job.model is not None or manifest.notes:
        yield element("h2", "Model and data")
    if manifest.job.model is not None:
        yield table(["key", "value"], _keys(manifest.job.model.model_dump() | {"link": manifest.job.link}))
    yield from (element("p", note, "note") for note in manifest.notes)


def _estimates(result: Result) -> Iterator[str]:
    found, total = result.estimates, len(result.names)
    yield from _plot(
        "Estimates",
        "The sd is the posterior's own spread. The mcse is the Monte Carlo error, which more work reduces; "
        "it may be too small to see."
        + (f" The plot has {_PLOT_ROWS} of the {total:,} quantities." if total > _PLOT_ROWS else ""),
        plots.estimates,
        result,
        _plotted(result),
    )
    rows = [
        [
            result.names[at],
            *(figure(value[at], found.mcse[at]) for value in (found.mean, found.mcse)),
            *(figure(value[at], found.sd_mcse[at]) for value in (found.sd, found.sd_mcse)),
            *(count(ess[at]) for ess in (found.ess, found.sd_ess)),
        ]
        for at in result.select_rows(_TABLE_ROWS, worst=_TABLE_ROWS // 4)
    ]
    yield table(["quantity", "mean", "mcse", "sd", "sd mcse", "ESS", "sd ESS"], rows)
    if len(rows) < total:
        note = f"{len(rows)} of {total:,} quantities: those of least ESS, then the first of each array."
        yield element("p", f"{note} `ububu summary --csv` lists all.", "note")


def _quantiles(result: Result) -> Iterator[str]:
    (low, high), total = result.credible, len(result.names)
    yield from _plot(
        "Marginal distributions",
        f"The shaded part and the bar are the {percent(high - low)}% credible interval, from the "
        f"{percent(low)}% quantile to the {percent(high)}%. The circle is the median. Upright lines are "
        "single values with a probability of their own."
        + (f" The plot has {_PLOT_ROWS} of the {total:,} quantities." if total > _PLOT_ROWS else ""),
        marginals,
        result,
        _plotted(result),
    )
    rows = (
        [
            result.names[at],
            *(figure(part[at], each.mcse[at]) for each in result.listed.values() for part in each[:2]),
        ]
        for at in sorted(result.select_rows(_TABLE_ROWS, worst=_TABLE_ROWS // 4))
    )
    yield table(["quantity", *(part for p in result.listed for part in (f"{percent(p)}%", "mcse"))], rows)


def _plotted(result: Result) -> list[int]:
    return sorted(result.select_rows(_PLOT_ROWS, worst=_PLOT_ROWS // 4))


def _terms(result: Result) -> Iterator[str]:
    yield from _plot(
        "Cost and variance by term",
        "Work is best spent where each term's two shares are alike.",
        plots.shares,
        result,
    )
    rows = (
        [name, count(chains), count(gradients), "-" if share is None else f"{share:.1%}"]
        for name, chains, gradients, share in (
            [term[key] for key in ("name", "count", "gradient_evaluations", "variance_share")]
            for term in result.terms()
        )
    )
    yield table(["term", "chains", "gradients", "share of the squared error"], rows)


def _keys(values: dict[str, Any]) -> Iterator[list[str]]:
    for key, value in values.items():
        if isinstance(value, float):
            yield [key, f"{value:.4g}"]
        elif isinstance(value, bool):
            yield [key, str(value).lower()]
        elif value not in (None, [], {}):
            yield [key, textwrap.shorten(str(value), _VALUE_WIDTH)]


def _plot(title: str, note: str, draw: Callable[..., None], *arguments: Any) -> Iterator[str]:
    yield element("h2", title)
    yield element("p", note, "note")
    yield image(plots.as_image(draw, *arguments), title)
