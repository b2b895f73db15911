"""Starting points for the search for the posterior. They are the same for every seed."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ububu_dist.base.layout import name_some, unflatten
from ububu_dist.density.advice import support_remedy
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.workflow import Wanted
from ububu_dist.errors import InputError, NumericalError
from ububu_dist.job.faults import suggest

JITTER = 2.0  # on the unconstrained scale, as in Stan
_REACHES = (JITTER, 8.0, 4.0, 16.0)
_NUDGE = 0.1  # enough to leave a point where the density is 0/0
_NUDGES, _SCATTERED, _PRIOR_DRAWS, _FAR_FLUNG = 8, 100, 101, 400
_SECONDS, _FEWEST = 20.0, 20  # the time allowed for the search, and the fewest points to try
_DECADES = (-2, 4)  # the range of log10 |offset| for the distant points that are tried last
_RETREATS = 60  # halvings, after which an offset is lost in rounding
_GENERATIONS = 3  # levels of a hierarchy of priors


def find_start(density: LogDensity, given: Mapping[str, Any]) -> np.ndarray:
    """A point where the density and its gradient are finite, with the `given` values if there are any."""
    random = np.random.default_rng(0)
    candidates = _holding(density, given, random) if given else _anywhere(density, random)
    if is_usable(density, first := next(candidates)):
        return first
    for x in itertools.islice(candidates, max(int(_SECONDS / density.counted_call_seconds()), _FEWEST)):
        if is_usable(density, x):
            return x
    raise _refusal(density, first, bool(given))


def is_usable(density: LogDensity, x: np.ndarray) -> bool:
    value, gradient = density.evaluate(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


@np.errstate(all="ignore")
def usable(evaluate: Callable[[np.ndarray], Any], origin: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Returns origin + offsets, with each offset halved until U and its gradient there are finite."""
    for _ in range(_RETREATS):
        potential, gradient = evaluate(origin + offsets)
        if (finite := np.isfinite(potential + (gradient**2).sum(axis=1))).all():
            break
        offsets = np.where(finite[:, None], offsets, offsets / 2)
    return origin + offsets


def scattered(density: LogDensity, about: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the priors' locations, then forever alternate approximate prior draws and jittered points."""
    yield _from_priors(density, about, about, np.zeros(len(about)))
    # A solver can take very long far from its posterior.
    for reach in itertools.cycle((JITTER,) if density.solves else _REACHES):
        jittered = about + np.array([[JITTER], [reach]]) * random.uniform(-1, 1, (2, len(about)))
        yield _from_priors(density, about, jittered[0], random.standard_normal(len(about)))
        yield jittered[1]


def scattered_rows(density: LogDensity, count: int, random: np.random.Generator) -> np.ndarray:
    """[count, dimension]: rough draws from the priors, and points at several distances from the start."""
    shape, about = (count, density.dimension), density.start
    reaches = JITTER * 2.0 ** random.integers(-2, 1 if density.solves else 4, (count, 1))
    jittered = about + reaches * random.uniform(-1, 1, shape)
    half = np.resize(about, (count // 2, len(about)))
    jittered[: len(half)] = _from_priors(
        density, half, jittered[: len(half)], np.array(random.standard_normal(half.shape))
    )
    return jittered


def _from_priors(density: LogDensity, about: np.ndarray, otherwise: np.ndarray, z: np.ndarray) -> np.ndarray:
    """location + scale·z where the model states its priors. Exact draws would need a compilation."""
    if density.model.priors is None:
        return otherwise
    x = about
    for _ in range(_GENERATIONS):
        location, scale = density.prior_rows(np.atleast_2d(x)).reshape(2, *x.shape)
        with np.errstate(all="ignore"):
            x = np.where(np.isfinite(drawn := location + scale * z), drawn, otherwise)
    return x


def _anywhere(density: LogDensity, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Candidate starts, from the model's `init` to points far from it."""
    origin, size = density.origin, density.dimension
    yield origin
    others = scattered(density, origin, random)
    yield (middle := next(others))
    yield from (middle + random.uniform(-_NUDGE, _NUDGE, size) for _ in range(_NUDGES))
    yield from itertools.islice(others, _SCATTERED)
    if density.model.start_from is not None:
        yield from _prior_draws(density, {})
    for share_positive in np.resize([1, 0.5], _FAR_FLUNG):
        signs = np.where(random.random(size) < share_positive, 1, -1)
        yield origin + signs * 10 ** random.uniform(*_DECADES, size)


def _holding(
    density: LogDensity, given: Mapping[str, Any], random: np.random.Generator
) -> Iterator[np.ndarray]:
    shapes = {block.name: block.shape for block in density.parameters}
    for name in given.keys() - shapes:
        raise InputError(f'start names "{name}", which is not a parameter. {suggest(name, shapes)}')
    if density.model.start_from is not None:
        yield from _prior_draws(density, given)
        return
    values = {name: fitted(name, value, shapes[name]) for name, value in given.items()}
    for x in _anywhere(density, random):
        yield np.concatenate(
            [np.ravel(part) for part in (unflatten(density.parameters, x) | values).values()]
        )


def fitted(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast the starting value of the parameter `name` to its shape, or raise InputError."""
    try:
        return np.broadcast_to(np.asarray(value, np.float64), shape)
    except ValueError:
        raise InputError(
            f"start.{name} does not fit the parameter's shape {shape}. Give one number, or one per position."
        ) from None


def _prior_draws(density: LogDensity, given: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """Yield the median of some draws from the prior, and then each draw."""
    draws = np.ma.masked_invalid(density.prior_draws(given, _PRIOR_DRAWS))
    never = unflatten(density.parameters, draws.count(axis=0) == 0)
    for name in (name for name in given if never[name].any()):
        raise InputError(f"start.{name} is outside its prior's support, or on its edge. Move it inside.")
    yield np.ma.median(draws, axis=0).filled(0)
    yield from draws.filled(0)


def _refusal(density: LogDensity, x: np.ndarray, given: bool) -> Exception:
    value, gradient = density.evaluate(x)
    if density.callbacks.latest is not None:
        return density.callbacks.latest
    if given:
        tried, remedy = "", "Correct [start], or leave it out."
    else:
        tried, remedy = ", nor at any other point tried", "Give starting values by name, with start."
    remedy = f"{remedy} {support_remedy(density)}"
    for name, array in _named_data(density, x):
        if array.dtype.kind == "f" and (missing := np.argwhere(np.isnan(array))).size:
            remedy = (
                f"{name} is NaN at {missing[0].tolist()}: remove or fill such rows. Otherwise, give a start "
                "inside the support."
            )
            break
    if not np.isfinite(value):
        return NumericalError(f"The log density is not finite at the start{tried}: it is {-value}. {remedy}")
    names = name_some(density.parameters, np.flatnonzero(~np.isfinite(gradient)))
    return NumericalError(f"The gradient is not finite at the start{tried}, in {names}. {remedy}")


def _named_data(density: LogDensity, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a description and the values of each array of the data. Named arrays come first."""
    groups = density.workflow.groups(density.params(x[None]), Wanted(), 0)[0]
    named = {name: each.values for name, each in (groups.constant_data | groups.observed_data).items()}
    yield from ((f'The data "{name}"', np.asarray(each)) for name, each in named.items())
    yield from density.named_data()
