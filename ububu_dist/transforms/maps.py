"""The maps that a run may use. Each is fitted from the draws of the one before, and says what that costs."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ububu_dist.base.streams import Stream
from ububu_dist.density.traced.host import ROWS
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import AUTO_DENSE_DIMENSION, Estimator, Preconditioner
from ububu_dist.mcmc.hmc import advance, effective_size, usable, whitened, widest
from ububu_dist.transforms.fit import Fit, unsettled_notice
from ububu_dist.transforms.geometry import Geometry, OnHost
from ububu_dist.transforms.hierarchical.fitting import fit_transport, transport_seconds
from ububu_dist.transforms.linear.basic import Dense, LowRank
from ububu_dist.transforms.linear.laplace import laplace_geometry
from ububu_dist.transforms.linear.metric import MOST_RANK, diagonal, fit_metric
from ububu_dist.transforms.linear.warmup import SETTLED_ESS, Warmup, warm_up
from ububu_dist.transforms.sparse.fitting import fit_field
from ububu_dist.transforms.sparse.structure import Structure

WARMUP_GRADIENTS = 30_000  # about what one takes
_NEWTON_HESSIANS = 10
_SEGMENT = 800  # gradients a chain
_GAUSSIAN_DRAWS = 161  # enough for the paths along which a density's roughness is inspected
_SHRINKINGS = 40
# Parameters, from which the metric's rank is too low: for a series or a map, and for independent groups.
_LINKED, _LARGE = 2 * MOST_RANK, 10 * MOST_RANK


class Map(NamedTuple):
    seconds: Callable[[Target], float]  # of fitting it, as counted
    fit: Callable[[Target, Fit, np.random.Generator], Fit]


def skips_warm_up(target: Target, estimator: Estimator) -> bool:
    """Inexact gradients need the Laplace Gaussian, and a model that knows its own shape needs no more."""
    model = target.model
    known = model.well_behaved or model.hessian is not None or model.whitening is not None
    return estimator.method.laplace_base or (
        known and estimator.precondition not in ("low-rank", "transport", "sparse")
    )


def as_field(target: Target, estimator: Estimator, start: np.ndarray, seed: int) -> Fit | None:
    """The sparse map, if it serves. On a large model the warm-up would take longer, and often not settle."""
    random = np.random.default_rng([int(Stream.FIELD), seed])
    if estimator.precondition == "sparse":
        return fit_field(target, start, random)
    if estimator.precondition != "auto" or target.dimension < _LINKED or target.solves:
        return None

    def needed(found: Structure) -> bool:
        return found.linked or (target.dimension >= _LARGE and len(found.scales) + len(found.doubtful) > 0)

    with suppress(NumericalError, np.linalg.LinAlgError):
        return fit if (fit := fit_field(target, start, random, needed)).settled else None
    return None


def later_maps(target: Target, estimator: Estimator, first: Fit) -> list[Map]:
    """Those that may improve on the first, cheapest first. A step from the user is meant for the first."""
    chosen = estimator.precondition != "auto" or estimator.step_size is not None
    if chosen or estimator.method.laplace_base or target.model.whitening is not None:
        return []
    if skips_warm_up(target, estimator) or first.geometry.field is not None:
        return [LOW_RANK, TRANSPORT]
    # The Hessian adds only the directions that the metric leaves out: slight ones, unless it is full.
    gains = target.dimension > MOST_RANK and (first.saturated or estimator.target_ess or estimator.minutes)
    return [LAPLACE, TRANSPORT] if gains and target.dimension <= AUTO_DENSE_DIMENSION else [TRANSPORT]


def from_warm_up(
    target: Target, warmup: Warmup, random: np.random.Generator, kind: Preconditioner = "low-rank"
) -> Fit:
    """In its metric or, as "diagonal" or "none", in less of it."""
    x, gradient, metric = warmup.x, warmup.gradient, warmup.metric
    # The gradient's mean is zero, so subtracting it cancels most of the noise in the draws' mean.
    centre = x.mean(axis=(0, 1)) - metric.apply(metric.transpose(gradient.mean(axis=(0, 1))))
    stiffest = 1.0
    if kind != "low-rank":
        metric = diagonal(metric.scale ** (kind == "diagonal"))
        stiffest = widest(metric.transpose(gradient), random) ** 2
    z = metric.dual.transpose(x - centre)
    geometry = Geometry(kind, centre, metric.compact(), (widest(z, random) ** -2, stiffest))
    doubts = () if warmup.settled else (unsettled_notice(target, x),)
    return Fit.of(geometry, x, z, warmup.spacing, doubts, random)._replace(
        diverged=warmup.diverged, saturated=len(metric.stretch) == MOST_RANK
    )


def at_mode(target: Target, estimator: Estimator, start: np.ndarray, random: np.random.Generator) -> Fit:
    """The Laplace Gaussian, with draws of its own in place of the posterior's."""
    geometry = laplace_geometry(target, estimator, start)
    count = ROWS * 4 if target.model.well_behaved else _GAUSSIAN_DRAWS
    z = random.standard_normal((count, target.dimension)) / np.sqrt(geometry.curvatures[1])
    offsets = OnHost(geometry.whitening).apply(z)
    # A Hessian sees no kink, so the Gaussian may be far too wide for its draws to show anything.
    highest = highest_typical(target, geometry.centre)
    for _ in range(_SHRINKINGS):
        if any(target.host.evaluate(geometry.centre + offset)[0] < highest for offset in offsets[:4]):
            break
        offsets /= 2
    return Fit(geometry, geometry.centre + offsets, None)


def highest_typical(target: Target, mode: np.ndarray) -> float:
    """The potential of a Gaussian's draw that is about 3 sds of a χ²/2 above the usual."""
    return target.host.evaluate(mode)[0] + target.dimension / 2 + 2 * np.sqrt(target.dimension)


def _low_rank(target: Target, before: Fit, random: np.random.Generator) -> Fit:
    starts = usable(target.host, target.start, before.x[:ROWS] - target.start)
    return from_warm_up(target, warm_up(target, starts, random), random)


@np.errstate(all="ignore")
def _laplace(target: Target, before: Fit, random: np.random.Generator) -> Fit:
    """The Hessian gives every direction at once, and the draws then correct those in which it misleads."""
    geometry = laplace_geometry(target, Estimator(precondition="dense"), before.x.mean(axis=0))
    assert isinstance(geometry.whitening, Dense)
    matrix, centre = geometry.whitening.matrix, before.x.mean(axis=0)
    z = np.linalg.solve(matrix, (before.x - centre).T).T
    gradient = target.host.evaluate_rows(before.x)[1] @ matrix
    if not np.isfinite(z + gradient).all():
        raise NumericalError("The Hessian at the mode is singular.")
    metric: LowRank = fit_metric(z[None], gradient[None], np.ones(len(centre)))
    whitening, z, step_size = (
        Dense(metric.transpose(matrix)),
        metric.dual.transpose(z)[:ROWS],
        np.full(ROWS, 0.1),
    )
    # The chains go on in it, since they may not have settled in a metric that left directions out.
    for shared in (False, True):
        evaluate = whitened(target.host, centre, whitening)
        segment = advance(evaluate, z, step_size, np.pi, _SEGMENT, random, shared)
        z, step_size = segment.z[:, -1], np.full(ROWS, np.median(segment.step_size))
    shift = (segment.z - segment.gradient).mean(axis=(0, 1))
    centre, z = centre + whitening.apply(shift), segment.z - shift
    geometry = Geometry("dense", centre, whitening, (widest(segment.z, random) ** -2, 1.0))
    x = centre + whitening.apply(z)
    doubts = () if effective_size(segment.z).min() >= SETTLED_ESS else (unsettled_notice(target, x),)
    fit = Fit.of(geometry, x, z, segment.spacing, doubts, random)
    return fit._replace(diverged=segment.diverged, hidden=before.hidden)


LOW_RANK = Map(lambda target: WARMUP_GRADIENTS * target.host.row_seconds, _low_rank)
LAPLACE = Map(lambda target: _NEWTON_HESSIANS * target.host.hessian_seconds, _laplace)
TRANSPORT = Map(transport_seconds, fit_transport)
