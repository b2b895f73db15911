"""`Mixture`: a location and a covariance for each mode, which say how much of any point belongs to each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

PREFIX = "modes_"  # of the names of a mixture's arrays
# Each component is a Student t. With Gaussians, a wide mode would own the far tails of a narrow one.
_FREEDOM = 30.0


class Mixture(NamedTuple):
    """The methods take one point or rows of points, with NumPy or `jax.numpy`.

    Attributes:
        centres: [modes, dimension].
        whiteners: [modes, dimension, dimension]. Each turns an offset from its centre into unit variances.
        log_peaks: The log of each mode's mass times the determinant of its whitener.
    """

    centres: Any
    whiteners: Any
    log_peaks: Any

    @classmethod
    def of(cls, centres: Any, factors: Any, log_masses: Any) -> "Mixture":
        """`factors` are square roots of the covariances."""
        log_peaks = np.array(log_masses) - np.linalg.slogdet(np.array(factors))[1]
        return cls(np.array(centres), np.linalg.inv(factors), log_peaks)

    def log_share(self, x: Any, mode: Any, numpy: Any = np) -> tuple[Any, Any]:
        """The log of the share of x that belongs to a mode, and its gradient. All the shares add up to 1."""
        z = numpy.einsum("kij,...kj->...ki", self.whiteners, x[..., None, :] - self.centres)
        squares, power = (z**2).sum(axis=-1), _FREEDOM + x.shape[-1]
        logs = self.log_peaks - power / 2 * numpy.log1p(squares / _FREEDOM)
        logs = logs - logs.max(axis=-1, keepdims=True)
        logs = logs - numpy.log(numpy.exp(logs).sum(axis=-1, keepdims=True))
        pulls = ((numpy.arange(len(self.centres)) == mode) - numpy.exp(logs)) * power / (_FREEDOM + squares)
        return logs[..., mode], -numpy.einsum("kij,...ki->...j", self.whiteners, pulls[..., None] * z)


class Warp(NamedTuple):
    """A mixture, with an affine map from the first mode onto each mode that is kept.

    Attributes:
        mixture: The kept modes come first. Any others are copies of those, which are left out.
        maps: [kept, dimension, dimension]. Each turns an offset from the first centre into one from its own.
        log_factors: For each kept mode, the log of its map's determinant times its number of copies.
        copies: For each kept mode, the number of modes that are the same but for their labels.
        members: [kept, reported]. A 1 marks the mode that each counts as in a result. That is itself, unless
            it is only a stretch of a ridge.
    """

    mixture: Mixture
    maps: Any
    log_factors: Any
    copies: Any
    members: Any

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = self.mixture._asdict() | {name: getattr(self, name) for name in self._fields[1:]}
        return {PREFIX + name: array for name, array in arrays.items()}

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> "Warp | None":
        """The inverse of `to_arrays`, or None if `arrays` hold no warp."""
        if f"{PREFIX}maps" not in arrays:
            return None
        mixture = Mixture(*(arrays[PREFIX + name] for name in Mixture._fields))
        return cls(mixture, *(arrays[PREFIX + name] for name in cls._fields[1:]))
