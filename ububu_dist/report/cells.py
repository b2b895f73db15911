"""Names, numbers and durations as short text, and text in aligned columns."""

import math
from collections.abc import Sequence

from rich.cells import cell_len

from ububu_dist.base.text import printable

GAP = "  "
_NAME_WIDTH = 40


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]
        lines.append(GAP.join(cells).rstrip())
    return "\n".join(lines)


def short_name(name: str, width: int = _NAME_WIDTH) -> str:
    name = printable(name).replace("\n", "\\n").replace("\t", "\\t")
    return name if len(name) <= width else f"{name[: width - 13]}...{name[-10:]}"


def figure(value: float, error: float = math.nan) -> str:
    """Format `value`, rounded at the second significant digit of its `error`, or to five digits with none."""
    if not math.isfinite(value):
        return "-"
    digits = 5
    if value and 0 < error < math.inf:
        digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 2), 10)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def count(value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if value < 1e10 else f"{value:.1e}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"
