"""The errors for a posterior that cannot be run, which name the parameters involved."""

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.text import last_line
from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import NumericalError
from ububu_dist.transforms.linear.curvature import hessian_diagonal

_FARTHEST = 1e30


class Improper(NumericalError):
    """The density's integral is infinite."""


class FlatDirection(Improper):
    """The density is constant along some direction."""


def infinite_mass(density: LogDensity, weights: np.ndarray) -> NumericalError:
    return Improper(
        f"The posterior is improper: its density does not fall off along {_involved(density, weights)}. "
        "Give those parameters proper priors."
    )


def check_bounded(density: LogDensity, x: np.ndarray) -> None:
    """Raise `Improper` if any draw in x, [..., dimension], has run off towards infinity."""
    far = np.abs(x - density.start).reshape(-1, density.dimension).max(axis=0)
    if not (far < _FARTHEST).all():
        raise infinite_mass(density, ~(far < _FARTHEST) * 1.0)


def stuck() -> NumericalError:
    return NumericalError(
        "Chains from dispersed starts could not settle: the log density is too rough, or not finite almost "
        "everywhere. Give starting values by name, with start, and bound each prior where its support ends."
    )


def check_moved(density: LogDensity, x: np.ndarray) -> None:
    """Raise `NumericalError` if a parameter has the same value in all the draws x, [draws, dimension]."""
    if (frozen := ~(np.ptp(x, axis=0) > 0)).any():
        raise NumericalError(
            f"The chains could not move in {_involved(density, frozen * 1.0)}: the posterior is narrower "
            "there than float64 can resolve. A scale may have collapsed to zero, as it does when the model "
            "fits the data exactly. Give each scale a prior that avoids zero, and standardise large numbers."
        )


def broke_down(error: Exception) -> NumericalError:
    """Returns the error to show the user in place of an arithmetic `error` in the set-up."""
    return NumericalError(
        f"The set-up's arithmetic broke down on this density ({type(error).__name__}: {last_line(error)}). "
        "The posterior is probably improper, or has scales beyond the range of float64. Give every parameter "
        "a proper prior, and standardise very large or small numbers."
    )


def no_finite_mode(density: LogDensity, weights: np.ndarray) -> NumericalError:
    return NumericalError(
        f"The posterior has no finite mode: the density keeps rising along {_involved(density, weights)}. "
        "Give those parameters proper priors."
    )


def flat_direction(density: LogDensity, weights: np.ndarray) -> NumericalError:
    return FlatDirection(
        f"The posterior has a flat direction, in {_involved(density, weights)}: nothing pins it down. "
        "Give those parameters proper priors, or remove a redundant one."
    )


def parts_in(density: LogDensity, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The size of each entry of `direction`, in units of that parameter's conditional sd at x."""
    return np.abs(direction) * inverse_sds(density, x)


def inverse_sds(density: LogDensity, x: np.ndarray) -> np.ndarray:
    diagonal = hessian_diagonal(density, x)
    return np.sqrt(np.where(diagonal > 1e-200, diagonal, 1))


def _involved(density: LogDensity, weights: np.ndarray) -> str:
    order = np.argsort(-weights, kind="stable")
    return name_some(density.parameters, np.sort(order[weights[order] >= 0.05 * weights.max()]), most=8)
