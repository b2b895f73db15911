"""Finding the mode: L-BFGS first, then Newton's method, which also converges on badly scaled models."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ububu_dist.density.interface import LogDensity
from ububu_dist.transforms.linear.basic import Dense, Diagonal, Whitening
from ububu_dist.transforms.linear.curvature import dense_hessian, factorise, hessian_diagonal
from ububu_dist.transforms.linear.on_host import OnHost
from ububu_dist.transforms.refusals import flat_direction, inverse_sds, no_finite_mode, parts_in

W = TypeVar("W", bound=Whitening)

_NEWTON_STEPS = 200
_CONVERGED = 1e-7  # the Newton step, in posterior sds
_STALE = 0.1  # the distance, in sds, after which the Hessian is computed again
_FARTHEST = 1e100
# L-BFGS wakes OpenBLAS's threads for matrices of 20 rows, which on a busy machine takes milliseconds a step.
# So BLAS gets one thread, unless a gradient takes longer than this and may itself gain from threads.
_THREADED_SECONDS = 2e-3

# Made on import, because its scan of the libraries could later deadlock with the thread that starts Ray.
_THREAD_POOLS = ThreadpoolController()


def potential(density: LogDensity, x: np.ndarray) -> tuple[float, np.ndarray]:
    """U and its gradient at x; (inf, 0) if either is not finite. Raises NumericalError if x has run away."""
    value, gradient = density.evaluate(x)
    if value < -_FARTHEST or np.abs(x).max() > _FARTHEST:
        raise no_finite_mode(density, np.abs(x - density.start))
    finite = np.isfinite(value) and np.isfinite(gradient).all()
    return (value, gradient) if finite else (np.inf, np.zeros(len(x)))


def descend(density: LogDensity, start: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    """Run L-BFGS from `start`, in units of `scale`. The point that it returns may be far from the mode."""
    from scipy import optimize  # most runs never need it, and it is slow to load

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = potential(density, start + scale * z)
        return value, scale * gradient

    options = {"maxiter": 1000, "ftol": 1e-11, "gtol": 1e-8, "maxcor": 20}
    threads = 1 if density.call_seconds() < _THREADED_SECONDS else None
    with np.errstate(all="ignore"), _THREAD_POOLS.limit(limits=threads, user_api="blas"):
        found = optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + scale * found.x if np.isfinite(found.fun) else start


def newton(
    density: LogDensity,
    x: np.ndarray,
    whiten: Callable[[np.ndarray], W],
    tolerance: float = _CONVERGED,
) -> tuple[np.ndarray, W]:
    """Take damped Newton steps from x, where `whiten(x)` factorises the Hessian at x.

    Returns the mode and its whitening. Raises `NumericalError` if the density keeps rising.
    """
    value, gradient = potential(density, x)
    whitening, travelled = whiten(x), 0.0
    for _ in range(_NEWTON_STEPS):
        pull = OnHost(whitening).transpose(gradient)
        step, size = -OnHost(whitening).apply(pull), float(np.linalg.norm(pull))
        if size < tolerance:
            return x, whitening
        for fraction in 0.5 ** np.arange(70):
            trial, trial_gradient = potential(density, x + fraction * step)
            if trial < value - 1e-4 * fraction * size**2 or (size < 1e-4 and trial <= value):
                break
        if not trial < value:  # a kink, or the limit of rounding
            return x, whitening
        x, value, gradient = x + fraction * step, trial, trial_gradient
        travelled += fraction * size
        if travelled > _STALE or fraction < 1:
            whitening, travelled = whiten(x), 0.0
    if fraction * size**2 > 1e-3:
        raise no_finite_mode(density, np.abs(step))
    return x, whitening


def dense_mode(density: LogDensity, x: np.ndarray) -> tuple[np.ndarray, Dense]:
    """Newton's method with the whole Hessian. If it stops at a saddle point, it restarts downhill."""
    doubtful = np.zeros(0, int)

    def whiten(at: np.ndarray) -> Dense:
        nonlocal doubtful
        whitening, doubtful = factorise(dense_hessian(density, at))
        return whitening

    for _ in range(20):
        x, whitening = newton(density, x, whiten)
        assert isinstance(whitening, Dense)
        columns = [feel_along(density, x, whitening.matrix[:, column]) for column in doubtful]
        downhill = [offset for offset, change in columns if change < 0]
        if not downhill:
            for column, (offset, _) in zip(doubtful, columns, strict=True):
                whitening.matrix[:, column] = offset
            return x, whitening
        x = descend(density, x + downhill[0])
    raise no_finite_mode(density, np.abs(downhill[0]))


def diagonal_mode(density: LogDensity, x: np.ndarray) -> tuple[np.ndarray, Diagonal]:
    """The mode by L-BFGS, and the conditional sds there, for a model whose Hessian is too large to store."""
    mode = descend(density, x, scale := _scales(density, x))
    return mode, Diagonal(_scales(density, mode) if np.abs((mode - x) / scale).max() > _STALE else scale)


def _scales(density: LogDensity, x: np.ndarray) -> np.ndarray:
    diagonal = hessian_diagonal(density, x)
    if (flat := ~(diagonal > 0)).any():
        raise flat_direction(density, flat.astype(float))
    return diagonal**-0.5


def feel_along(density: LogDensity, x: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, float]:
    """The shortest offset along ±`direction` that changes U clearly, and the change. It uses no Hessian."""
    value = potential(density, x)[0]
    for length in 2.0 ** np.arange(-40, 4):
        changes = {sign: potential(density, x + sign * length * direction)[0] - value for sign in (1, -1)}
        sign = min(changes, key=changes.__getitem__)
        if changes[sign] < -1e-6 * (1 + abs(value)) or changes[sign] > 0.5:
            return sign * length * direction, changes[sign]
    # The search may have stalled in a funnel too narrow for float64. That looks flat, but has a slope.
    slopes = np.abs(potential(density, x)[1]) / inverse_sds(density, x)
    if slopes.max() > 0.01:
        raise no_finite_mode(density, slopes)
    raise flat_direction(density, parts_in(density, x, direction))
