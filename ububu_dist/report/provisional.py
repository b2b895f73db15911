"""Rough estimates from the warm-up's draws, shown in a terminal or a notebook until the run has its own."""

import math
import time
from collections.abc import Callable
from itertools import islice

import numpy as np

from ububu_dist.base.layout import Layout
from ububu_dist.job.options import DEFAULT_QUANTILES
from ububu_dist.report.cells import columns, figure, short_name
from ububu_dist.report.voice import Voice
from ububu_dist.ububu.multilevel.quantiles import percent

HEADING = "Provisional: from the warm-up's draws, with no error bars. The result will replace it."
_ROWS = 12
_DRAWS, _MOST_VALUES = (16, 512), 1 << 20
_EVERY_SECONDS = 1.0


def provisional(
    voice: Voice, layout: Layout, outputs: Callable[[np.ndarray], np.ndarray]
) -> Callable[[np.ndarray], None] | None:
    """Returns a function that takes warm-up draws, [draw, dimension], and shows their summary table.

    `outputs` maps draws to the reported quantities. Returns None if there is no terminal or notebook.
    """
    if not voice.watched:
        return None
    most, shown_at = int(np.clip(_MOST_VALUES // sum(block.size for block in layout), *_DRAWS)), -math.inf

    def show(draws: np.ndarray) -> None:
        nonlocal shown_at
        if time.monotonic() > shown_at + _EVERY_SECONDS:
            voice.show(table(layout, outputs(draws[:: math.ceil(len(draws) / most)])))
            shown_at = time.monotonic()

    return show


def table(layout: Layout, values: np.ndarray) -> str:
    """The mean, sd and quantiles of the first few entries of each array. `values` is [draw, quantity]."""
    rows, first = [("quantity", "mean", "sd", *(f"{percent(p)}%" for p in DEFAULT_QUANTILES))], 0
    for block in layout:
        for at, name in enumerate(islice(block.names(), max(_ROWS // len(layout), 1)), first):
            own = values[:, at]
            figures = own.mean(), own.std(), *np.quantile(own, DEFAULT_QUANTILES)
            rows.append((short_name(name), *(figure(value, own.std()) for value in figures)))
        first += block.size
    return f"{HEADING}\n{columns(rows[: 1 + _ROWS])}"
