"""Stein control variates for outputs that are far from linear in z, as under a hierarchical transform.

For any smooth vector field φ, φ·g - div φ has mean 0, where g = ∇U. Each output has its own direction J, with
t = J z, and a "driver" s, the coordinate of z that most changes its spread. Its fields point along J or along
s, and are polynomials in t and s. The methods take JAX vectors, or rows in NumPy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

_POWERS, _DRIVER_POWERS = 5, 4  # higher powers add more variance at far draws than they remove
TERMS = _POWERS + 3 * _DRIVER_POWERS - 2


class NonlinearControls(NamedTuple):
    leading: Any  # [coordinates, outputs]: J's first columns. Each row of J has length 1 or 0.
    picks: Any  # [entries, outputs]: the other coordinates that each output depends on most
    weights: Any  # [entries, outputs]: the entries of J at `picks`
    driver: Any  # [drivers, outputs]: 1 at each output's driver, and 0 elsewhere
    warp: Any  # [outputs]: κ. The polynomial in t alone is in (exp(κt) - 1)/κ, which can follow a long tail.
    coefficients: Any  # [2, TERMS, outputs]: for y, then for y²

    @classmethod
    def straight(cls, leading: Any, picks: Any, weights: Any) -> "NonlinearControls":
        """Only the linear control variates, J g and (J z)(J g). The rows of J may have any length."""
        none = leading[:0]
        return cls(leading, picks, weights, driver=none, warp=none, coefficients=none)

    def project(self, vector: Any) -> Any:
        """J times the vector."""
        entries = (weight * vector[..., pick] for pick, weight in zip(self.picks, self.weights, strict=True))
        return sum(entries, vector[..., : len(self.leading)] @ self.leading)

    def terms(self, z: Any, gradient: Any, numpy: Any = jnp) -> list[Any]:
        """The basis functions. Each has mean 0 and, under a standard Gaussian, a variance of about 1."""
        t, slope, drivers = self.project(z), self.project(gradient), len(self.driver)
        s, driver_slope = z[..., :drivers] @ self.driver, gradient[..., :drivers] @ self.driver
        overlap = (self.leading[:drivers] * self.driver).sum(axis=0)  # ∂s along J
        growth = numpy.exp(self.warp * t)
        warped = numpy.where(self.warp == 0, t, (growth - 1) / numpy.where(self.warp == 0, 1, self.warp))
        terms = [value * slope - change * growth for value, change in _hermite(warped, _POWERS)]
        for power, (value, change) in enumerate(_hermite(s, _DRIVER_POWERS)):
            terms.append(value * driver_slope - change)
            if power:
                crossed = value * slope - change * overlap
                terms += [crossed, t * crossed - value]
        return terms

    def controls(self, z: Any, gradient: Any, numpy: Any = jnp) -> tuple[Any, Any]:
        """Returns replacements for J g and (J z)(J g), with the same means: 0 and ‖J‖²."""
        if not self.coefficients.size:
            slope = self.project(gradient)
            return slope, self.project(z) * slope
        terms = self.terms(z, gradient, numpy)
        first, second = (
            sum(weight * term for weight, term in zip(row, terms, strict=True)) for row in self.coefficients
        )
        return first, second + 1


def _hermite(x: Any, count: int) -> list[tuple[Any, Any]]:
    """The orthonormal Hermite polynomials, and their derivatives."""
    values = [1.0, x]
    for degree in range(2, count):
        values.append((x * values[-1] - (degree - 1) ** 0.5 * values[-2]) / degree**0.5)
    return [(value, degree**0.5 * values[max(degree - 1, 0)]) for degree, value in enumerate(values)]
