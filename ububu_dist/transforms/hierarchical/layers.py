"""`Transport`: it maps the scalars first, and then each layer of groups given everything before it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.density.interface import LogDensity
from ububu_dist.transforms.hierarchical.groups import Conditional, GroupLayer
from ububu_dist.transforms.hierarchical.scalars import Bend, Scalars
from ububu_dist.transforms.interface import Priors, Traits, named_arrays, read_record

_STEP_SECONDS = 2e-6  # for each chain: the overhead of hundreds of small operations, however small the model


class Transport(NamedTuple):
    """A `Transform`. w lists the coordinates layer by layer, and x lists them in the model's order."""

    order: Any  # for each entry of w, its place in x
    places: Any  # for each entry of x, its place in w
    scalars: Scalars
    layers: tuple[GroupLayer, ...]

    @property
    def traits(self) -> Traits:
        leading, drivers = len(self.scalars.origin), self.scalars.drivers
        return Traits(_STEP_SECONDS, in_numpy=False, needs_float64=True, leading=leading, drivers=drivers)

    @property
    def log_volume(self) -> float:
        return float(np.log(np.abs(self.scalars.frame.diagonal())).sum())

    def forward(self, w: Array, priors: Priors) -> tuple[Array, Array]:
        _, x, log_det = self._sweep(w[: len(self.scalars.origin)], lambda own, _: w[own], priors)
        return x, log_det

    def inverse(self, x: Array, priors: Priors) -> tuple[Array, Array]:
        """Takes x. Returns w, and the log determinant that `forward` returns at w."""
        ordered = x[self.order]
        first = self.scalars.inverse(ordered[: len(self.scalars.origin)])
        w, _, log_det = self._sweep(first, lambda own, law: law.inverse(ordered[own]), priors)
        return w, log_det

    def _sweep(
        self, first: Array, choose: Callable[[slice, Conditional], Array], priors: Priors
    ) -> tuple[Array, Array, Array]:
        """w, x and the log determinant, where `choose` gives each layer's part of w."""
        theta, log_det, features = self.scalars.forward(first)
        # A layer's prior is evaluated with constants in place of that layer and later ones. So whatever the
        # model's priors depend on, the map is triangular and its determinant exact.
        ws, xs = [first], [theta, *(layer.origin for layer in self.layers)]
        earlier: list[tuple[GroupLayer, Array]] = []
        stop = len(first)
        for number, layer in enumerate(self.layers, 1):
            own = slice(stop, stop := stop + len(layer.origin))
            prior = None
            if layer.declared:
                location, scale = priors(jnp.concatenate(xs)[self.places])
                prior = location[self.order[own]], scale[self.order[own]]
            law = layer.given(features, prior, earlier)
            ws.append(choose(own, law))
            xs[number], part, residuals = law.forward(ws[-1])
            log_det += part
            earlier.append((layer, residuals))
        return jnp.concatenate(ws), jnp.concatenate(xs)[self.places], log_det

    def priors_seen(self, density: LogDensity) -> np.ndarray:
        """The priors that the layers read from the model, at one fixed point: [2, coordinates]."""
        origin = np.concatenate([self.scalars.origin, *(layer.origin for layer in self.layers)])
        flags = (np.full(len(layer.origin), layer.declared) for layer in self.layers)
        read = np.concatenate([np.zeros(len(self.scalars.origin), bool), *flags])
        return density.prior_rows(origin[None, self.places])[:, 0, self.order[read]]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return named_arrays(self, "transport_")

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Transport":
        count = sum(name.startswith("transport_layers") and name.endswith(".origin") for name in arrays)
        layers = tuple(read_record(GroupLayer, arrays, f"transport_layers.{n}.") for n in range(count))
        bend = read_record(Bend, arrays, "transport_scalars.bend.")
        scalars = read_record(Scalars, arrays, "transport_scalars.", bend=bend)
        return read_record(cls, arrays, "transport_", scalars=scalars, layers=layers)
