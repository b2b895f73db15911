"""The mass in a funnel's neck that chains do not reach.

A neck may hold too little for the warm-up to enter it, and yet enough, being long, to move an sd by many
errors. So each group scale's marginal density is computed down its neck, by Laplace's method over its groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.hierarchical.roles import Roles, assign_roles, layer_prior

_DEPTHS = np.append(0, np.geomspace(0.5, 60, 31))  # in the scale's sds
_DEEPEST = 15.0  # on the unconstrained scale. Beyond it, rounding hides a group's distance from its mean.
_FEWEST_IN_A_HIERARCHY = 4
_DRAWS = 128  # from which the scales and their groups are told apart
_NEWTON_STEPS = 3
_TOO_STIFF = 30.0  # times the curvature at the centre: no level that most runs reach is stable there


class Profile(NamedTuple):
    """Down one neck."""

    scale: int  # its coordinate
    way: float
    values: np.ndarray  # of the scale
    shares: np.ndarray  # of its variance, about each of those
    stiffening: np.ndarray  # of its groups

    def beyond(self, value: float) -> float:
        return float(self.shares[self.way * self.values > self.way * value].sum())

    @property
    def too_stiff(self) -> float:
        """The share that an affine map leaves out."""
        return float(self.shares[self.stiffening > _TOO_STIFF].sum())


def profiles(density: LogDensity, roles: Roles, draws: np.ndarray) -> Iterator[Profile]:
    for axis, way in roles.funnels:
        scale, x = roles.scalars[axis], np.tile(np.median(draws, axis=0), (len(_DEPTHS), 1))
        depths = np.minimum(_DEPTHS, _DEEPEST / (sd := spread(draws[:, scale])))
        x[:, scale] += way * sd * depths
        members, widths, declared = [], [], density.prior_rows(x)
        for layer in roles.layers:
            location, width = layer_prior(layer, x, declared)
            if (narrowing := width[-1] < width[0] / 2).any():
                members.append(layer.members[narrowing])
                widths.append(width[:, narrowing])
                # As near their prior's middle, in its own scale, as they are at the centre.
                rescaled = location + width / width[0] * (x[0, layer.members] - location[0])
                x[:, members[-1]] = rescaled[:, narrowing]
        if not members:
            continue
        groups, nudge = np.concatenate(members), np.zeros_like(x)
        nudge[:, groups] = 0.01 * np.minimum(np.hstack(widths), spread(draws[:, groups]))
        for _ in range(_NEWTON_STEPS):  # given the scalars, groups hardly depend on each other
            gradient = density.evaluate_rows(x)[1]
            precision = np.abs((density.evaluate_rows(x + nudge)[1] - gradient)[:, groups] / nudge[:, groups])
            x[:, groups] -= gradient[:, groups] / precision
        marginal = density.evaluate_rows(x)[0] + np.log(precision).sum(axis=1) / 2
        mass = np.nan_to_num(np.exp(marginal[0] - marginal), posinf=0) * np.gradient(depths)
        shares = mass * depths**2 / (2 * mass.sum())  # the other side holds about as much
        yield Profile(
            scale, way, x[:, scale], np.nan_to_num(shares), np.median(precision / precision[0], axis=1)
        )


def hidden_from_affine(density: LogDensity, draws: np.ndarray, random: np.random.Generator) -> float:
    """The greatest share of a scale's variance that chains in an affine map would miss."""
    if density.dimension < _FEWEST_IN_A_HIERARCHY or density.model.well_behaved:
        return 0.0
    roles = assign_roles(density, draws[:_DRAWS], random)
    return max((profile.too_stiff for profile in profiles(density, roles, draws)), default=0.0)
