"""A result as a short table, whatever its dimension."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from rich.cells import cell_len

if TYPE_CHECKING:
    from ububu_dist.multilevel.result import Result

_ROWS = 12
_NAME_WIDTH = 40
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Aligned text: the first column to the left, the others to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def short_name(name: str) -> str:
    name = printable(name).replace("\n", "\\n").replace("\t", "\\t")
    return name if len(name) <= _NAME_WIDTH else f"{name[: _NAME_WIDTH - 13]}...{name[-10:]}"


def figure(value: float, error: float = math.nan) -> str:
    """A value, to the second digit of its error."""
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


def render(result: "Result", every_row: bool = False) -> str:
    settings, seconds = result.plan.settings, result.seconds
    lines = [
        f"{result.status.capitalize()}: {result.tasks_done:,} of {len(result.plan.tasks):,} tasks, "
        f"{result.reduction.replicates:,} of {settings.replicates:,} replicates, "
        f"in {duration(seconds.total)} ({duration(seconds.sampling)} sampling)."
    ]
    if not result.reduction.replicates:
        return f"{lines[0]}\nNo replicate is complete, so there is no estimate yet."
    found, total = result.estimates, len(result.names)
    shown = range(total) if every_row else _selection(result)
    table = [("quantity", "mean", "mcse", "sd", "sd mcse", "ESS")]
    for at in shown:
        mean, sd = figure(found.mean[at], found.mcse[at]), figure(found.sd[at], found.sd_mcse[at])
        errors = [figure(error[at], error[at]) for error in (found.mcse, found.sd_mcse)]
        table.append((short_name(result.names[at]), mean, errors[0], sd, errors[1], count(found.ess[at])))
    lines += ["", columns(table)]
    if len(shown) < total:
        lines.append(f"... and {total - len(shown):,} more: `ububu summary` lists all with --all or --csv.")
    lines += [
        "",
        f"Worst ESS over means and sds: {count(found.worst_ess)}, "
        f"from {count(result.gradient_evaluations)} gradients.",
    ]
    shares = [(term["name"], term["variance_share"]) for term in result.terms()]
    if all(share is not None for _, share in shares):
        lines.append("Variance by term: " + ", ".join(f"{name}: {share:.0%}" for name, share in shares))
    return "\n".join(lines)


def _selection(result: "Result") -> Sequence[int]:
    """The worst quantity, then the first few of every named array."""
    rank = np.concatenate([np.arange(block.size) for block in result.layout])
    ess = np.fmin(result.estimates.ess, result.estimates.sd_ess)
    rank[np.argmin(np.nan_to_num(ess, nan=np.inf))] = -1
    return sorted(np.argsort(rank, kind="stable")[:_ROWS].tolist())
