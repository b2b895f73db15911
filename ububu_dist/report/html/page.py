"""The report's sections, in order. An unfinished run has only the sections for which it has results."""

import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ububu_dist.report.cells import count, figure
from ububu_dist.report.html import glossary, plots
from ububu_dist.report.html.convergence import convergence
from ububu_dist.report.html.marginals import marginals
from ububu_dist.report.html.markup import document, element, folded, image, table
from ububu_dist.report.summary import mode_lines, quantile_line, status_lines, unplanned_line
from ububu_dist.report.verdict import Verdict, verdict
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
        unplanned = Verdict(False, unplanned_line(stored["status"]))
        return document(title, _verdict(unplanned, [], (notice.values() for notice in stored["warnings"])))
    results = directory.results()
    return document(title, _sections(summarise(directory, results), results, directory.manifest))


def _sections(result: Result, results: Results, manifest: Manifest) -> Iterator[str]:
    yield from _verdict(verdict(result), status_lines(result), result.warnings)
    if about_modes := [*result.notes, *mode_lines(result)]:
        yield element("h2", "Modes")
        yield from (element("p", line) for line in about_modes)
    if result.reduction.replicates:
        yield from _estimates(result)
    if result.reduction.replicates and result.has_quantiles:
        yield from _quantiles(result)
    yield from _model(manifest)
    yield folded("How the run worked (not needed to use the estimates)", _workings(result, results))


def _verdict(judged: Verdict, status: list[str], warnings: Iterable[Iterable[str]]) -> Iterator[str]:
    yield element("h2", "Verdict")
    yield element("p", judged.headline, "verdict" if judged.sound else "verdict caution")
    yield from (element("p", line) for line in judged.details)
    if status:
        yield element("p", " ".join(status), "note")
    yield from (element("p", f"Warning [{code}]: {message}", "warning") for code, message in warnings)


def _workings(result: Result, results: Results) -> Iterator[str]:
    multilevel = result.method == "ububu"
    yield element("p", glossary.METHOD if multilevel else glossary.FALLBACK)
    yield element("p", f"The run took {count(result.gradient_evaluations)} gradients, with its set-up.")
    if multilevel and result.reduction.replicates >= 2:
        yield from _plot(
            "Levels",
            "The size of each term (left) and its variance between chains (right). The corrections should "
            "shrink along the dashed lines. If the variance falls more slowly, raise burn_in_per_level or "
            "lower step_size. A size near the dotted line is only noise.",
            plots.levels,
            result,
        )
    if multilevel and result.tasks_done:
        yield from _terms(result)
    if result.reduction.replicates > 2:
        yield from _plot(
            "Error against work",
            "The Monte Carlo error of the means as replicates were added. It should follow the dashed line. "
            "A jump upwards comes from a rare, large value in one replicate.",
            plots.error_against_work,
            convergence(result, results),
        )
    if result.tasks_done:
        yield from _plot(
            "Workers",
            "Each row is a worker process, and each bar a batch of chains, coloured by term. A batch that "
            "was saved and continued shows only its last part. Gaps are idle time. A dotted line replaces a "
            "pause of over a minute, as before a resume.",
            plots.timeline,
            result,
            results.records(),
        )
    yield element("h2", "Settings")
    yield element("p", "The run chose the settings that you did not give.", "note")
    settings = _keys({"seed": result.plan.seed} | result.settings)
    rows = ([key, value, glossary.SETTINGS.get(key, "")] for key, value in settings)
    yield table(["key", "value", "meaning"], rows, "explained")


def _model(manifest: Manifest) -> Iterator[str]:
    """The `[model]` keys of a job file, if the run had one, and the notes on how the data was read."""
    if manifest.job.model is not None or manifest.notes:
        yield element("h2", "Model and data")
    if manifest.job.model is not None:
        yield table(["key", "value"], _keys(manifest.job.model.model_dump() | {"link": manifest.job.link}))
    yield from (element("p", note, "note") for note in manifest.notes)


def _estimates(result: Result) -> Iterator[str]:
    found, total = result.estimates, len(result.names)
    yield from _plot(
        "Estimates",
        "The mean and the sd are those of the posterior. An mcse is a Monte Carlo standard error: how far "
        "the estimate may be from the exact value. It may be too small to see in the plot. An ESS is the "
        "number of independent draws that would be as precise, and can far exceed the run's length."
        + _plotted_note(result),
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
    yield element("p", quantile_line(result), "note")


def _quantiles(result: Result) -> Iterator[str]:
    low, high = result.credible
    yield from _plot(
        "Marginal distributions",
        f"The shaded part and the bar are the {percent(high - low)}% credible interval, from the "
        f"{percent(low)}% quantile to the {percent(high)}%. The circle is the median. Upright lines are "
        "single values with a probability of their own." + _plotted_note(result),
        marginals,
        result,
        [at for at in _plotted(result) if np.isfinite(result.distribution.grid.points[0, at])] or [0],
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


def _plotted_note(result: Result) -> str:
    total = len(result.names)
    return f" The plot has {_PLOT_ROWS} of the {total:,} quantities." if total > _PLOT_ROWS else ""


def _terms(result: Result) -> Iterator[str]:
    yield from _plot(
        "Cost and variance by term",
        "Each term's share of the work, and of the squared Monte Carlo error. A term with much of the error "
        "and little of the work would gain from more chains. This affects only the run's efficiency.",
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
