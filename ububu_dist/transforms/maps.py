"""The maps that a run may use, and the cost of fitting each. A later map is fitted from earlier draws."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ububu_dist.base.streams import Stream
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.starts import usable
from ububu_dist.errors import NumericalError
from ububu_dist.job.options import AUTO_DENSE_DIMENSION, Estimator, Preconditioner
from ububu_dist.mcmc.adaptation import adapt, widest
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.transforms.elementwise import ElementwiseView
from ububu_dist.transforms.fit import Fit, unsettled_notice
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Dense, LowRank
from ububu_dist.transforms.linear.laplace import SMALL_DIMENSION, laplace_geometry
from ububu_dist.transforms.linear.metric import MOST_RANK, diagonal, fit_metric
from ububu_dist.transforms.linear.on_host import OnHost, whitened
from ububu_dist.transforms.linear.warmup import (
    LEAST_SECONDS,
    SETTLED_ESS,
    WARMUP_ESS,
    Show,
    Warmup,
    first_points,
    warm_up,
)
from ububu_dist.transforms.sparse.structure import SMALL_ARRAY, find_structure
from ububu_dist.transforms.tails import Tails

WARMUP_GRADIENTS = 30_000  # about what a warm-up takes
_FIELD_GRADIENTS, _FIELD_COMPILE_SECONDS = 5000, 12.0  # to fit the sparse map, and to compile its programs
_TRANSPORT_GRADIENTS = 100_000
_TRANSPORT_COMPILE_SECONDS = (0, 300), (6.0, 30.0)  # by the dimension, since larger models have more layers
_NUDGE = 0.1  # away from the start, where a parameter of 0 in a product may hide an entry of the Hessian
_NEWTON_HESSIANS = 10
_SEGMENT = 800  # gradients for each chain, in each of two rounds in the dense map
_MODE_GRADIENTS = (600, 12)  # allowed to `near_gaussian`: for L-BFGS, and per coordinate for Hessians
# The whitened gradient is compared with the Gaussian's at this many draws. In no direction may the root mean
# square difference exceed the second number. The log of a gamma variable passes if its shape is over about 6.
_COMPARED, _GAUSSIAN_GAP = 32, 0.35
_GAUSSIAN_DRAWS = 161  # enough for the 160 chords between draws that `diagnostics/roughness.py` inspects
_SHRINKINGS = 40
# The dimension from which the metric's rank is too low: for a series or lattice, and for independent groups.
_LINKED, _LARGE = 2 * MOST_RANK, 10 * MOST_RANK


class Map(NamedTuple):
    """A kind of map that can be fitted from the draws of an earlier one."""

    stage: str  # what the user is told while it is being fitted
    seconds: Callable[[LogDensity], float]  # the counted cost of fitting it
    fit: Callable[
        [LogDensity, Fit, np.random.Generator], Fit
    ]  # from an earlier fit. May raise NumericalError.
    # Whether to believe the fit if it finds the posterior improper. To a mode search, a funnel can look flat.
    judges_propriety: bool = False


def skips_warm_up(density: LogDensity, estimator: Estimator) -> bool:
    """Whether the Laplace Gaussian is needed (inexact gradients) or enough (a model of known shape)."""
    model = density.model
    known = model.well_behaved or model.hessian is not None or model.whitening is not None
    return estimator.method.laplace_base or (
        known and estimator.precondition not in ("low-rank", "transport", "sparse")
    )


def first_map(
    density: LogDensity,
    estimator: Estimator,
    starts: np.ndarray | None,
    seed: int,
    random: np.random.Generator,
    show: Show | None = None,
    aim: float = WARMUP_ESS,
) -> Fit:
    """Find the posterior, and fit the cheapest map that the model and the options allow.

    That is the Laplace Gaussian for a model that skips the warm-up, the sparse map for a large latent field,
    and otherwise the warm-up's metric.

    Args:
        density: The model.
        estimator: The job's options.
        starts: A row of x for each of the warm-up's chains; or None to scatter them about the model's start.
        seed: The job's.
        random: For the warm-up.
        show: Called with the draws so far, from time to time.
        aim: The ESS at which the warm-up may end.

    Raises:
        NumericalError: The posterior is improper, or lacks a mode that the options need.
    """
    start, wanted = density.start if starts is None else starts[0], estimator.precondition
    if skips_warm_up(density, estimator):
        with _needing_a_mode(density):
            return at_mode(density, estimator, start, random)
    if field := _as_field(density, wanted, start, np.random.default_rng([int(Stream.FIELD), seed])):
        if show:
            show(field.x)
        return field
    warmup = warm_up(density, first_points(density, random) if starts is None else starts, random, show, aim)
    return from_warm_up(density, warmup, random, wanted if wanted in ("none", "diagonal") else "low-rank")


def completed(
    density: LogDensity,
    estimator: Estimator,
    first: Fit,
    tails: Tails | None,
    random: np.random.Generator,
    aim: float,
) -> Fit:
    """Returns the map that the options ask for, fitted from `first`, or `first` itself.

    With `precondition = "auto"`, any long `tails` are shortened and the warm-up is run again. Raises
    `NumericalError` as `first_map` does.
    """
    if estimator.precondition == "dense" and first.z is not None:
        with _needing_a_mode(density):
            return LAPLACE.fit(density, first, random)
    if estimator.precondition == "transport":
        return TRANSPORT.fit(density, first, random)
    if not (tails and estimator.precondition == "auto" and first.from_warm_up and not density.solves):
        return first
    view = ElementwiseView(density, tails)
    starts = usable(
        view.evaluate_rows, tails.centre, tails.scale * random.standard_normal((ROWS, density.dimension))
    )
    # No check reads these draws. So a warm-up for plain draws, whose aim is lower, can end at that aim.
    warmup = warm_up(view, starts, random, aim=aim, least_seconds=LEAST_SECONDS * (aim >= WARMUP_ESS))
    fit = from_warm_up(view, warmup, random)
    geometry = fit.geometry._replace(kind="transport", transform=tails)
    assert fit.chains is not None
    return fit._replace(
        geometry=geometry,
        x=view.locate(fit.x),
        chains=view.locate(fit.chains),
        hidden=first.hidden,
        abandoned=None,
    )


def later_maps(density: LogDensity, estimator: Estimator, first: Fit) -> list[Map]:
    """Returns the maps that may improve on `first`, cheapest first. A job's `step_size` is for `first`."""
    chosen = estimator.precondition != "auto" or estimator.step_size is not None
    if chosen or estimator.method.laplace_base or density.model.whitening is not None:
        return []
    if skips_warm_up(density, estimator) or first.unrivalled:
        return [LOW_RANK, TRANSPORT]
    # The Hessian adds only directions that the metric leaves out, which matter little unless it is saturated.
    gains = density.dimension > MOST_RANK and (first.saturated or estimator.target_ess or estimator.minutes)
    # The transport fits nested or crossed groups poorly, because their effects trade off against each other.
    levels = sum(block.size > SMALL_ARRAY for block in density.parameters)
    return [
        *([LAPLACE] if gains and density.dimension <= AUTO_DENSE_DIMENSION else []),
        *([SPARSE] if levels > 1 and not density.solves else []),
        TRANSPORT,
    ]


@contextmanager
def _needing_a_mode(density: LogDensity) -> Iterator[None]:
    try:
        yield
    except NumericalError as refusal:
        way = "transport" if density.model.whitening is not None else "auto"
        raise NumericalError(
            f'{refusal} A hierarchy needs no mode with gradients = "exact" and precondition = "{way}".'
        ) from None


def _as_field(density: LogDensity, wanted: str, start: np.ndarray, random: np.random.Generator) -> Fit | None:
    """The sparse map, if it suits the model. A large model's warm-up is slower, and often does not settle."""
    if wanted == "sparse":
        return _sparse(density, start, random, forced=True)
    if wanted == "auto" and density.dimension >= _LINKED and not density.solves:
        with suppress(NumericalError, np.linalg.LinAlgError):
            return fit if (fit := _sparse(density, start, random)).settled else None
    return None


@np.errstate(all="ignore")
def _sparse(density: LogDensity, start: np.ndarray, random: np.random.Generator, forced: bool = False) -> Fit:
    (near,) = usable(density.evaluate_rows, start, _NUDGE * random.uniform(-1, 1, (1, len(start))))
    if (found := find_structure(density, near, random)) is None:
        raise NumericalError(
            "The Hessian is not sparse, or its factor would be too large. Leave precondition at its default."
        )
    if not (
        forced or found.linked or (density.dimension >= _LARGE and len(found.scales) + len(found.doubtful))
    ):
        raise NumericalError("A simpler map serves this field.")
    from ububu_dist.density.traced.target import to_jax
    from ububu_dist.transforms.sparse.fitting import fit_field

    fit = fit_field(to_jax(density), found, near, random)
    return fit._replace(unrivalled=True, seconds=_sparse_seconds(density))


def _sparse_after(density: LogDensity, before: Fit, random: np.random.Generator) -> Fit:
    try:
        return _sparse(density, np.median(before.x, axis=0), random, forced=True)
    except np.linalg.LinAlgError as error:
        raise NumericalError("The Hessian of the groups is singular.") from error


def _sparse_seconds(density: LogDensity) -> float:
    return _FIELD_COMPILE_SECONDS + _FIELD_GRADIENTS * density.row_seconds()


def from_warm_up(
    density: LogDensity, warmup: Warmup, random: np.random.Generator, kind: Preconditioner = "low-rank"
) -> Fit:
    """A fit in the warm-up's metric. "diagonal" keeps only its scales, and "none" only its centre."""
    x, gradient, metric = warmup.x, warmup.gradient, warmup.metric
    # The gradient's mean is zero, so subtracting it cancels most of the noise in the draws' mean.
    centre = x.mean(axis=(0, 1)) - metric.apply(metric.transpose(gradient.mean(axis=(0, 1))))
    stiffest = 1.0
    if kind != "low-rank":
        metric = diagonal(metric.scale ** (kind == "diagonal"))
        stiffest = widest(metric.transpose(gradient), random) ** 2
    z = metric.dual.transpose(x - centre)
    geometry = Geometry(kind, centre, metric.compact(), (widest(z, random) ** -2, stiffest))
    doubts = () if warmup.settled else (unsettled_notice(density, x),)
    return Fit.of(geometry, x, z, warmup.spacing, doubts, random)._replace(
        diverged=warmup.diverged, abandoned=warmup.replaced, saturated=len(metric.stretch) == MOST_RANK
    )


def at_mode(density: LogDensity, estimator: Estimator, start: np.ndarray, random: np.random.Generator) -> Fit:
    """The Laplace Gaussian, with draws from that Gaussian in place of posterior draws."""
    geometry = laplace_geometry(density, estimator, start)
    count = ROWS * 4 if density.model.well_behaved else _GAUSSIAN_DRAWS
    z = random.standard_normal((count, density.dimension)) / np.sqrt(geometry.curvatures[1])
    offsets = OnHost(geometry.whitening).apply(z)
    # A Hessian ignores kinks, so the Gaussian may be far too wide. Shrink the draws until one is typical.
    highest = highest_typical(density, geometry.centre)
    for _ in range(_SHRINKINGS):
        if any(density.evaluate(geometry.centre + offset)[0] < highest for offset in offsets[:4]):
            break
        offsets /= 2
    return Fit(geometry, geometry.centre + offsets, None)


def near_gaussian(density: LogDensity, random: np.random.Generator) -> Fit | None:
    """The Laplace Gaussian, if few gradients find it and it is close to the posterior. Otherwise None."""
    if density.dimension > SMALL_DIMENSION:
        return None
    density.usage.limit = (
        density.usage.gradients + _MODE_GRADIENTS[0] + _MODE_GRADIENTS[1] * density.dimension
    )
    try:
        fit = at_mode(density, Estimator(), density.start, random)
    except NumericalError:
        return None
    finally:
        density.usage.limit = math.inf
    whitening, z = OnHost(fit.geometry.whitening), random.standard_normal((_COMPARED, density.dimension))
    gradients = density.evaluate_rows(fit.geometry.centre + whitening.apply(z))[1]
    gaps = np.array(list(map(whitening.transpose, gradients))) - z
    close = np.isfinite(gaps).all() and np.linalg.norm(gaps, 2) < _GAUSSIAN_GAP * math.sqrt(_COMPARED)
    return fit._replace(gaussian=True) if close else None


def highest_typical(density: LogDensity, mode: np.ndarray) -> float:
    """The greatest potential of a typical draw: about 3 sds above its mean, if the posterior is Gaussian."""
    return density.evaluate(mode)[0] + density.dimension / 2 + 2 * np.sqrt(density.dimension)


def _low_rank(density: LogDensity, before: Fit, random: np.random.Generator) -> Fit:
    starts = usable(density.evaluate_rows, density.start, before.x[:ROWS] - density.start)
    return from_warm_up(density, warm_up(density, starts, random), random)


@np.errstate(all="ignore")
def _laplace(density: LogDensity, before: Fit, random: np.random.Generator) -> Fit:
    """A dense map from the Hessian at the mode, corrected where the earlier draws disagree with it."""
    geometry = laplace_geometry(density, Estimator(precondition="dense"), before.x.mean(axis=0))
    assert isinstance(geometry.whitening, Dense)
    matrix, centre = geometry.whitening.matrix, before.x.mean(axis=0)
    z = np.linalg.solve(matrix, (before.x - centre).T).T
    gradient = density.evaluate_rows(before.x)[1] @ matrix
    if not np.isfinite(z + gradient).all():
        raise NumericalError("The Hessian at the mode is singular.")
    metric: LowRank = fit_metric(z[None], gradient[None], np.ones(len(centre)))
    whitening = Dense(metric.transpose(matrix))
    z, step_size = metric.dual.transpose(z)[:ROWS], np.full(ROWS, 0.1)
    # Run the chains again, since they may not have settled in a metric that left directions out.
    for shared in (False, True):
        evaluate = whitened(density.evaluate_rows, centre, whitening)
        segment = adapt(evaluate, z, step_size, np.pi, _SEGMENT, random, shared)
        z, step_size = segment.z[:, -1], np.full(ROWS, np.median(segment.tuning.step_size))
    shift = (segment.z - segment.gradient).mean(axis=(0, 1))
    centre, z = centre + whitening.apply(shift), segment.z - shift
    geometry = Geometry("dense", centre, whitening, (widest(segment.z, random) ** -2, 1.0))
    x = centre + whitening.apply(z)
    doubts = () if effective_size(segment.z).min() >= SETTLED_ESS else (unsettled_notice(density, x),)
    fit = Fit.of(geometry, x, z, segment.spacing, doubts, random)
    return fit._replace(diverged=segment.outcomes.lost.mean(), hidden=before.hidden)


def _transport(density: LogDensity, before: Fit, random: np.random.Generator) -> Fit:
    from ububu_dist.density.traced.target import to_jax
    from ububu_dist.transforms.hierarchical.fitting import fit_transport

    return fit_transport(to_jax(density), before, random)


def _transport_seconds(density: LogDensity) -> float:
    compiling = float(np.interp(density.dimension, *_TRANSPORT_COMPILE_SECONDS))
    return compiling + _TRANSPORT_GRADIENTS * density.row_seconds()


LOW_RANK = Map("Running the warm-up", lambda density: WARMUP_GRADIENTS * density.row_seconds(), _low_rank)
LAPLACE = Map(
    "Fitting a dense metric", lambda density: _NEWTON_HESSIANS * density.hessian_seconds(), _laplace
)
SPARSE = Map("Fitting a sparse map", _sparse_seconds, _sparse_after)
TRANSPORT = Map("Fitting a nonlinear map", _transport_seconds, _transport, judges_propriety=True)
