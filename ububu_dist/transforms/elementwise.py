"""A density after an elementwise change of variables, in NumPy."""

from typing import Any

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.transforms.interface import Elementwise


class ElementwiseView(LogDensity):
    """The density of w, where x = T(w). It is meant for HMC, so it does not state the priors."""

    def __init__(self, original: LogDensity, transform: Elementwise) -> None:
        vars(self).update(vars(original))
        self._original, (self._places, self._transform) = original, transform.changed()

    def locate(self, w: np.ndarray) -> np.ndarray:
        """Takes [..., dimension], and returns x."""
        x = w.copy()
        x[..., self._places] = self._transform.with_slopes(w[..., self._places])[0]
        return x

    def evaluate_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        located, places = x.copy(), self._places
        located[:, places], slope, bend = self._transform.with_slopes(x.take(places, axis=1))
        potential, gradient = self._original.evaluate_rows(located)
        gradient = np.array(gradient)  # JAX's results cannot be written to
        gradient[:, places] = gradient.take(places, axis=1) * slope - bend / slope
        return potential - np.log(slope).sum(axis=1), gradient

    def outputs(self, x: np.ndarray) -> np.ndarray:
        return self._original.outputs(self.locate(x))

    def params(self, x: Any) -> Any:
        return self._original.params(self.locate(x))

    def counted_seconds(self, of_outputs: bool = False) -> float:
        return self._original.counted_seconds(of_outputs)

    def _time_once(self, x: np.ndarray, of_outputs: bool) -> float:
        return self._original._time_once(x, of_outputs)
