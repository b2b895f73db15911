"""A result as a short table, whatever its dimension."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from ububu_dist.report.cells import GAP, columns, count, figure, short_name
from ububu_dist.report.summary import (
    NO_ESTIMATE,
    chain_lines,
    link_lines,
    quantile_line,
    status_line,
    worst_ess_line,
)
from ububu_dist.ububu.multilevel.quantiles import percent
from ububu_dist.ububu.multilevel.result import Result

_ROWS = 12
_WIDTH = 100
_LEAST_NEEDED = "sd mcse"  # the sd's digits already show it

Column = Sequence[str]  # its heading, then its cells


def render(result: Result, every_row: bool = False) -> str:
    if not result.reduction.replicates:
        return f"{status_line(result)}\n{NO_ESTIMATE}"
    total = len(result.names)
    shown = sorted(result.select_rows(total if every_row else _ROWS, worst=1))
    names = ["quantity", *(short_name(result.names[at]) for at in shown)]
    tables = (
        columns(list(zip(names, *part, strict=True))) for part in _fitted(names, *_columns(result, shown))
    )
    lines = [status_line(result), *link_lines(result), "", "\n\n".join(tables)]
    if len(shown) < total:
        lines.append(f"... and {total - len(shown):,} more: `ububu summary` lists all with --all or --csv.")
    lines += ["", worst_ess_line(result), quantile_line(result)]
    return "\n".join([*lines, *chain_lines(result)])


def _columns(result: Result, shown: list[int]) -> tuple[list[Column], list[Column]]:
    """Those of the moments, and those of the quantiles."""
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
    """One table if it fits the width, at a pinch without the least needed column; otherwise several."""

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
