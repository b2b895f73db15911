"""A batch's table, with a row for each fit, which the terminal summary and the HTML report share."""

from collections.abc import Hashable

from ububu_dist.report.cells import columns, count, figure, short_name
from ububu_dist.store.fits import Fits

_ROWS, _QUANTITIES, _NAME_WIDTH = 12, 2, 24


def doubtful_first(fits: Fits) -> list[Hashable]:
    """The keys of the fits that have ended: failures, then those with warnings, then the rest."""
    return [*fits.failures, *fits.warned, *(key for key in fits if key not in fits.warned)]


def fits_table(fits: Fits, keys: list[Hashable], quantities: int) -> list[list[str]]:
    """A header, then for each key: its label, worst ESS and warnings, and the means of a few quantities."""
    names = main_quantities(fits, quantities)
    rows = [["group", "worst ESS", *(f"mean {short_name(name, _NAME_WIDTH)}" for name in names), "warnings"]]
    for key in keys:
        if key in fits.failures:
            rows.append([fits.labels[key], "-", *"-" * len(names), "failed"])
            continue
        result = fits[key]
        found = result.estimates
        means = dict(zip(result.names, zip(found.mean, found.mcse, strict=True), strict=True))
        cells = [figure(*means[name]) if name in means else "-" for name in names]
        rows.append([fits.labels[key], count(found.worst_ess), *cells, ", ".join(fits.warned.get(key, ()))])
    return rows


def main_quantities(fits: Fits, most: int) -> list[str]:
    """The names of the first entries of each of the first fit's arrays."""
    for result in fits.values():
        return [result.names[at] for at in result.select_rows(most, worst=0)]
    return []


def render_fits(fits: Fits, every_row: bool = False) -> str:
    keys = doubtful_first(fits)
    shown = keys if every_row else keys[:_ROWS]
    rows = [[short_name(label, _NAME_WIDTH), *rest] for label, *rest in fits_table(fits, shown, _QUANTITIES)]
    lines = [repr(fits), "", columns(rows)] if shown else [repr(fits)]
    if len(shown) < len(keys):
        lines.append(f"... and {len(keys) - len(shown):,} more: `ububu summary --all` lists them.")
    return "\n".join([*lines, "", "`ububu summary --csv` has every quantity of every fit, with its errors."])
