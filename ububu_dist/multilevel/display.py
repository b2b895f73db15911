"""A result as it shows itself at a prompt and in a notebook."""

from html import escape
from typing import TYPE_CHECKING

from ububu_dist.multilevel.quantiles import percent, without_quantiles
from ububu_dist.multilevel.sparkline import sparkline
from ububu_dist.text import printable

if TYPE_CHECKING:
    import pandas

    from ububu_dist.multilevel.result import Result

_SHOWN_ROWS = 20
_MOMENT_COLUMNS = 6


def as_text(result: "Result") -> str:
    table, rest = _excerpt(result)
    text = table.rename(index=printable).to_string(float_format="{:.5g}".format)
    return printable("\n".join([*_headlines(result), text, *rest]))


def as_html(result: "Result") -> str:
    table, rest = _excerpt(result)
    if result.has_quantiles and result.reduction.replicates:
        low, high = (result.flat_quantile(p).value for p in result.credible)
        drawn = [sparkline(result.distribution.marginal(at), (low[at], high[at])) for at in _rows(result)]
        table = table.assign(
            **{f"marginal, {percent(result.credible[1] - result.credible[0])}% interval": drawn}
        )
    above, below = ("".join(f"<p>{escape(line)}</p>" for line in part) for part in (_headlines(result), rest))
    return above + table.rename(index=escape).to_html(float_format="{:.5g}".format, escape=False) + below


def _rows(result: "Result") -> list[int]:
    return sorted(result.select_rows(_SHOWN_ROWS, worst=1))


def _excerpt(result: "Result") -> tuple["pandas.DataFrame", list[str]]:
    rows, table = _rows(result), result.to_pandas()
    left = len(result.names) - len(rows)
    rest = [] if result.has_quantiles else [without_quantiles(len(result.names))]
    rest += [f"... and {left:,} more: to_pandas() has all."] if left else []
    shown = [*table.columns[:_MOMENT_COLUMNS], *(f"q{percent(p)}" for p in result.listed)]
    return table.iloc[rows][shown], rest


def _headlines(result: "Result") -> list[str]:
    head = f"UBUBU result ({result.status}): worst ESS {result.estimates.worst_ess:,.0f}"
    return [head, *map(str, result.warnings)]
