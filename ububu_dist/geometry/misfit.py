"""How far from a standard Gaussian a posterior is, in some coordinates."""

from collections.abc import Callable

import numpy as np

_POINTS = 64
_NEAR = 1e-3  # of the way to a point


def misfit(
    gradient: Callable[[np.ndarray], np.ndarray],
    dimension: int,
    random: np.random.Generator,
    whitened: bool = False,
) -> float:
    """The part of the gradient that is not linear, at Gaussian draws, for the coordinate where it is most.

    It is 0 for any Gaussian, and about 1 where that part is as large as the rest. `gradient` takes rows of z.
    If z was `whitened` by gradients at draws, its linear part is z itself, and the centre may lie on a kink.
    """
    z = random.standard_normal((_POINTS, dimension))
    at_centre = gradient(np.zeros((1, dimension)))
    with np.errstate(all="ignore"):
        rest = gradient(z) - (z if whitened else (gradient(_NEAR * z) - at_centre) / _NEAR)
        size = np.abs(np.where(np.isfinite(rest), rest - np.nanmedian(rest, axis=0), np.inf))
    return float(np.quantile(size, 0.9, axis=0, method="lower").max())
