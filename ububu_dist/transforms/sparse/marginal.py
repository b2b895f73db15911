"""The scales' marginal posterior, with the field integrated out by Laplace's method.

It is the first step of INLA (Rue, Martino and Chopin, 2009). Here it only shapes a map, so it biases nothing.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import NumericalError
from ububu_dist.transforms.sparse.factor import Factor
from ububu_dist.transforms.sparse.structure import Structure

_STEPS, _MEMORY = 100, 8  # the most steps to the field's mode, and the most with one factorisation
_CLOSE = 1e-6  # the search ends at this squared distance from the mode, in sds
_LEAST_DAMPING, _HALVINGS = 1e-6, 30
_SWEEPS, _FIRST_WIDTH = 30, 0.05  # the most Newton steps for the scales, and their first finite difference
_LONGEST, _WIDEST = 1.5, 2.0  # on the unconstrained scale: the limits on a scale's step, and on its sd
_NEAR, _FAR = 0.3, 10.0  # in sds: the difference that `bias` takes, and a distance that is far from the mode
_UNCROSSED = 3  # the most Newton steps that leave out the mixed differences, while the mode is far


class LatentGaussian(NamedTuple):
    """The latent parameters' Gaussian, given the scales."""

    x: np.ndarray  # its mode, with those scales
    factor: Factor
    potential: float  # the marginal potential of the scales


class Laplace(NamedTuple):
    density: LogDensity
    structure: Structure
    tilt: np.ndarray | float = 0.0  # a slope that is added to the scales' potential

    def given(self, x: np.ndarray, factor: Factor | None = None) -> LatentGaussian:
        """The Gaussian at the scales in x. L-BFGS finds its mode from x, preconditioned by `factor`."""
        latent, (value, gradient), x = self.structure.latent, self.density.evaluate(x), x.copy()
        history: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_STEPS):
            if not np.isfinite(value + gradient.sum()):
                break
            if factor is None or len(history) == _MEMORY:
                factor, history = self._factor(x), []
            step = _direction(gradient[latent], factor, history)
            if (fall := -gradient[latent] @ step) < _CLOSE:
                factor = self._factor(x)
                tilted = value - factor.log_volume + np.sum(self.tilt * x[self.structure.scales])
                return LatentGaussian(x, factor, tilted)
            start, before = x[latent], gradient[latent]
            for length in 0.5 ** np.arange(_HALVINGS):
                x[latent] = start + length * step
                tried, gradient = self.density.evaluate(x)
                if tried < value - 0.1 * length * fall + 1e-13 * abs(value):
                    break
            else:
                break
            history.append((length * step, gradient[latent] - before))
            value, factor = tried, factor if length > 0.1 else None
        raise NumericalError("The latent field has no mode given its scales.")

    def beside(self, near: LatentGaussian, scales: np.ndarray) -> LatentGaussian:
        x = near.x.copy()
        x[self.structure.scales] = scales
        return self.given(x, near.factor)

    def bias(self, here: LatentGaussian, place: int) -> float:
        """How many sds a latent parameter's marginal mode lies from the joint one."""
        unit, x = self.structure.latent == place, here.x.copy()
        column = here.factor.solve(unit * 1.0)
        x[self.structure.latent] += _NEAR * column / np.sqrt(column @ unit)
        return (self._factor(x).log_volume - here.factor.log_volume) / _NEAR

    def peak(self, here: LatentGaussian) -> tuple[LatentGaussian, np.ndarray]:
        """The Gaussian at the scales' mode, and a square root of their covariance, by Newton's method."""
        count, near = len(self.structure.scales), False
        frame = _FIRST_WIDTH * np.eye(count)
        for sweep in range(_SWEEPS if count else 0):
            slope, curvature = self._differences(here, frame, crossed := near or sweep >= _UNCROSSED)
            values, vectors = np.linalg.eigh(curvature)
            values = np.maximum(np.abs(values), np.sum((frame @ vectors) ** 2, axis=0) / _WIDEST**2)
            step = -vectors @ (slope @ vectors / values)
            near = -slope @ step < _FAR**2
            settled = crossed and -slope @ step < 1 and np.all(np.abs(np.log(values)) < 1)
            step, frame = frame @ step, frame @ vectors / np.sqrt(values)
            # Take the symmetric square root, so that each axis stays close to one scale.
            left, sizes, _ = np.linalg.svd(frame)
            frame = left * sizes @ left.T
            here = self._lower(here, step / max(np.abs(step).max() / _LONGEST, 1))
            if settled:
                return here, frame
        if count:
            raise NumericalError("The scales of the latent field have no mode.")
        return here, frame

    def _differences(
        self, here: LatentGaussian, frame: np.ndarray, crossed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        centre, axes = here.x[self.structure.scales], frame.T

        def rise(offset: np.ndarray) -> float:
            return self.beside(here, centre + offset).potential - here.potential

        ahead, behind = (np.array([rise(way * axis) for axis in axes]) for way in (1, -1))
        curvature = np.diag(ahead + behind)
        for i, j in combinations(range(len(axes) * crossed), 2):
            curvature[i, j] = curvature[j, i] = rise(axes[i] + axes[j]) - ahead[i] - ahead[j]
        return (ahead - behind) / 2, curvature

    def _lower(self, here: LatentGaussian, step: np.ndarray) -> LatentGaussian:
        for length in (1, 1 / 3, 1 / 10):
            try:
                tried = self.beside(here, here.x[self.structure.scales] + length * step)
            except NumericalError:
                continue
            if tried.potential < here.potential:
                return tried
        return here

    def _factor(self, x: np.ndarray) -> Factor:
        hessian, damping = self.structure.hessian(self.density, x), 0.0
        while damping < 1 / _LEAST_DAMPING:
            try:
                return Factor(hessian.damped(damping) if damping else hessian, self.structure.elimination)
            except np.linalg.LinAlgError:
                damping = 30 * damping or _LEAST_DAMPING
        raise NumericalError("The latent field's Hessian is not finite.")


def _direction(
    gradient: np.ndarray, factor: Factor, history: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The L-BFGS direction, by the two-loop recursion over the steps along which U was convex."""
    convex, shares = [(step, change, step @ change) for step, change in history if step @ change > 0], []
    for step, change, product in convex[::-1]:
        shares.append(step @ gradient / product)
        gradient = gradient - shares[-1] * change
    found = factor.solve(gradient)
    for (step, change, product), share in zip(convex, shares[::-1], strict=True):
        found += (share - change @ found / product) * step
    return -found
