"""The coordinates of a run."""

import pickle
from typing import Any, NamedTuple, cast, get_args

import jax
import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.job import Preconditioner
from ububu_dist.models.host import on_host
from ububu_dist.models.shipping import pickle_by_value
from ububu_dist.models.target import Target
from ububu_dist.models.user_code import blaming_user, call
from ububu_dist.whitening.basic import Dense, Diagonal, Whitening

_KINDS = get_args(Preconditioner)


class OnHost(NamedTuple):
    """A whitening in float64 on this process's CPU, from NumPy to NumPy."""

    whitening: Whitening

    def apply(self, z: np.ndarray) -> np.ndarray:
        with on_host():
            return np.asarray(self.whitening.apply(z))

    def transpose(self, gradient: np.ndarray) -> np.ndarray:
        with on_host():
            return np.asarray(self.whitening.transpose(gradient))

    def variances(self) -> np.ndarray:
        with on_host():
            return np.asarray(self.whitening.variances())


class Geometry(NamedTuple):
    """x = centre + A z. The centre is the mode, unless the pilot has moved it."""

    kind: Preconditioner
    centre: np.ndarray
    whitening: Whitening
    curvatures: tuple[float, float] = (1.0, 1.0)  # the extreme Hessian eigenvalues at the mode, in z

    def to_arrays(self) -> dict[str, np.ndarray]:
        leaves = {
            f"whitening_{n}": np.asarray(leaf) for n, leaf in enumerate(jax.tree.leaves(self.whitening))
        }
        kind = np.array([_KINDS.index(self.kind)])
        return {"kind": kind, "centre": self.centre, "curvatures": np.array(self.curvatures), **leaves}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], target: Target) -> "Geometry":
        kind = cast(Preconditioner, _KINDS[int(arrays["kind"][0])])
        # A run directory holds no code, so a structured whitening's class comes from the model.
        empty = Dense(0) if kind == "dense" else Diagonal(0)
        shell: Any = jax.tree.structure(
            model_whitening(target, arrays["centre"]) if kind == "structured" else empty
        )
        whitening = shell.unflatten(arrays[f"whitening_{n}"] for n in range(shell.num_leaves))
        least, most = arrays["curvatures"].tolist()
        return cls(kind, arrays["centre"], whitening, (least, most))

    def __reduce__(self) -> tuple:
        leaves, shell = jax.tree.flatten(self.whitening)
        return _unpickle, (self.kind, self.centre, pickle_by_value(shell), leaves, self.curvatures)


def _unpickle(
    kind: Preconditioner, centre: np.ndarray, shell: bytes, leaves: list, curvatures: tuple[float, float]
) -> Geometry:
    return Geometry(kind, centre, pickle.loads(shell).unflatten(leaves), curvatures)


def model_whitening(target: Target, x: np.ndarray) -> Whitening:
    """The whitening that the model itself builds at x."""
    assert target.model.whitening is not None
    with on_host(), blaming_user("whitening"):
        whitening = call(target.model.whitening, target.params(x), target.data(target.arrays))
        if not isinstance(whitening, Whitening) or jax.tree.leaves(whitening)[0] is whitening:
            raise InputError(
                "whitening must return a NamedTuple of arrays with the methods apply, transpose and "
                "variances."
            )
        return jax.tree.map(np.asarray, whitening)
