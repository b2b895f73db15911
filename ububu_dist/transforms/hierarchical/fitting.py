"""Fitting a transport, from draws of the posterior."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ububu_dist.density.traced.target import Target
from ububu_dist.mcmc.adaptation import adapt, widest
from ububu_dist.mcmc.convergence import effective_size, spread
from ububu_dist.transforms import propriety
from ububu_dist.transforms.fit import Fit, unsettled_notice
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.hierarchical.compiled import WIDTH, Compiled, HierarchicalMap, computing
from ububu_dist.transforms.hierarchical.conditioning import conditioned
from ububu_dist.transforms.hierarchical.descent import descend
from ububu_dist.transforms.hierarchical.first_guess import first_guess
from ububu_dist.transforms.hierarchical.funnels import profiles
from ububu_dist.transforms.hierarchical.roles import Roles, assign_roles
from ububu_dist.transforms.hierarchical.soundness import check_funnel_mass, check_reach, check_tails_fall
from ububu_dist.transforms.linear.basic import Dense
from ububu_dist.transforms.refusals import check_bounded

_REACHED = 5.0  # in z: about as far as a run's chains go
_MOST_GUESSES, _MOST_FITS = 8, 3
_STEP, _SEGMENT, _KEPT = 0.5, 240, 16  # for each chain in a round: the first step size, gradients, kept draws
# The map is trusted only if each chain gives this ESS. Rounds double until then, or up to this many seconds.
_MIXED, _MIXING_SECONDS = 3, 2.0
# In sds, between two rounds. Noise gives about 0.2, and first entering the narrow end of a funnel about 1.
_SETTLED_DRIFT, _FITTED_DRIFT = 0.5, 3.0


class _TransportDraws(NamedTuple):
    """Draws as [draws, dimension]. The last `WIDTH` rows are the chains' current positions."""

    x: np.ndarray
    z: np.ndarray
    width: float
    ess: float  # the least of any coordinate
    spacing: float


def fit_transport(target: Target, before: Fit, random: np.random.Generator) -> Fit:
    """Fit a transport to `before`'s draws. Raises NumericalError if the fit fails or finds no finite mass."""
    with computing(target) as compiled, propriety.explaining(target):
        x = np.resize(before.x, (_KEPT * WIDTH, target.dimension))
        roles = assign_roles(target, x, random)
        # To a mode search a proper funnel can look flat, so only other models are checked for ridges.
        no_hierarchy = not any(layer.declared or layer.inferred for layer in roles.layers)
        if no_hierarchy and before.doubts:
            propriety.check_ridges(target)
        # If the chains move far in the fitted map, the draws that it was fitted to had not converged.
        for _ in range(_MOST_FITS):
            x = _settle(compiled, roles, x, random)
            fitted = descend(compiled, roles, _guess(compiled, roles, x, random), random)
            check_tails_fall(compiled, fitted, x)
            draws = _go_on(compiled, fitted, x, random)
            check_funnel_mass(compiled, fitted, draws.x[-WIDTH:])
            settled, x = _agree(x, draws.x, roles, _FITTED_DRIFT), draws.x
            if settled:
                break
        # Chains that seldom cross between two regions need longer, either to mix or to show that they do not.
        length = _SEGMENT
        while draws.ess < _MIXED * WIDTH and length * WIDTH * target.row_seconds() < _MIXING_SECONDS:
            draws = _go_on(compiled, fitted, draws.x, random, length := 2 * length)
        settled &= draws.ess >= _MIXED * WIDTH
        if no_hierarchy and not (settled or before.doubts):
            propriety.check_ridges(target)
        doubts = tuple(check_reach(compiled, roles, fitted, random))
        ends = np.zeros((len(roles.funnels) + 1, target.dimension))
        for end, (axis, way) in zip(ends, roles.funnels, strict=False):
            end[axis] = way * _REACHED
        reached = compiled.at_z(fitted, ends).x
        hidden = [profile.unreached(reached) for profile in profiles(target, roles, x)]
        if before.z is not None and before.settled:
            hidden.append(_left_out(compiled, fitted, before.x))
    geometry = Geometry(
        "transport",
        np.zeros(target.dimension),
        fitted.whitening if fitted.whitening.scale.size else Dense(fitted.whitening.matrix),
        (draws.width**-2, 1.0),
        fitted.transport,
        priors_seen=fitted.transport.priors_seen(target),
    )
    x, z = (each.reshape(_KEPT, WIDTH, -1).swapaxes(0, 1) for each in draws[:2])
    doubts = doubts if settled else (unsettled_notice(target, x), *doubts)
    return Fit.of(geometry, x, z, draws.spacing, doubts, random)._replace(hidden=max(hidden, default=0.0))


def _left_out(compiled: Compiled, fitted: HierarchicalMap, x: np.ndarray) -> float:
    """The greatest share of a variance that is in those earlier draws x which lie too far out in z.

    The fit cuts off any region that it cannot make Gaussian, such as the wide end of a funnel that follows no
    single coordinate. The transport's own chains never go there, so they cannot show the loss.
    """
    far = np.abs(compiled.to_z(fitted, x)).max(axis=1) > _REACHED + 1
    squares = (x - x.mean(axis=0)) ** 2
    return float(np.max(squares[far].sum(axis=0) / squares.sum(axis=0)))


def _settle(compiled: Compiled, roles: Roles, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Alternate a least-squares fit with a round of HMC, until two rounds agree on the scalars."""
    for _ in range(_MOST_GUESSES):
        before, x = x, _go_on(compiled, _guess(compiled, roles, x, random), x, random).x
        if _agree(before, x, roles, _SETTLED_DRIFT):
            break
    return x


def _guess(compiled: Compiled, roles: Roles, x: np.ndarray, random: np.random.Generator) -> HierarchicalMap:
    return conditioned(compiled, first_guess(compiled.target, roles, x, random), x[-2:])


def _go_on(
    compiled: Compiled,
    candidate: HierarchicalMap,
    x: np.ndarray,
    random: np.random.Generator,
    length: int = _SEGMENT,
) -> _TransportDraws:
    """Run a round of HMC. Each chain has its own step size, so that one deep in a funnel slows no other."""
    z, at_z = compiled.to_z(candidate, x[-WIDTH:]), partial(compiled.at_z, jax.device_put(candidate))
    z = np.where(np.isfinite(z).all(axis=1, keepdims=True), z, random.standard_normal(z.shape))
    late = adapt(lambda rows: at_z(rows)[:2], z, np.full(WIDTH, _STEP), np.pi, length, random).late()
    z = np.concatenate(late.z.swapaxes(0, 1)[np.linspace(0, late.z.shape[1] - 1, _KEPT).round().astype(int)])
    check_bounded(compiled.target, x := at_z(z).x)
    return _TransportDraws(
        x, z, widest(late.z, random), effective_size(late.z).min(), late.spacing * late.z.shape[1] / _KEPT
    )


def _agree(before: np.ndarray, after: np.ndarray, roles: Roles, drift: float) -> bool:
    """Whether the scalars have about the same median and spread in both sets of draws."""
    first, second = before[:, roles.scalars], after[:, roles.scalars]
    moved = np.abs(np.median(first, axis=0) - np.median(second, axis=0)) / spread(second)
    return bool(np.all(moved + np.abs(np.log(spread(first) / spread(second))) < drift))
