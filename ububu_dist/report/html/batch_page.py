"""The report of a batch: the doubtful fits first, then a forest plot across the groups, then every fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from ububu_dist.report.batch_summary import doubtful_first, fits_table, main_quantities
from ububu_dist.report.cells import short_name
from ububu_dist.report.html import plots
from ububu_dist.report.html.markup import document, element, image, table
from ububu_dist.store.fits import Fits

_PLOTTED, _TABULATED = 8, 4  # quantities
_PANELS_ACROSS = 4
_MOST_LABELS = 40  # with more groups, a plot's rows are too close to name
_MOST_VECTOR_ROWS = 300


def render_batch_page(fits: Fits) -> str:
    return document(f"UBUBU batch {fits.out}", _sections(fits))


def _sections(fits: Fits) -> Iterator[str]:
    yield element("h2", "Verdict")
    sound = fits.status == "complete" and not fits.warnings
    yield element("p", repr(fits), "verdict" if sound else "verdict caution")
    yield from (element("p", str(each), "warning") for each in fits.warnings if each.code == "damaged-file")
    if fits.failures or fits.warned:
        yield element("h2", "Doubtful fits")
        rows = [[fits.labels[key], "failed", message] for key, message in fits.failures.items()]
        rows += [[fits.labels[key], *notice] for key in fits.warned for notice in fits[key].warnings]
        yield table(["group", "code", "cause and remedy"], rows, "explained")
    if fits:
        yield element("h2", "Estimates across groups")
        yield element(
            "p",
            "Each row is a group. Its dot is the posterior mean, and its line is the credible interval, or "
            "two sds each way for a fit with no quantiles. Fits with warnings are orange. With over "
            f"{_MOST_LABELS} groups, each panel is sorted by its own means.",
            "note",
        )
        yield image(plots.as_image(_forest, fits, main_quantities(fits, _PLOTTED)), "Estimates across groups")
        yield element("h2", "Every fit")
        header, *rows = fits_table(fits, doubtful_first(fits), _TABULATED)
        yield table(header, rows)
        yield element("p", "`ububu summary --csv` lists every quantity, with its errors.", "note")
    if fits.notes:
        yield element("h2", "Model and data")
        yield from (element("p", note, "note") for note in fits.notes)


def _intervals(fits: Fits, names: Sequence[str]) -> np.ndarray:
    """[quantities, 3, groups]: the mean and the interval's ends. NaN where a fit lacks the quantity."""
    found = np.full((len(names), 3, len(fits)), np.nan)
    for column, result in enumerate(fits.values()):
        mean, sd, places = (
            result.estimates.mean,
            result.estimates.sd,
            {n: at for at, n in enumerate(result.names)},
        )
        ends = [mean - 2 * sd, mean + 2 * sd]
        if result.has_quantiles:
            ends = [result.flat_quantile(p).value for p in result.credible]
        for row, name in enumerate(names):
            if name in places:
                found[row, :, column] = [each[places[name]] for each in (mean, *ends)]
    return found


def _forest(figure: Figure, fits: Fits, names: Sequence[str]) -> None:
    across, named, rows = min(len(names), _PANELS_ACROSS), len(fits) <= _MOST_LABELS, np.arange(len(fits))
    down, colours = -(-len(names) // across), np.array(["C1" if key in fits.warned else "C0" for key in fits])
    figure.set_figheight(down * (0.9 + 0.16 * min(len(fits), _MOST_LABELS)))
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    style = {"rasterized": len(fits) > _MOST_VECTOR_ROWS}
    for axes, name, (mean, low, high) in zip(panels, names, _intervals(fits, names), strict=False):
        order = rows if named else np.argsort(mean)
        axes.hlines(rows, low[order], high[order], colors=colours[order], linewidth=0.7, alpha=0.6, **style)
        axes.scatter(mean[order], rows, c=colours[order], s=12 if named else 2, **style)
        axes.set_title(short_name(name, 24))
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    labels = [short_name(fits.labels[key], 24) for key in fits] if named else []
    panels[0].set_yticks(rows[: len(labels)], labels)
    panels[0].set_ylim(len(fits) - 0.4, -0.6)
