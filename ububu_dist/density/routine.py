"""Functions of a model that are compiled outside JAX, such as a Stan program's."""

from typing import Protocol

import numpy as np

from ububu_dist.errors import ModelCodeError

LEAST_SECONDS = 1.5e-6  # the least cost of one point. If a routine takes far longer, its timing is used.


class Routine(Protocol):
    """Compiled code that takes flattened parameters.

    Attributes:
        size: The length of its result at one point.
        solves: Whether it may run a solver, and so be noisy, and slow far from the posterior.
    """

    size: int
    solves: bool

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ModelCodeError | None]:
        """Takes [points, dimension]. Returns [points, size], NaN where it failed, and the last failure."""
