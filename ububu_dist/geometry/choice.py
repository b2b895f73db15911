"""Which coordinates a run uses: the Laplace Gaussian's, or a fitted transport's."""

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry.basins import Basin, find_basin
from ububu_dist.geometry.geometry import Choice, Geometry, OnHost
from ububu_dist.geometry.instruments import WIDTH, computing
from ububu_dist.geometry.laplace import inspected, laplace_misfit, smoothed
from ububu_dist.geometry.long_tails import with_long_tails
from ububu_dist.geometry.roles import assign_roles
from ububu_dist.geometry.roughness import Rough
from ububu_dist.geometry.search import find_geometry
from ububu_dist.geometry.survey import survey
from ububu_dist.geometry.transported import has_latent_scale
from ububu_dist.job.options import Estimator
from ububu_dist.models.target import Target
from ububu_dist.streams import Stream
from ububu_dist.whitening.basic import Dense

_CHEAP_SECONDS = 3e-4  # of a gradient, in float32: a survey's 60,000 then take under a minute
# Misfits. Below the first, even a funnel's neck holds too little to matter. From the second a survey pays for
# a cheap model in one dimension, and from the third for any.
_CLOSE_FIT, _POOR_FIT, _HOPELESS_FIT = 0.3, 1.5, 10.0
_COSTLY_HESSIAN = 2000  # parameters, above which the mode search costs more than a survey
_FEWEST_IN_A_HIERARCHY = 4
_MOST_SLOPE = 3.5  # over the median, at the survey's draws. A Gaussian of four parameters gives about 2.5.


def choose_geometry(target: Target, estimator: Estimator, seed: int, laplace_only: bool = False) -> Choice:
    wanted = estimator.precondition
    if wanted == "transport":
        return survey(target, seed)
    if (
        laplace_only
        or wanted != "auto"
        or estimator.method.laplace_base
        or target.model.whitening is not None
    ):
        return _inspected(target, _basin_as_asked(target, estimator))
    random = np.random.default_rng([int(Stream.CHOICE), seed])
    # A step from the user is meant for the Laplace coordinates, where there are any.
    free = estimator.step_size is None
    cheap = free and target.host.gradient_cost.seconds < _CHEAP_SECONDS
    large = target.dimension > _COSTLY_HESSIAN and target.model.hessian is None
    funnel = free and target.dimension >= _FEWEST_IN_A_HIERARCHY and has_latent_scale(target)
    doubtful = None
    if (funnel and (cheap or large)) or (cheap and large and _hopeless_at_a_glance(target, random)):
        doubtful = survey(target, seed)
        # Where chains from dispersed starts were too slow, a local mode may be a better start.
        if large or not doubtful.notices:
            return doubtful
    try:
        basin = find_basin(target, estimator)
    except NumericalError as refusal:
        return doubtful or _or_gaussian(target, survey(target, seed, refusal=refusal), random)
    laplace = _inspected(target, basin)
    if free:
        laplace = _drawn_in(target, _fitted(target, laplace, random), random)
        worthwhile = funnel or (cheap and not target.solves)  # a survey compiles a solver several times over
        poor = laplace.misfit > (_poor_fit(target) if worthwhile else _HOPELESS_FIT)
        necked = cheap and laplace.misfit > _CLOSE_FIT and not poor
        necked = necked and (funnel or _has_neck(target, laplace.geometry, random))
        if (poor or necked) and (found := _surveyed_from(target, seed, basin, laplace)):
            return found
    # Only a second survey can clear the first one's doubts: a good fit at one mode says nothing of others.
    return laplace._replace(notices=(*basin.notices, *(doubtful.notices if doubtful else ())))


def _poor_fit(target: Target) -> float:
    """The misfit is the worst coordinate's, so noise alone raises it with their number."""
    return _POOR_FIT * (1 + np.log10(target.dimension) / 2)


def _fitted(target: Target, choice: Choice, random: np.random.Generator) -> Choice:
    kinked = choice.roughness.kinked
    geometry = smoothed(target, choice.geometry) if kinked else choice.geometry
    return choice._replace(geometry=geometry, misfit=laplace_misfit(target, geometry, random, kinked))


def _drawn_in(target: Target, choice: Choice, random: np.random.Generator) -> Choice:
    """With any long tails drawn in. They are no reason to fit a transport, which misses their ends."""
    geometry = with_long_tails(target, choice.geometry)
    if geometry.tails is None:
        return choice
    fit = laplace_misfit(geometry.view(target), geometry, random, choice.roughness.kinked)
    return choice._replace(geometry=geometry, misfit=min(fit, choice.misfit))


def _surveyed_from(target: Target, seed: int, basin: Basin, laplace: Choice) -> Choice | None:
    """The better of a transport and the Laplace Gaussian. None leaves the pilot to judge the second."""
    try:
        found = survey(target, seed, laplace.geometry if laplace.misfit < _HOPELESS_FIT else basin.start)
    except Rough:
        raise
    except NumericalError:
        return None
    found = found._replace(notices=(*basin.notices, *found.notices))
    return (
        found if found.misfit < max(laplace.misfit, _POOR_FIT) else found._replace(geometry=laplace.geometry)
    )


def _or_gaussian(target: Target, found: Choice, random: np.random.Generator) -> Choice:
    """With more coefficients than rows there is no mode, and yet the posterior may be close to Gaussian."""
    if found.misfit < _HOPELESS_FIT or target.dimension > _COSTLY_HESSIAN:
        return found
    rough = Geometry("dense", found.draws.mean(axis=0), Dense(np.diag(found.draws.std(axis=0))))
    gaussian = smoothed(target, rough)
    fit = laplace_misfit(target, gaussian, random, whitened=True)
    # In a funnel the fit narrows until it sees no neck, but the survey's draws still show one.
    gradients = np.array([target.host.evaluate(x)[1] for x in found.draws])
    slopes = np.linalg.norm(OnHost(gaussian.whitening).transpose(gradients), axis=1)
    even = slopes.max() < _MOST_SLOPE * np.median(slopes)
    return found._replace(geometry=gaussian, misfit=fit) if even and fit < _poor_fit(target) else found


def _inspected(target: Target, basin: Basin) -> Choice:
    found = inspected(target, basin.geometry)
    return Choice(
        basin.geometry, notices=basin.notices, roughness=found._replace(error=found.error + basin.error)
    )


def _basin_as_asked(target: Target, estimator: Estimator) -> Basin:
    try:
        return find_basin(target, estimator)
    except NumericalError as refusal:
        way = 'precondition = "auto"' if target.model.whitening is None else 'precondition = "transport"'
        raise NumericalError(
            f'{refusal} A hierarchy needs no mode with gradients = "exact" and {way}.'
        ) from None


def _hopeless_at_a_glance(target: Target, random: np.random.Generator) -> bool:
    """By a diagonal Laplace fit, which spares a large hierarchy its whole Hessian."""
    try:
        diagonal = find_geometry(target, Estimator(precondition="diagonal"))
    except NumericalError:
        return True
    return laplace_misfit(target, diagonal, random) > _HOPELESS_FIT


def _has_neck(target: Target, laplace: Geometry, random: np.random.Generator) -> bool:
    """A centred hierarchy may have a local mode, from which Laplace chains never enter its funnel."""
    if target.dimension < _FEWEST_IN_A_HIERARCHY:
        return False
    draws = laplace.centre + OnHost(laplace.whitening).apply(
        random.standard_normal((2 * WIDTH, target.dimension))
    )
    with computing(target) as instruments:
        return any(layer.neck is not None for layer in assign_roles(instruments, draws, random).layers)
