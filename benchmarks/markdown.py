"""Markdown tables for the benchmarks."""

from collections.abc import Iterable, Sequence


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints nothing if there are no rows."""
    if body := list(rows):
        lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *body))
        print(f"\n### {title}\n", *lines, sep="\n")
