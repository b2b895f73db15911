"""Finding the coefficients that the data does not identify: redundant columns, and separation."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, optimize

from ububu_dist.data.response import ResponseKind
from ububu_dist.data.table import listed

_MOST_PRODUCTS = 2e10  # rows × columns², about a second's work. A larger table's rank is not found.
_DEPENDENT = 1e-12  # a smaller eigenvalue of the correlation matrix counts as zero
_MOST_COLUMNS = 60  # columns × classes, up to which we look for separation by several columns together
_ROWS_AT_ONCE, _ROUNDS = 300, 12  # each linear program adds the rows that the last one got most wrong
_SLACK = 1e-6  # in sds, or as a share of the largest weight


def identification_notes(
    features: np.ndarray, response: np.ndarray, kind: ResponseKind, names: Sequence[str]
) -> Iterator[str]:
    """Yield a note for each problem found. `features` is [rows, columns], without an intercept."""

    def named(marked: np.ndarray) -> str:
        return listed([names[at] for at in np.flatnonzero(marked).tolist()])

    varies = np.ptp(features, axis=0) > 0
    if not varies.all():
        yield f"there is no variation in {named(~varies)}, so only the prior decides those coefficients."
    redundant, separating = np.zeros((2, len(varies)), bool)
    varying = features if varies.all() else features[:, varies]
    if len(features) <= varies.sum():
        yield "there are more coefficients than rows, so only the prior decides some combinations of them."
        return
    redundant[varies] = _redundant(varying)
    if redundant.any():
        yield (
            f"the columns {named(redundant)} are redundant: one follows from the others, so only the prior "
            "decides how they share their effect. Leave one out."
        )
    sides = _sides(response, kind)
    if any((each == each[0]).all() and each[0] for each in sides):
        yield "the response never varies, so only the prior keeps the intercept finite. Check `response`."
        return
    separating[varies] = _separating(varying, sides)
    if separating.any():
        yield (
            f"separation: by {named(separating)}, some responses can be told without error, so only the "
            "prior keeps those coefficients finite. Their size depends on prior_variance."
        )


def _standardised(features: np.ndarray) -> np.ndarray:
    return (features - features.mean(axis=0)) / features.std(axis=0)


def _redundant(features: np.ndarray) -> np.ndarray:
    rows, columns = features.shape
    if not 0 < rows * columns**2 <= _MOST_PRODUCTS:
        return np.zeros(columns, bool)
    standard = _standardised(features)
    values, vectors = linalg.eigh(standard.T @ standard / rows)
    return (np.abs(vectors[:, values < _DEPENDENT]) > _SLACK**0.5).any(axis=1)


def _sides(response: np.ndarray, kind: ResponseKind) -> list[np.ndarray]:
    """For each row, 1 or -1 if its likelihood keeps rising as its predictor goes to +∞ or -∞; else 0."""
    if kind == "class":
        return [np.where(response == each, 1, -1) for each in np.unique(response)]
    return [] if kind == "real" else [np.where(response > 0, int(kind == "binary"), -1)]


def _separating(features: np.ndarray, sides: list[np.ndarray]) -> np.ndarray:
    found = np.zeros(features.shape[1], bool)
    for side in sides:
        for low, high in ((side <= 0, side >= 0), (side >= 0, side <= 0)):
            # Selecting the rows would copy the table, which may be most of the memory.
            top = features.max(axis=0, where=low[:, None], initial=-np.inf)
            found |= top <= features.min(axis=0, where=high[:, None], initial=np.inf)
    if not found.any() and 0 < len(found) * len(sides) <= _MOST_COLUMNS:
        design = np.column_stack([_standardised(features), np.ones(len(features))])
        for side in sides:
            found |= _separating_together(design, side)[:-1]
    return found


def _separating_together(design: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The columns in the direction of least L1 norm along which some likelihoods rise and none falls."""
    held = np.arange(len(design))[:: len(design) // _ROWS_AT_ONCE + 1]
    both_ways = np.hstack([design, -design])
    for _ in range(_ROUNDS if side.any() else 0):
        own, signed = side[held], side[held, None] * both_ways[held]
        program = optimize.linprog(
            np.ones(both_ways.shape[1]),
            A_ub=-np.vstack([signed[own != 0], side @ both_ways / len(design)]),
            b_ub=np.append(np.zeros(np.count_nonzero(own)), -1),
            A_eq=both_ways[held][own == 0],
            b_eq=np.zeros(np.count_nonzero(own == 0)),
        )
        if not program.success:
            break
        predictor = both_ways @ program.x
        wrong = np.where(side == 0, np.abs(predictor), -side * predictor)
        if wrong.max() <= _SLACK:
            weights = program.x.reshape(2, -1).sum(axis=0)
            return weights > _SLACK * weights.max()
        held = np.union1d(held, np.argsort(-wrong)[:_ROWS_AT_ONCE])
    return np.zeros(design.shape[1], bool)
