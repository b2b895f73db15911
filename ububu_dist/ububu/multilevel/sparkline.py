"""A marginal distribution as a small picture, for a notebook's table. It needs no plotting library."""

import base64

import numpy as np

from ububu_dist.ububu.multilevel.distribution import Marginal

_WIDTH, _HEIGHT, _BAR = 120, 24, 3
_COLOUR = "#3b7dbf"  # shows on light and dark themes


def sparkline(marginal: Marginal, interval: tuple[float, float]) -> str:
    """An <img> of the distribution with a bar below it for the `interval`."""
    span = marginal.span
    if not span[1] > span[0]:
        return ""
    base = _HEIGHT - 2 * _BAR

    def across(values: np.ndarray | tuple[float, float]) -> np.ndarray:
        return _BAR + (np.asarray(values) - span[0]) / (span[1] - span[0]) * (_WIDTH - 2 * _BAR)

    def up(heights: np.ndarray) -> np.ndarray:
        return base - (base - 1) * heights / max(heights.max(initial=0), 1e-300)

    shapes = []
    if len(places := across(marginal.places)):
        corners = [(places[0], base), *zip(places, up(marginal.density), strict=True), (places[-1], base)]
        shapes.append(f'<polygon opacity=".6" points="{" ".join(f"{x:.1f},{y:.1f}" for x, y in corners)}"/>')
    for x, y in zip(across(marginal.atoms), up(marginal.masses), strict=True):
        shapes.append(f'<rect x="{x - _BAR / 2:.1f}" y="{y:.1f}" width="{_BAR}" height="{base - y:.1f}"/>')
    low, high = across(interval)
    if high > low:
        shapes.append(f'<rect x="{low:.1f}" y="{base + 2}" width="{high - low:.1f}" height="{_BAR}"/>')
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}" fill="{_COLOUR}">'
    source = base64.b64encode(f"{opening}{''.join(shapes)}</svg>".encode()).decode()
    return f'<img alt="marginal" style="max-width:none" src="data:image/svg+xml;base64,{source}">'
