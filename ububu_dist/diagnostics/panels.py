"""Short pieces of a straight path, on which the change in U is compared with the integral of its slope."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from ububu_dist.density.interface import ROWS, LogDensity

_NODES = np.linspace(0, 1, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
_DOUBT = 0.75  # times width × bend. A kink's error in Boole's rule is at most a quarter of that.
_ROUNDINGS = 8  # a gap within this many rounding errors of U is ignored
FINEST = 1e-10  # the narrowest panel, in units of t, which are about sds


class Path:
    """The line origin + t·direction. `level` is a typical potential, with which its own is compared."""

    def __init__(self, density: LogDensity, origin: np.ndarray, direction: np.ndarray, level: float) -> None:
        self.density, self.origin, self.direction, self.level = density, origin, direction, level
        self._seen: dict[float, tuple[float, float]] = {}

    def point(self, t: float) -> np.ndarray:
        return self.origin + t * self.direction

    def at(self, t: float) -> tuple[float, float]:
        """U and its slope; both NaN outside the support."""
        if t not in self._seen:
            self.record(t, *self.density.evaluate(self.point(t)))
        return self._seen[t]

    def record(self, t: float, value: float, gradient: np.ndarray) -> None:
        slope = float(gradient @ self.direction)
        self._seen[t] = (value, slope) if math.isfinite(value + slope) else (np.nan, np.nan)

    def panels(self, length: float, count: int) -> list["Panel"]:
        return panels_of([self], length, count)[0]


def panels_of(paths: Sequence[Path], length: float, count: int) -> list[list["Panel"]]:
    """Cut each path, from t = 0 to `length`, into `count` panels. Their points are evaluated in batches."""
    lefts, width = [length * place / count for place in range(count)], length / count
    nodes = dict.fromkeys(t for left in lefts for t in left + width * _NODES)
    points = ((path, t) for path in paths for t in nodes)
    while batch := list(islice(points, ROWS)):
        found = paths[0].density.evaluate_many(np.array([path.point(t) for path, t in batch]))
        for (path, t), value, gradient in zip(batch, *found, strict=True):
            path.record(t, value, gradient)
    return [[Panel(path, left, width) for left in lefts] for path in paths]


class Panel:
    """The piece of a path from t = left to left + width, evaluated at five points for Boole's rule."""

    def __init__(self, path: Path, left: float, width: float) -> None:
        self.path, self.left, self.width = path, left, width
        self.potentials, self.slopes = np.array([path.at(t) for t in left + width * _NODES]).T
        self.gap = self._gap()
        # At a kink this is one to three times the change in slope. Elsewhere it falls 16-fold on halving.
        self.bend = float(np.nan_to_num(abs(_FOURTH_DIFFERENCE @ self.slopes)))

    @property
    def middle(self) -> np.ndarray:
        return self.path.point(self.left + self.width / 2)

    @property
    def walled(self) -> bool:
        """Whether a boundary of the support lies within the panel."""
        outside = np.isnan(self.potentials)
        return bool(outside.any() and not outside.all())

    def _gap(self) -> float:
        """The part of U's change that the gradient does not show, or 0 if rounding could explain it."""
        gap = self.potentials[-1] - self.potentials[0] - self.width * (_BOOLE @ self.slopes)
        single = np.array_equal(self.potentials, self.potentials.astype(np.float32))
        rounding = _ROUNDINGS * np.finfo(np.float32 if single else float).eps * np.abs(self.potentials).max()
        return float(gap) if abs(gap) > rounding else 0.0

    @property
    def doubt(self) -> float:
        """A gap below this may be the integral's own error."""
        return _DOUBT * self.width * self.bend

    @property
    def weight(self) -> float:
        """The panel's greatest density over the typical density, and at most 1."""
        least = np.where(np.isnan(self.potentials), np.inf, self.potentials).min()
        return float(np.exp(min(self.path.level - least, 0)))

    def halvings(self, key: Callable[["Panel"], float]) -> Iterator["Panel"]:
        """Bisect repeatedly, and yield each time the half with the greater `key`."""
        panel = self
        while (half := panel.width / 2) > FINEST:
            panel = max(
                Panel(self.path, panel.left, half), Panel(self.path, panel.left + half, half), key=key
            )
            yield panel
