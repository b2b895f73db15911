"""`Geometry`: the coordinates that a run's chains move in. Only a transform that needs JAX imports it."""

import pickle
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast, get_args

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import InputError
from ububu_dist.job.options import Preconditioner
from ububu_dist.mcmc.hmc import Evaluate
from ububu_dist.transforms.elementwise import ElementwiseView
from ububu_dist.transforms.interface import Elementwise, Traits, Transform
from ububu_dist.transforms.linear.basic import BUILT_IN, Corner, Dense, Diagonal, LowRank, Whitening
from ububu_dist.transforms.linear.on_host import OnHost, whitened
from ububu_dist.transforms.tails import Tails

if TYPE_CHECKING:
    from ububu_dist.density.traced.target import Target

_KINDS = get_args(Preconditioner)


class Geometry(NamedTuple):
    """Two maps composed. Chains move in z, where w = centre + A z, and x = T(w) is the model's own vector.

    Attributes:
        kind: Its name, as the option `precondition` has it.
        centre: [dimension].
        whitening: The linear map A.
        curvatures: Of the potential in z, along the widest and along the narrowest direction.
        transform: T. If there is none, x is w.
        starts: Rows of z for chains to start from. If there are none, chains start at the centre.
        priors_seen: The values that T read from the model's priors at one point, to recognise them again.
    """

    kind: Preconditioner
    centre: np.ndarray
    whitening: Whitening
    curvatures: tuple[float, float] = (1.0, 1.0)
    transform: Transform | None = None
    starts: np.ndarray | None = None
    priors_seen: np.ndarray | None = None

    @property
    def traits(self) -> Traits:
        return Traits() if self.transform is None else self.transform.traits

    @property
    def whitens_in_jax(self) -> bool:
        """Whether the linear map is the model's own, which is quick only inside a compiled program."""
        return type(self.whitening) not in BUILT_IN

    def starts_of(self, keys: np.ndarray) -> np.ndarray | None:
        """The start of the chain with each key. It depends on the key alone, so all levels start alike."""
        return None if self.starts is None else self.starts[keys[:, 0] % len(self.starts)]

    def view(self, target: "Target") -> "Target":
        """Returns the model's JAX functions, as functions of w."""
        from ububu_dist.transforms.pullback import Transported

        return target if self.transform is None else Transported(target, self.transform)

    def in_z(self, density: LogDensity) -> tuple[Evaluate, Callable[[np.ndarray], np.ndarray]]:
        """Returns two NumPy functions of rows of z: the potential with its gradient, and x."""
        view: Any = density
        if self.transform is not None and self.traits.in_numpy:
            view = ElementwiseView(density, cast(Elementwise, self.transform))
        elif self.transform is not None:
            from ububu_dist.density.traced.target import to_jax

            view = self.view(to_jax(density))

        def locate(z: np.ndarray) -> np.ndarray:
            w = self.centre + OnHost(self.whitening).apply(z)
            return w if self.transform is None else view.locate(w)

        return whitened(view.evaluate_rows, self.centre, self.whitening), locate

    def log_volume(self) -> float:
        """The constant part of log |det ∂x/∂z|, which the potential in z leaves out."""
        own = 0.0 if self.transform is None else self.transform.log_volume
        return OnHost(self.whitening).log_determinant(len(self.centre)) + own

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Returns named arrays for the run directory, from which `from_arrays` builds it again."""
        arrays = {
            "kind": np.array([_KINDS.index(self.kind)]),
            "centre": self.centre,
            "curvatures": np.array(self.curvatures),
            **{f"whitening_{n}": np.asarray(leaf) for n, leaf in enumerate(_flattened(self.whitening)[0])},
            **(self.transform.to_arrays() if self.transform else {}),
            "priors_seen": self.priors_seen,
            "starts": self.starts,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_arrays(
        cls, arrays: dict[str, np.ndarray], density: LogDensity, same_model: bool = True
    ) -> "Geometry":
        """With `same_model`, raises InputError if the transform was built on other priors."""
        kind = cast(Preconditioner, _KINDS[int(arrays["kind"][0])])
        leaves = [
            arrays[f"whitening_{n}"] for n in range(sum(key.startswith("whitening_") for key in arrays))
        ]
        if kind == "structured":  # a run directory holds no code, so the class comes from the model
            from ububu_dist.transforms.linear.structured import model_whitening

            whitening = _flattened(model_whitening(density, arrays["centre"]))[1](leaves)
        else:
            whitening = (Dense if leaves[0].ndim == 2 else Diagonal, Corner, LowRank)[len(leaves) - 1](
                *leaves
            )
        least, most = arrays["curvatures"].tolist()
        transform, priors_seen = _transform(arrays, density)
        # Tasks that ran through two different maps would not add up to an unbiased sum.
        if (
            same_model
            and priors_seen is not None
            and not np.allclose(priors_seen, arrays["priors_seen"], 1e-9, 0)
        ):
            raise InputError(
                "The model's priors are not those that this run was set up with. Restore them, or choose a "
                "new directory."
            )
        return cls(
            kind, arrays["centre"], whitening, (least, most), transform, arrays.get("starts"), priors_seen
        )

    def __reduce__(self) -> tuple:
        """A user's class of whitening is pickled with its code, since a worker cannot import it."""
        if type(self.whitening) in BUILT_IN:
            return Geometry, tuple(self)
        from ububu_dist.density.traced.shipping import pickle_by_value

        leaves, rebuild = _flattened(self.whitening)
        return _unpickle, (pickle_by_value(rebuild), leaves, self._asdict() | {"whitening": None})


def _flattened(whitening: Any) -> tuple[list[Any], Callable[[list[Any]], Whitening]]:
    """A whitening's arrays, and a function that builds a whitening of its class from such arrays."""
    if type(whitening) in BUILT_IN:
        return list(whitening), type(whitening)._make
    import jax

    leaves, structure = jax.tree.flatten(whitening)
    return leaves, partial(jax.tree.unflatten, structure)


def _unpickle(rebuild: bytes, leaves: list, fields: dict[str, Any]) -> Geometry:
    return Geometry(**fields | {"whitening": pickle.loads(rebuild)(leaves)})


def _transform(
    arrays: dict[str, np.ndarray], density: LogDensity
) -> tuple[Transform | None, np.ndarray | None]:
    """The stored transform, and the values that it reads from this model's priors, if it reads any."""
    if "field_places" in arrays:
        from ububu_dist.transforms.sparse.field import Field

        return Field.from_arrays(arrays), None
    if "transport_order" in arrays:
        from ububu_dist.transforms.hierarchical.layers import Transport

        return (transport := Transport.from_arrays(arrays)), transport.priors_seen(density)
    return Tails.from_arrays(arrays) if "tails_centre" in arrays else None, None
