"""The suite's table, from whichever cells are finished."""

import statistics
from typing import Any, NamedTuple

from benchmarks.markdown import print_table
from benchmarks.suite.posteriors import Summary, largest_z

Cell = dict[str, Any]
_WRONG = 6.0  # standard errors. A peer's form that is further off counts only if it has no other.
_HEADER = (
    "Posterior",
    "Whole process: ours",
    "Stan",
    "nutpie",
    "Ratio",
    "Sampling alone: ours",
    "Stan",
    "nutpie",
    "Ratio",
    "First answer, s: ours, Stan, nutpie",
    "z: ours, Stan, nutpie",
)


class Row(NamedTuple):
    name: str
    reference: Summary
    ours: Cell
    peers: list[list[Cell]]  # each one's forms

    def z(self, cell: Cell) -> float:
        return largest_z(cell["summary"], self.reference)

    def best(self, clock: str) -> list[Cell]:
        """Each peer's better form."""
        return [max(forms, key=lambda cell: (self.z(cell) < _WRONG, cell[clock])) for forms in self.peers]

    def ratio(self, clock: str) -> float:
        return self.ours[clock] / max(cell[clock] for cell in self.best(clock))

    def text(self) -> list[str]:
        warned = f" ({', '.join(self.ours['warnings'])})" if self.ours["warnings"] else ""
        rates = [
            _figure(rate)
            for clock in ("whole", "sampling")
            for rate in (*(cell[clock] for cell in (self.ours, *self.best(clock))), self.ratio(clock))
        ]
        cells = (self.ours, *self.best("whole"))
        first = ", ".join(_figure(cell["first"]) for cell in cells)
        return [self.name + warned, *rates, first, ", ".join(f"{self.z(cell):.1f}" for cell in cells)]


def print_rows(rows: list[Row]) -> None:
    print_table("Worst ESS per second; each ratio is to the better peer", _HEADER, map(Row.text, rows))
    for clock, title in (("whole", "Whole process"), ("sampling", "Sampling alone")) if rows else ():
        ratios = {row.name: row.ratio(clock) for row in rows}
        worst, mean = min(ratios, key=ratios.__getitem__), statistics.geometric_mean(ratios.values())
        print(f"\n{title}: geometric mean {_figure(mean)}; least {_figure(ratios[worst])}, on {worst}.")


def _figure(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:.2g}"
