"""Recognises modes that only relabel a mixture's components or flip a factor's sign, and counts them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ububu_dist.base.layout import name_some, unflatten
from ububu_dist.density.interface import LogDensity
from ububu_dist.modes.optimum import Optimum

_NEWTON_STEPS = 4
_TIE = 20  # values that are within this many tolerances do not decide which copy is reported
_SAME = 2e-3  # in posterior sds for a value, and in nats for a height
# Copies that are closer than this many sds overlap, so that no labelling is distinct. They are all kept.
_SEPARATE = 8.0
_MOST_COPIES = 50_000  # that are counted: the labellings of eight components


class Labelling(NamedTuple):
    """One mode, and its copies.

    Attributes:
        kept: The copy that is reported. Its components are in rising order of their first parameter, or
            its first parameter that changes sign is positive.
        others: The other copies that were found.
        copies: The number of copies, found or not, and `kept` among them. None if they are too many to count.
        names: Of the quantities that differ between copies.
    """

    kept: Optimum
    others: list[Optimum]
    copies: int | None = 1
    names: str = ""


def labellings(density: LogDensity, optima: list[Optimum], draws: np.ndarray) -> list[Labelling]:
    """Group the optima. One with the same outputs as another, as when an angle grows by 2π, is dropped."""
    points = np.array([_polished(density, each) for each in optima])
    heights, outputs = density.evaluate_rows(points)[0], density.outputs(points)
    tolerance = _SAME * density.outputs(draws[:32]).std(axis=0) + 1e-9 * np.abs(outputs).max(axis=0)
    places = unflatten(density.layout, np.arange(density.output_count))
    named = [places[block.name].ravel() for block in density.parameters if block.name in places]
    # A plain density has no components or factors, so its symmetric modes are all part of the answer.
    own = np.concatenate(named) if named and density.model.start_from is not None else np.zeros(0, int)
    found, left = list[Labelling](), list(range(len(optima)))
    while left:
        first = left[0]
        level = [at for at in left if abs(heights[at] - heights[first]) < _SAME]
        repeats = [at for at in level[1:] if (np.abs(outputs[at] - outputs[first]) <= tolerance).all()]
        moves = {
            at: move
            for at in level[1:]
            if at not in repeats
            and (move := _relabelling(outputs[first, own], outputs[at, own], tolerance[own])) is not None
        }
        is_labelled = bool(found and found[0].others)  # the greatest mode decides for all
        if not is_labelled and any(optima[first].distance(points[at]) < _SEPARATE for at in moves):
            moves = {}
        coarse = np.round(outputs[:, own] / (1e-300 + _TIE * tolerance[own]))
        only_signs = all((np.abs(move) == np.arange(1, len(own) + 1)).all() for move in moves.values())
        kept, *others = sorted([first, *moves], key=lambda at: coarse[at].tolist(), reverse=only_signs)
        left = [at for at in left if at not in (first, *moves, *repeats)]
        if not moves:
            found.append(Labelling(optima[first], []))
            continue
        changed = own[np.any([move != np.arange(1, len(own) + 1) for move in moves.values()], axis=0)]
        count = _group_size(list(moves.values()))
        found.append(
            Labelling(optima[kept], [optima[at] for at in others], count, name_some(density.layout, changed))
        )
    return found


def _polished(density: LogDensity, optimum: Optimum) -> np.ndarray:
    x, (value, gradient) = optimum.x, density.evaluate(optimum.x)
    for _ in range(_NEWTON_STEPS):
        trial = x - optimum.factor @ (gradient @ optimum.factor)
        if not (found := density.evaluate(trial))[0] < value:
            break
        x, (value, gradient) = trial, found
    return x


def _relabelling(before: np.ndarray, after: np.ndarray, tolerance: np.ndarray) -> np.ndarray | None:
    """For each entry of `after`, ± the position (from 1) of the entry of `before` that it equals; or None.

    A minus sign means that the value v has become -v, or 1 - v as the weight of one of two components does.
    At least two entries must change. One alone is a parameter with two values, and not a label or a factor.
    """
    sources, signs = np.arange(len(before)), np.ones(len(before), int)
    moved = np.flatnonzero(~(np.abs(after - before) <= tolerance))
    new, old, within = after[moved, None], before[moved], tolerance[moved, None]
    complement = np.where((old > 0) & (old < 1), 1 - old, np.nan)
    gaps = np.abs(new - np.array([old, -old, complement])[:, None]) / (within + 1e-300)
    costs = np.where(gaps <= 1, gaps, np.inf)
    costs[2] += 1e-6  # the two entries of a simplex fit as an exchange too, which is preferred
    try:
        rows, columns = linear_sum_assignment(costs.min(axis=0))
    except ValueError:  # no assignment fits
        return None
    sources[moved], signs[moved] = moved[columns], np.where(costs.argmin(axis=0)[rows, columns], -1, 1)
    move = signs * (sources + 1)
    return move if np.sum(move != np.arange(1, len(move) + 1)) > 1 else None


def _group_size(moves: list[np.ndarray]) -> int | None:
    """The number of signed permutations that can be made by repeating these, or None if it is too great."""
    identity = np.arange(1, len(moves[0]) + 1)
    seen, generators = {identity.tobytes(): identity}, list[np.ndarray]()
    for move in moves:
        if move.tobytes() in seen:
            continue
        generators.append(move)
        waiting = list(seen.values())
        while waiting:
            last = waiting.pop()
            for each in generators:
                if (product := np.sign(each) * last[np.abs(each) - 1]).tobytes() not in seen:
                    seen[product.tobytes()] = product
                    waiting.append(product)
            if len(seen) > _MOST_COPIES:
                return None
    return len(seen)
