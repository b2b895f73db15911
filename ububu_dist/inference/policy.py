"""Finding the posterior: the first map, and all that can be said of the density whatever the map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.base.streams import Stream
from ububu_dist.density.traced.host import ROWS
from ububu_dist.density.traced.target import Target
from ububu_dist.diagnostics.modes import OtherMode, find_other_mode
from ububu_dist.diagnostics.roughness import Roughness, inspect
from ububu_dist.diagnostics.tails import TailIndex, measure_tails
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import Estimator
from ububu_dist.mcmc.hmc import spread, usable
from ububu_dist.transforms import propriety
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.geometry import OnHost
from ububu_dist.transforms.hierarchical.funnels import hidden_from_affine
from ububu_dist.transforms.linear.warmup import Show, first_points, warm_up
from ububu_dist.transforms.maps import (
    LAPLACE,
    TRANSPORT,
    as_field,
    at_mode,
    from_warm_up,
    highest_typical,
    skips_warm_up,
)
from ububu_dist.transforms.pullback import Transported
from ububu_dist.transforms.refusals import check_moved
from ububu_dist.transforms.tails import Tails

_MOVES = 2  # to a mode of greater mass
_GREATER = 1.0  # nats, which is about the noise in a mode's mass
_RUNAWAY = 1e4  # a spread, on the unconstrained scale


class Findings(NamedTuple):
    fit: Fit
    roughness: Roughness
    tails: TailIndex
    notices: tuple[Notice, ...] = ()  # that no map would clear
    other_mode: float = 0.0  # how far one that is too slight for a notice may move an estimate, in sds


def explore(target: Target, estimator: Estimator, seed: int, show: Show | None = None) -> Findings:
    random = np.random.default_rng([int(Stream.WARMUP), seed])
    with np.errstate(all="ignore"), propriety.explaining(target):
        fit, other = _in_greatest_mode(target, estimator, seed, random, show)
        if fit.doubts:
            propriety.check_flat(target, fit.x)
        roughness = _inspected(target, fit)
        tails = measure_tails(target, fit)
        warmed_up = fit.z is not None and fit.geometry.field is None
        if warmed_up and not fit.doubts:
            fit = fit._replace(hidden=hidden_from_affine(target, fit.x, random))
        if estimator.precondition == "dense" and fit.z is not None:
            fit = _needing_a_mode(target, lambda: LAPLACE.fit(target, fit, random))
        elif estimator.precondition == "transport":
            fit = TRANSPORT.fit(target, fit, random)
        elif tails.long and estimator.precondition == "auto" and warmed_up and not target.solves:
            fit = _drawn_in(target, tails.long, random)._replace(hidden=fit.hidden)
    if other is not None and other.matters:
        return Findings(fit, roughness, tails, (other.notice(target),))
    return Findings(fit, roughness, tails, other_mode=other.influence if other else 0)


def _in_greatest_mode(
    target: Target, estimator: Estimator, seed: int, random: np.random.Generator, show: Show | None
) -> tuple[Fit, OtherMode | None]:
    starts, left = None, np.zeros((0, target.dimension))
    for moves in range(_MOVES + 1):
        start = target.start if starts is None else starts[0]
        if skips_warm_up(target, estimator):
            fit = _needing_a_mode(target, lambda at=start: at_mode(target, estimator, at, random))  # type: ignore[misc]
        elif field := as_field(target, estimator, start, seed):
            fit = field
            if show:
                show(fit.x)
        else:
            starts = first_points(target, random) if starts is None else starts
            warmup, wanted = warm_up(target, starts, random, show), estimator.precondition
            fit = from_warm_up(
                target, warmup, random, wanted if wanted in ("none", "diagonal") else "low-rank"
            )
            left = np.vstack([left, warmup.replaced])
        check_moved(target, fit.x)
        if target.model.well_behaved:
            return fit, None
        other = find_other_mode(target, fit.x, fit.whitening, left, random)
        if other is None or other.log_mass < _GREATER or moves == _MOVES:
            break
        starts, left = np.resize(other.draws[::-1], (ROWS, target.dimension)), fit.x[:1]
    return fit, other


def _needing_a_mode(target: Target, fit: Callable[[], Fit]) -> Fit:
    try:
        return fit()
    except NumericalError as refusal:
        way = "transport" if target.model.whitening is not None else "auto"
        raise NumericalError(
            f'{refusal} A hierarchy needs no mode with gradients = "exact" and precondition = "{way}".'
        ) from None


def _inspected(target: Target, fit: Fit) -> Roughness:
    if fit.doubts and spread(fit.x).max() > _RUNAWAY:
        return Roughness()  # seen from chains that have run away, any slope is a wall
    whitening = OnHost(fit.whitening)

    def along(axis: int) -> np.ndarray:
        """One sd of a parameter, with the others following it."""
        line = whitening.apply(whitening.transpose(np.eye(1, target.dimension, axis)[0]))
        return line / line[axis] * spread(fit.x[:, axis])

    highest = np.inf
    if fit.z is None:  # some of a Gaussian's draws lie where the posterior has no mass
        highest = highest_typical(target, fit.geometry.centre)
    return inspect(target, fit.x, along, highest)


def _drawn_in(target: Target, tails: Tails, random: np.random.Generator) -> Fit:
    """The warm-up again, where long tails are short enough for chains to cross."""
    view = Transported(target, tails)
    starts = usable(view.host, tails.centre, tails.scale * random.standard_normal((ROWS, target.dimension)))
    fit = from_warm_up(view, warm_up(view, starts, random), random)
    target.host.gradient_evaluations += view.host.gradient_evaluations
    geometry = fit.geometry._replace(kind="transport", tails=tails)
    x, chains = (tails.forward(each, numpy=np)[0] for each in (fit.x, fit.chains))
    return fit._replace(geometry=geometry, x=x, chains=chains)
