"""Factorising a precision matrix that is sparse, except for a dense border and a few terms of rank two."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ububu_dist.transforms.sparse.elimination import Elimination


class Hessian(NamedTuple):
    """The Hessian of the field, in its order of elimination, and then of the border.

    The field's own block is `matrix` + Σ (b 1ᵀ + 1 bᵀ), where each 1 is a row of `summed` and b of `spread`.
    """

    matrix: sparse.csr_array
    summed: np.ndarray
    spread: np.ndarray
    border: np.ndarray  # [border, latent]: the border's whole rows

    def damped(self, by: float) -> "Hessian":
        """Add to each diagonal entry `by` times the sum of its size and the field's median size."""
        (size, _), diagonal = self.matrix.shape, np.abs(self.matrix.diagonal())
        added = by * (diagonal + np.median(diagonal))
        on_diagonal = np.eye(len(self.border), size + len(self.border), size)
        own = on_diagonal * by * (np.abs(self.border) + np.median(diagonal))
        return self._replace(matrix=self.matrix + sparse.diags_array(added), border=self.border + own)


class Coefficients(NamedTuple):
    """The arrays that turn standard normals into a draw of the latent parameters. `Field` applies them."""

    log_sd: np.ndarray  # of each coordinate, given the later ones
    weights: np.ndarray  # the regression of each coordinate in a round on its later neighbours
    dense: np.ndarray  # maps innovations to the dense block: upper triangular, with a unit diagonal
    sums: np.ndarray  # [sums, 2, field]: the regression on each sum, before and after adding its Hessian term
    log_shrinking: np.ndarray  # [sums]: the change in each sum's log sd from that term
    border: np.ndarray  # [border, latent]: the regression on each of the border's innovations


class Factor:
    def __init__(self, hessian: Hessian, elimination: Elimination) -> None:
        """Raises `LinAlgError` unless `hessian` is positive definite."""
        self._cut, size = elimination.sparse_size, hessian.matrix.shape[0]
        pivots, weights, rest = self._eliminate(hessian.matrix, elimination)
        self._root = _inverse_root(rest)
        self._updates: list[tuple[np.ndarray, np.ndarray]] = []
        sums = [self._add_sum(*pair) for pair in zip(hessian.summed, hessian.spread, strict=True)]
        joins, own = np.split(hessian.border, [size], axis=1)
        regression = -self._solve_field(joins.T)
        root = _inverse_root(own + joins @ regression)
        self._border = np.vstack([regression @ root, root])
        sds = np.concatenate([pivots**-0.5, self._root.diagonal(), root.diagonal()])
        self.coefficients = Coefficients(
            np.log(sds),
            weights,
            self._root / self._root.diagonal(),
            np.reshape([pair for pair, _ in sums], (-1, 2, size)),
            np.array([shrinking for _, shrinking in sums]),
            (self._border / root.diagonal()).T,
        )
        self.log_volume = float(np.log(sds).sum() + self.coefficients.log_shrinking.sum())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        size = len(vector) - self._border.shape[1]
        found = self._border @ (vector @ self._border)
        found[:size] += self._solve_field(vector[:size])
        return found

    def _eliminate(self, matrix: sparse.csr_array, elimination: Elimination) -> tuple[np.ndarray, ...]:
        """The rounds' pivots and weights, and the Schur complement that they leave.

        SuperLU is slow on a dense block, so it is given the identity in place of the last columns.
        """
        cut, size = self._cut, matrix.shape[0]
        columns = sparse.hstack([matrix[:cut].T, sparse.eye_array(size, size - cut, k=-cut)], format="csc")
        try:
            self._lu = lu = splu(
                columns, "NATURAL", 0, relax=1, options={"SymmetricMode": True, "Equil": False}
            )
        except RuntimeError:
            raise np.linalg.LinAlgError("singular") from None
        place = lu.perm_c
        pivots = lu.U.diagonal()[place[:cut]]
        if not (np.array_equal(lu.perm_r, place) and pivots.min(initial=1) > 0):
            raise np.linalg.LinAlgError("not positive definite")
        lower = sparse.csr_array(lu.L)
        joins = lower[place[cut:]][:, place[:cut]]
        rest = matrix[cut:, cut:].toarray() - (joins * pivots @ joins.T).toarray()
        later, earlier = place[elimination.later], place[elimination.earlier]
        return pivots, -lower[later, earlier] if later.size else np.zeros(0), rest

    def _solve_field(self, columns: np.ndarray) -> np.ndarray:
        if not columns.size:
            return columns
        found = columns.copy()
        found[self._cut :] = self._root @ (self._root.T @ self._lu.solve(columns)[self._cut :])
        found = self._lu.solve(found, "T")
        for solved, middle in self._updates:
            found -= solved @ (middle @ (solved.T @ columns))
        return found

    def _add_sum(self, ones: np.ndarray, spread: np.ndarray) -> tuple[list[np.ndarray], float]:
        """Add one sum's term, by Woodbury's identity. The field's covariance given the sum is unchanged."""
        pair = np.column_stack([ones, spread])
        solved = self._solve_field(pair)
        self._updates.append((solved, np.linalg.inv(pair.T @ solved + [[0, 1], [1, 0]])))
        before, after = solved[:, 0], self._solve_field(ones)
        if not ones @ after > 0:
            raise np.linalg.LinAlgError("not positive definite")
        return [each / (ones @ each) for each in (before, after)], np.log(ones @ after / (ones @ before)) / 2


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The upper triangular R for which R Rᵀ is the inverse."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("not finite")
    return linalg.lapack.dtrtri(linalg.cholesky(matrix))[0] if matrix.size else matrix
