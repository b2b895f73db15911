"""Formats a result for a Python prompt and for a notebook."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from ububu_dist.base.text import printable
from ububu_dist.job.options import Settings

if TYPE_CHECKING:
    import pandas

SHOWN_ROWS = 20
MOMENT_COLUMNS = 6


def how_to_ask(settings: Settings) -> list[str]:
    """A line on how to get more precision, unless the job already sets `target_ess` or `minutes`."""
    if settings.target_ess or settings.minutes:
        return []
    return ["For more precision, set minutes, or target_ess, which is for means and sds and not quantiles."]


class Excerpt(NamedTuple):
    above: list[str]
    table: "pandas.DataFrame"
    below: list[str]

    def as_text(self) -> str:
        text = self.table.rename(index=printable).to_string(float_format="{:.5g}".format)
        return printable("\n".join([*self.above, text, *self.below]))

    def as_html(self, drawings: Mapping[str, list[str]]) -> str:
        """`drawings` are further columns, already in HTML."""
        above, below = (
            "".join(f"<p>{escape(line)}</p>" for line in part) for part in (self.above, self.below)
        )
        table = self.table.assign(**drawings).rename(index=escape)
        return above + table.to_html(float_format="{:.5g}".format, escape=False) + below
