"""L-BFGS from many starts at once, so that the density is evaluated in batches (Nocedal, 1980)."""

from typing import NamedTuple

import numpy as np

from ububu_dist.mcmc.hmc import Evaluate

_MEMORY = 10  # steps
_SUFFICIENT = 1e-4  # the share of the fall that the slope promises, which a step must give
_SHRINK, _GROW = 0.25, 4.0  # factors on a step: after it fails, and where the curvature is not positive
_FLAT = 1e-3  # nats. A descent has ended once its last `_PATIENCE` tries have lowered U by less than this.
_PATIENCE = 6


class Descents(NamedTuple):
    z: np.ndarray  # [starts, dimension]
    potential: np.ndarray  # infinite where the start was outside the support
    ended: np.ndarray  # whether each reached a local minimum in the time allowed

    def rows(self, chosen: slice | np.ndarray) -> "Descents":
        return Descents._make(field[chosen] for field in self)


@np.errstate(all="ignore")
def descend_rows(evaluate: Evaluate, z: np.ndarray, evaluations: int) -> Descents:
    """Lower the potential from each row of z, with at most this many evaluations each.

    The coordinates should be roughly whitened.
    """
    potential, gradient = map(np.array, evaluate(z := z.copy()))
    potential[~np.isfinite(potential + gradient.sum(axis=1))] = np.inf
    steps, changes = np.zeros((2, len(z), _MEMORY, z.shape[1]))
    # The first step is short, so that a descent stays in the basin where it starts.
    scale = np.minimum(1, 1 / np.linalg.norm(gradient, axis=1))
    length, falls = np.ones(len(z)), np.full((len(z), _PATIENCE), np.inf)
    going = np.flatnonzero(np.isfinite(potential))
    for tries in range(evaluations - 1):
        if not going.size:
            break
        used = going, slice(tries)
        step = -length[going, None] * _newton(gradient[going], steps[used], changes[used], scale[going])
        value, slope = evaluate(z[going] + step)
        promised = -np.sum(step * gradient[going], axis=1)
        fall = np.where(np.isfinite(slope.sum(axis=1)), potential[going] - value, np.nan)
        taken = fall >= _SUFFICIENT * promised
        change = slope - gradient[going]
        curvature = np.sum(step * change, axis=1)
        rows = going[convex := taken & (curvature > 0)]
        for memory, new in ((steps, step), (changes, change)):
            memory[rows] = np.concatenate([new[convex, None], memory[rows, :-1]], axis=1)
        scale[rows] = curvature[convex] / np.sum(change[convex] ** 2, axis=1)
        length[going] = np.where(convex, 1, length[going] * np.where(taken, _GROW, _SHRINK))
        # A failed step counts as the fall that it promised, which shrinks with it.
        falls[going] = np.column_stack([np.where(taken, fall, promised), falls[going, :-1]])
        rows = going[taken]
        z[rows], potential[rows], gradient[rows] = z[rows] + step[taken], value[taken], slope[taken]
        going = going[~(falls[going].sum(axis=1) < _FLAT)]
    return Descents(z, potential, falls.sum(axis=1) < _FLAT)


def _newton(gradient: np.ndarray, steps: np.ndarray, changes: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The inverse Hessian times the gradient, by the two-loop recursion. The latest step is first."""
    products = np.einsum("rmd,rmd->mr", steps, changes)
    inverse, shares, direction = np.where(products > 0, 1 / products, 0), [], gradient
    for at in range(len(inverse)):
        shares.append(inverse[at] * np.einsum("rd,rd->r", steps[:, at], direction))
        direction = direction - shares[at][:, None] * changes[:, at]
    direction = scale[:, None] * direction
    for at in reversed(range(len(inverse))):
        share = shares[at] - inverse[at] * np.einsum("rd,rd->r", changes[:, at], direction)
        direction = direction + share[:, None] * steps[:, at]
    return direction
