"""The coordinates of a run."""

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, cast, get_args

import jax
import numpy as np

from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.shipping import pickle_by_value
from ububu_dist.density.traced.target import Target
from ububu_dist.density.user_code import blaming_user, call
from ububu_dist.errors import InputError
from ububu_dist.job.options import MAX_DENSE_DIMENSION, Preconditioner
from ububu_dist.transforms.hierarchical.layers import Transport
from ububu_dist.transforms.linear.basic import Corner, Dense, Diagonal, LowRank, Whitening
from ububu_dist.transforms.pullback import Transported, priors_seen
from ububu_dist.transforms.sparse.field import Field
from ububu_dist.transforms.tails import Tails

_KINDS = get_args(Preconditioner)


class OnHost(NamedTuple):
    """A whitening in float64 on this process's CPU, from NumPy to NumPy. It takes one vector, or rows."""

    whitening: Whitening

    def apply(self, z: np.ndarray) -> np.ndarray:
        return self._by_row(self.whitening.apply, z)

    def transpose(self, gradient: np.ndarray) -> np.ndarray:
        return self._by_row(self.whitening.transpose, gradient)

    def variances(self) -> np.ndarray:
        with on_host():
            return np.asarray(self.whitening.variances())

    def log_determinant(self, dimension: int) -> float:
        if own := getattr(self.whitening, "log_determinant", None):
            return float(own())
        if dimension > MAX_DENSE_DIMENSION:
            raise InputError("The evidence needs the whitening's log |det A|. Add a method log_determinant.")
        with on_host():
            return float(np.linalg.slogdet(jax.vmap(self.whitening.apply)(np.eye(dimension)))[1])

    def _by_row(self, function: Callable[[Any], Any], rows: np.ndarray) -> np.ndarray:
        if type(self.whitening) in (Diagonal, Dense, LowRank):  # they take rows, and need no JAX
            return function(rows)
        with on_host():  # as one loop, since a whitening's own loops are compiled again at each call
            return np.array(function(rows) if rows.ndim == 1 else jax.lax.map(function, rows))


class Geometry(NamedTuple):
    """Chains run in z, where w = centre + A z and x = T(w).

    Without a transport T, w is x.
    """

    kind: Preconditioner
    centre: np.ndarray
    whitening: Whitening
    curvatures: tuple[float, float] = (1.0, 1.0)  # in z, along the widest and the narrowest direction
    transport: Transport | None = None
    priors_seen: np.ndarray | None = None  # what the transport read from the model
    tails: Tails | None = None  # a T that needs no fitting, in place of a transport
    starts: np.ndarray | None = None  # rows of z. Without any, chains start at the centre.
    field: Field | None = None  # likewise in place of a transport: the sparse map

    def starts_of(self, keys: np.ndarray) -> np.ndarray | None:
        """A chain's start goes by its key alone, so every level starts from the same law."""
        return None if self.starts is None else self.starts[keys[:, 0] % len(self.starts)]

    def view(self, target: Target) -> Target:
        """The target as a function of w."""
        transport = self.transport or self.tails or self.field
        return target if transport is None else Transported(target, transport)

    def log_volume(self) -> float:
        """The part of log |det ∂x/∂z| that the potential in z leaves out, since it is constant."""
        own = self.transport or self.field
        return OnHost(self.whitening).log_determinant(len(self.centre)) + (own.log_volume if own else 0)

    def to_arrays(self) -> dict[str, np.ndarray]:
        leaves = {
            f"whitening_{n}": np.asarray(leaf) for n, leaf in enumerate(jax.tree.leaves(self.whitening))
        }
        kind = np.array([_KINDS.index(self.kind)])
        arrays = {"kind": kind, "centre": self.centre, "curvatures": np.array(self.curvatures), **leaves}
        if self.transport is not None:
            arrays |= self.transport.to_arrays() | {"priors_seen": np.asarray(self.priors_seen)}
        if self.starts is not None:
            arrays["starts"] = self.starts
        own = self.tails or self.field
        return arrays | (own.to_arrays() if own else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], target: Target) -> "Geometry":
        kind = cast(Preconditioner, _KINDS[int(arrays["kind"][0])])
        # A run directory holds no code, so a structured whitening's class comes from the model.
        single = (Diagonal, Dense)[arrays["whitening_0"].ndim == 2](0)
        empty = [single, Corner(0, 0), LowRank(0, 0, 0)][
            ("whitening_1" in arrays) + ("whitening_2" in arrays)
        ]
        shell: Any = jax.tree.structure(
            model_whitening(target, arrays["centre"]) if kind == "structured" else empty
        )
        whitening = shell.unflatten(arrays[f"whitening_{n}"] for n in range(shell.num_leaves))
        least, most = arrays["curvatures"].tolist()
        transport, seen = Transport.from_arrays(arrays), arrays.get("priors_seen")
        # Tasks that ran through two different maps would not add up to an unbiased sum.
        if transport is not None and not np.allclose(
            priors_seen(target, transport), arrays["priors_seen"], 1e-9, 0
        ):
            raise InputError(
                "The model's priors are not those that this run was set up with. Restore them, or choose a "
                "new directory."
            )
        tails, starts, field = Tails.from_arrays(arrays), arrays.get("starts"), Field.from_arrays(arrays)
        return cls(kind, arrays["centre"], whitening, (least, most), transport, seen, tails, starts, field)

    def __reduce__(self) -> tuple:
        leaves, shell = jax.tree.flatten(self.whitening)
        return _unpickle, (pickle_by_value(shell), leaves, self._asdict() | {"whitening": None})


def _unpickle(shell: bytes, leaves: list, fields: dict[str, Any]) -> Geometry:
    return Geometry(**fields | {"whitening": pickle.loads(shell).unflatten(leaves)})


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
