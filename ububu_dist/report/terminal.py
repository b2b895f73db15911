"""The terminal summary: a table of at most a few quantities, then the verdict."""

import textwrap
from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from ububu_dist.report.cells import GAP, columns, count, figure, short_name
from ububu_dist.report.summary import link_lines, mode_lines, quantile_line, status_lines
from ububu_dist.report.verdict import verdict
from ububu_dist.ububu.multilevel.quantiles import percent
from ububu_dist.ububu.multilevel.result import Result

_ROWS = 12
_WIDTH = 100
_LEAST_NEEDED = "sd mcse"  # the number of digits printed for the sd already shows this error

Column = Sequence[str]  # its heading, then its cells


def render(result: Result, every_row: bool = False) -> str:
    judged = verdict(result)
    if not result.reduction.replicates:
        return "\n".join(_wrapped(*status_lines(result), judged.headline))
    total = len(result.names)
    shown = sorted(result.select_rows(total if every_row else _ROWS, worst=1))
    names = ["quantity", *(short_name(result.names[at]) for at in shown)]
    tables = (
        columns(list(zip(names, *part, strict=True))) for part in _fitted(names, *_columns(result, shown))
    )
    lines = [
        *_wrapped(*status_lines(result), *link_lines(result), *mode_lines(result)),
        "",
        "\n\n".join(tables),
    ]
    if len(shown) < total:
        lines.append(f"... and {total - len(shown):,} more: `ububu summary` lists all with --all or --csv.")
    return "\n".join([*lines, "", *_wrapped(judged.headline, *judged.details, quantile_line(result))])


def _wrapped(*paragraphs: str) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(text, _WIDTH, break_on_hyphens=False)]


def _columns(result: Result, shown: list[int]) -> tuple[list[Column], list[Column]]:
    """The columns for means and sds, and the columns for quantiles, at the rows `shown`."""
    found = result.estimates
    moments = [
        ("mean", found.mean, found.mcse),
        ("mcse", found.mcse, found.mcse),
        ("sd", found.sd, found.sd_mcse),
        (_LEAST_NEEDED, found.sd_mcse, found.sd_mcse),
    ]
    quantiles = [(f"{percent(p)}%", each.value, each.mcse) for p, each in result.listed.items()]
    first, second = (
        [[heading, *(figure(values[at], errors[at]) for at in shown)] for heading, values, errors in group]
        for group in (moments, quantiles)
    )
    return [*first, ["ESS", *(count(found.ess[at]) for at in shown)]], [*second]


def _fitted(names: Column, moments: list[Column], quantiles: list[Column]) -> Iterator[list[Column]]:
    """Group the columns into tables that fit the width. One table without `sd mcse` is preferred to two."""

    def fits(table: list[Column]) -> bool:
        return sum(max(map(cell_len, column)) for column in (names, *table)) + len(GAP) * len(table) <= _WIDTH

    for kept in (moments, [column for column in moments if column[0] != _LEAST_NEEDED]):
        if fits(kept + quantiles):
            yield kept + quantiles
            return
    for group in filter(None, (moments, quantiles)):
        table: list[Column] = []
        for column in group:
            if not fits([*table, column]):
                yield table
                table = []
            table.append(column)
        yield table
