"""`Transform`: a nonlinear change of variables. `linear/basic.py` has the interface of the linear ones."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

Priors = Callable[[Any], tuple[Any, Any]]  # from a point x to the location and scale of each entry's prior


class Traits(NamedTuple):
    """All that code outside this folder may know about a transform. The defaults describe a linear map."""

    step_seconds: float = 0.0  # what it adds to one chain's step, beyond its counted operations
    in_numpy: bool = True  # it can be applied without JAX, and is then an `Elementwise` transform
    needs_float64: bool = False  # deep in a funnel, a group differs from its mean only in the last digits
    shortens_tails: bool = False  # it lets chains cross tails that fall as a power
    gathers: bool = False  # most of its time goes on gathers, which gain little from a wide batch
    linearised: bool = False  # it is a `Linearised` transform
    # The outputs are nonlinear in the first `leading` coordinates, and most of all in the first `drivers`.
    leading: int = 0
    drivers: int = 0


class Transform(Protocol):
    """A smooth bijection x = T(w) onto the model's unconstrained parameters, as a NamedTuple of arrays."""

    @property
    def traits(self) -> Traits:
        """Its cost, and what it needs and offers."""

    @property
    def log_volume(self) -> float:
        """The constant part of log |det ∂x/∂w|, which `forward` leaves out."""

    def forward(self, w: Any, priors: Priors) -> tuple[Any, Any]:
        """Apply the transform to one point. JAX can trace and differentiate this.

        Args:
            w: [dimension].
            priors: The model's own, for a transform that is built on them.

        Returns:
            x, [dimension]; and log |det ∂x/∂w| less `log_volume`.
        """

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Returns its arrays by name, for the run directory. The names share a prefix that marks its kind."""


class Elementwise(Transform, Protocol):
    """A transform in which each entry of x depends only on the same entry of w."""

    def changed(self) -> tuple[np.ndarray, "Elementwise"]:
        """Returns the places of the entries that it changes, and the same transform of those alone."""

    def with_slopes(self, w: Any) -> tuple[Any, Any, Any]:
        """Takes [..., dimension]. Returns x, and the first and second derivatives of each entry."""


class Linearised(Transform, Protocol):
    """A transform with too many coordinates for a dense Jacobian. It applies its own Jacobian at w = 0."""

    def linearised(self, w: Any) -> tuple[Any, Any]:
        """Takes a direction, [dimension]. Returns T(0), and the derivative of T at 0 along that direction."""

    def marginals(self, whitening: Any) -> tuple[np.ndarray, np.ndarray]:
        """Returns T(0), and the variance of each entry of x if T were linear and w had this whitening."""

    def blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Returns groups of indices into x, each with a 0/1 row for every sum that the model constrains."""


def named_arrays(record: tuple, prefix: str) -> dict[str, np.ndarray]:
    """Name each array in nested tuples by `prefix` and its path, as in "transport_layers.0.origin"."""
    arrays: dict[str, np.ndarray] = {}
    for field, part in zip(getattr(record, "_fields", range(len(record))), record, strict=True):
        name = f"{prefix}{field}"
        arrays |= named_arrays(part, f"{name}.") if isinstance(part, tuple) else {name: np.asarray(part)}
    return arrays


def read_record(cls: Any, arrays: dict[str, np.ndarray], prefix: str, **nested: tuple) -> Any:
    """Undo `named_arrays` for the NamedTuple `cls`, given its fields that are themselves tuples."""
    return cls(*(nested[field] if field in nested else arrays[prefix + field] for field in cls._fields))
