"""Measuring the variance that lies in the narrow end of a funnel, where chains do not go.

That end may have too little mass for the warm-up to enter, and still a twentieth of the variance of log τ.
So we compute each group scale's marginal density there. Laplace's method integrates out its groups, with the
other scalars held fixed. This needs the groups' priors, from the model or from `group_priors.py`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import LogDensity
from ububu_dist.mcmc.convergence import spread
from ububu_dist.transforms.hierarchical.roles import Roles, assign_roles, layer_prior

_DEPTHS = np.append(0, np.geomspace(0.5, 60, 31))  # in the scale's sds
_DEEPEST = 15.0  # on the unconstrained scale. Any deeper, rounding hides a group's distance from its mean.
_FEWEST_IN_A_HIERARCHY = 4
_DRAWS = 128  # that are used to tell the scales from their groups
_NEWTON_STEPS = 3
# With several layers: the most groups and counted seconds, the share of the depths that are computed, and the
# rise in nats beyond which no mass matters.
_MOST_JOINT, _JOINT_SECONDS, _STRIDE, _NEGLIGIBLE = 1000, 1.0, 3, 20.0
_TOO_STIFF = 30.0  # times the curvature at the centre. The step sizes of most runs are all unstable there.


class Profile(NamedTuple):
    """A group scale's marginal, on a grid from its median into the narrow end of its funnel."""

    scale: int  # its index in x
    way: float  # ±1: the direction in which the funnel narrows
    values: np.ndarray  # the grid
    shares: np.ndarray  # of the scale's variance, at each grid point
    stiffening: np.ndarray  # the groups' median curvature at each grid point, over that at the first

    def unreached(self, reached: np.ndarray) -> float:
        """The share of the variance that lies deeper than any of these rows of x."""
        return float(self.shares[self.way * self.values > (self.way * reached[:, self.scale]).max()].sum())

    @property
    def too_stiff(self) -> float:
        """The share of the variance that chains in an affine map cannot reach."""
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
                # Keep each group the same number of prior sds from its prior mean as at the centre.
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
        if len(roles.layers) > 1 and (
            joint := _over_all_layers(density, roles, x, groups, np.hstack(widths), spread(draws))
        ):
            known, last = depths[::_STRIDE][: len(joint)], _STRIDE * (len(joint) - 1)
            marginal = np.append(
                np.interp(depths[:last], known, joint), marginal[last:] - marginal[last] + joint[-1]
            )
        mass = np.nan_to_num(np.exp(marginal[0] - marginal), posinf=0) * np.gradient(depths)
        shares = mass * depths**2 / (2 * mass.sum())  # the wide end holds about as much mass
        yield Profile(
            scale, way, x[:, scale], np.nan_to_num(shares), np.median(precision / precision[0], axis=1)
        )


def _over_all_layers(
    density: LogDensity,
    roles: Roles,
    x: np.ndarray,
    narrowing: np.ndarray,
    widths: np.ndarray,
    sds: np.ndarray,
) -> list[float]:
    """The marginal potential at some rows of x, with every layer of groups integrated out together.

    As one level of a nested model shrinks, another takes over its variance. Held fixed, that level would
    hide the funnel. The result stops where the groups have no mode or no mass. It is empty if a dense Hessian
    of all the groups would cost too much.
    """
    free, found = np.concatenate([layer.members for layer in roles.layers]), list[float]()
    budget, point = Budget(density, _JOINT_SECONDS), x[0].copy()
    if len(free) > _MOST_JOINT or budget.left < 4 * _NEWTON_STEPS * len(free):
        return found
    for row, width in zip(x[::_STRIDE], widths[::_STRIDE], strict=True):
        held, unit = np.append(roles.scalars, narrowing), sds.copy()
        point[held], unit[narrowing] = row[held], np.minimum(width, sds[narrowing])
        nudges = (0.01 * np.eye(len(point) + 1, len(point), -1) * unit)[np.append(0, free + 1)]
        for _ in range(_NEWTON_STEPS):
            potential, gradients = density.evaluate_rows(point + nudges)
            slope, hessian = (
                unit[free] * gradients[0, free],
                unit[free] * (gradients[1:] - gradients[0])[:, free] / 0.01,
            )
            try:
                factor = linalg.cho_factor((hessian + hessian.T) / 2)
            except (ValueError, linalg.LinAlgError):  # the groups have no mode here
                return found
            step = linalg.cho_solve(factor, slope)
            point[free] -= unit[free] * step
            if slope @ step < 1:
                break
        found.append(potential[0] - slope @ step / 2 + np.log(factor[0].diagonal() / unit[free]).sum())
        if found[-1] > found[0] + _NEGLIGIBLE:
            break
    return found


def hidden_from_affine(density: LogDensity, draws: np.ndarray, random: np.random.Generator) -> float:
    """The greatest share of a scale's variance that an affine map would miss. Takes [draws, dimension]."""
    if density.dimension < _FEWEST_IN_A_HIERARCHY or density.model.well_behaved:
        return 0.0
    roles = assign_roles(density, draws[:_DRAWS], random)
    return max((profile.too_stiff for profile in profiles(density, roles, draws)), default=0.0)


def hidden_beyond(
    density: LogDensity, draws: np.ndarray, reached: np.ndarray, random: np.random.Generator
) -> float:
    """The greatest share of a scale's variance that lies deeper in a funnel than any row of `reached`."""
    roles = assign_roles(density, draws[:_DRAWS], random)
    return max((profile.unreached(reached) for profile in profiles(density, roles, draws)), default=0.0)
