"""Where to start descents, so that they may end in a mode that is not yet known.

Far from two modes, the one that is wider in that direction draws the descent. So a new mode is easiest to
reach along the directions in which all the known ones are narrow.
"""

from collections.abc import Sequence

import numpy as np

from ububu_dist.base.devices import CPU
from ububu_dist.modes.optimum import Optimum

_NEAREST = 6.0  # in sds from a mode: the nearest start
_ARRIVED = 3.0  # in sds. So near a mode, a descent's gradient is too small to point anywhere.
# `where_narrow` turns an offset once for each so many sds of its length, and at most so often. In 50
# dimensions, a turned offset is 20 to 100 times as likely to lead to a new, narrow mode. Short offsets stay
# random, because a mode that is narrower in every direction shows only close by, on any side.
_SDS_PER_TURN, _MOST_TURNS = 20.0, 12
_SAME_VALUE = 0.1  # in sds, which allows for descents that stop a little short
_FOCUS = 8  # a turn weighs each mode by the inverse of its squared distance, to this power


def anywhere(mode: Optimum, count: int, farthest: float, random: np.random.Generator) -> np.ndarray:
    """Points about a mode, in any direction. Each coordinate lies up to about `farthest` sds from it."""
    ways = random.standard_normal((count, len(mode.x))) @ mode.factor.T / len(mode.x) ** 0.25
    return mode.x + _distances(count, farthest, random) * ways


def where_narrow(
    modes: Sequence[Optimum], count: int, farthest: float, random: np.random.Generator
) -> np.ndarray:
    """Points that lie many sds from every mode, for the length of their offset from one of them.

    Each offset starts in a random direction, and is turned up the slope of the mode that is fewest sds away.
    """
    centres, whiteners = np.array([each.x for each in modes]), np.array([each.whitener for each in modes])
    origins, distances = random.integers(len(modes), size=count), _distances(count, farthest, random)
    ways, x = _unit(random.standard_normal((count, centres.shape[1]))), np.empty((count, centres.shape[1]))
    for turns in range(min(_MOST_TURNS, int(farthest / _SDS_PER_TURN)) + 1):
        going = np.flatnonzero(distances > turns * _SDS_PER_TURN)
        z = ways[going] @ whiteners.mT
        lengths = distances[going] / np.linalg.norm(z[origins[going], np.arange(len(going))], axis=1)[:, None]
        x[going] = centres[origins[going]] + lengths * ways[going]
        z = (x[going] - centres[:, None]) @ whiteners.mT
        squares = (z**2).sum(axis=2, keepdims=True)
        slope = ((squares.min(axis=0) / squares) ** _FOCUS * z @ whiteners).sum(axis=0)
        ways[going] = _unit(ways[going] + _unit(slope))
    return x


def relabelled(x: np.ndarray, mode: Optimum, copy: Optimum) -> np.ndarray:
    """The rows of x, with the exchanges and changes of sign that turn `mode` into `copy`.

    A coordinate that fits none, as one of a simplex, is given the copy's value.
    """
    gaps = np.abs(np.abs(copy.x)[:, None] - np.abs(mode.x))
    sources = gaps.argmin(axis=1)
    fits = gaps.min(axis=1) < _SAME_VALUE * np.linalg.norm(copy.factor, axis=1)
    return np.where(fits, np.sign(copy.x * mode.x[sources]) * x[:, sources], copy.x)


def seconds(modes: Sequence[Optimum], count: int) -> float:
    """The counted time of `where_narrow`."""
    return 2 * _MOST_TURNS * count * sum(each.whitener.size for each in modes) / CPU.double_rate


@np.errstate(all="ignore")
def explained(modes: Sequence[Optimum], x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """For each row, the greatest cosine between the fall of U and the way to a known mode; or 1 at one."""
    cosines = []
    for each in modes:
        z, slope = (x - each.x) @ each.whitener.T, gradient @ each.factor
        has_arrived = np.linalg.norm(z, axis=1) < _ARRIVED
        cosines.append(np.where(has_arrived, 1, (_unit(z) * _unit(slope)).sum(axis=1)))
    return np.nan_to_num(np.max(cosines, axis=0), nan=1)


def _distances(count: int, farthest: float, random: np.random.Generator) -> np.ndarray:
    return np.exp(random.uniform(np.log(_NEAREST), np.log(farthest), (count, 1)))


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
