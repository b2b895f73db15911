"""Points from which to search for the posterior. They come from a fixed stream, so no seed is unlucky."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ububu_dist.errors import InputError, NumericalError
from ububu_dist.job_faults import suggest
from ububu_dist.models.advice import support_remedy
from ububu_dist.models.trees import flatten
from ububu_dist.models.user_code import blaming_user, call
from ububu_dist.multilevel.layout import name_some, unflatten

if TYPE_CHECKING:
    from ububu_dist.models.target import Target

_JITTER = 2.0  # on the unconstrained scale, as in Stan
_REACHES = (_JITTER, 8.0, 4.0, 16.0)
_NUDGE = 0.1  # enough to leave a point where the density is 0/0
_NUDGES, _SCATTERED, _PRIOR_DRAWS, _FAR_FLUNG = 8, 100, 101, 400
_SECONDS, _FEWEST = 20.0, 20  # a costly model tries fewer
_DECADES = (-2, 4)  # the sizes of far-flung points
_GENERATIONS = 3  # of priors that depend on priors


def find_start(target: "Target", given: Mapping[str, Any]) -> np.ndarray:
    """A point where the density and its gradient are finite, with the `given` values if there are any."""
    random = np.random.default_rng(0)
    candidates = _holding(target, given, random) if given else _anywhere(target, random)
    if is_usable(target, first := next(candidates)):
        return first
    for x in itertools.islice(candidates, max(int(_SECONDS / target.host.counted_call_seconds), _FEWEST)):
        if is_usable(target, x):
            return x
    raise _refusal(target, first, bool(given))


def is_usable(target: "Target", x: np.ndarray) -> bool:
    value, gradient = target.host.evaluate(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def scattered(target: "Target", about: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """The prior's middle, then without end its rough draws and jittered points, in turn."""
    yield _from_priors(target, about, about, np.zeros(len(about)))
    # A solver can take very long far from its posterior.
    for reach in itertools.cycle((_JITTER,) if target.opaque else _REACHES):
        jittered = about + np.array([[_JITTER], [reach]]) * random.uniform(-1, 1, (2, len(about)))
        yield _from_priors(target, about, jittered[0], random.standard_normal(len(about)))
        yield jittered[1]


def _from_priors(target: "Target", about: np.ndarray, otherwise: np.ndarray, z: np.ndarray) -> np.ndarray:
    """location + scale·z wherever the model gives its priors. True draws would take a compilation."""
    if target.model.priors is None:
        return otherwise
    x = about
    for _ in range(_GENERATIONS):
        location, scale = target.host.priors(x)
        with np.errstate(all="ignore"):
            x = np.where(np.isfinite(drawn := location + scale * z), drawn, otherwise)
    return x


def _anywhere(target: "Target", random: np.random.Generator) -> Iterator[np.ndarray]:
    origin, size = target.origin, target.dimension
    yield origin
    others = scattered(target, origin, random)
    yield (middle := next(others))
    yield from (middle + random.uniform(-_NUDGE, _NUDGE, size) for _ in range(_NUDGES))
    yield from itertools.islice(others, _SCATTERED)
    if target.model.start_from is not None:
        yield from _prior_draws(target, {})
    for share_positive in np.resize([1, 0.5], _FAR_FLUNG):
        signs = np.where(random.random(size) < share_positive, 1, -1)
        yield origin + signs * 10 ** random.uniform(*_DECADES, size)


def _holding(target: "Target", given: Mapping[str, Any], random: np.random.Generator) -> Iterator[np.ndarray]:
    shapes = {block.name: block.shape for block in target.parameters}
    for name in given.keys() - shapes:
        raise InputError(f'start names "{name}", which is not a parameter. {suggest(name, shapes)}')
    if target.model.start_from is not None:
        yield from _prior_draws(target, given)
        return
    values = {name: fitted(name, value, shapes[name]) for name, value in given.items()}
    for x in _anywhere(target, random):
        yield np.concatenate([np.ravel(part) for part in (unflatten(target.parameters, x) | values).values()])


def fitted(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A starting value, spread over its parameter's shape."""
    try:
        return np.broadcast_to(np.asarray(value, np.float64), shape)
    except ValueError:
        raise InputError(
            f"start.{name} does not fit the parameter's shape {shape}. Give one number, or one per position."
        ) from None


def _prior_draws(target: "Target", given: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """Their median, then each of them."""

    @jax.jit
    def draw(seed: Any, arrays: Any) -> Any:
        assert target.model.start_from is not None
        with blaming_user("start_from"):
            start_from = partial(target.model.start_from, given)
            return flatten(call(start_from, jax.random.key(seed), target.data(arrays)), np.float64)

    draws = np.ma.masked_invalid([target.host.call(draw, np.array(seed)) for seed in range(_PRIOR_DRAWS)])
    never = unflatten(target.parameters, draws.count(axis=0) == 0)
    for name in (name for name in given if never[name].any()):
        raise InputError(f"start.{name} is outside its prior's support, or on its edge. Move it inside.")
    yield np.ma.median(draws, axis=0).filled(0)
    yield from draws.filled(0)


def _refusal(target: "Target", x: np.ndarray, given: bool) -> Exception:
    value, gradient = target.host.evaluate(x)
    if target.callbacks.latest is not None:
        return target.callbacks.latest
    if given:
        tried, remedy = "", "Correct [start], or leave it out."
    else:
        tried, remedy = ", nor at any other point tried", "Give starting values by name, with start."
    remedy = f"{remedy} {support_remedy(target)}"
    for array in target.arrays:
        if (missing := np.argwhere(np.isnan(array))).size:
            remedy = (
                f"An array of shape {array.shape} in the data is NaN at {missing[0].tolist()}: remove or "
                "fill such rows. Otherwise, give a start inside the support."
            )
    if not np.isfinite(value):
        return NumericalError(f"The log density is not finite at the start{tried}: it is {-value}. {remedy}")
    names = name_some(target.parameters, np.flatnonzero(~np.isfinite(gradient)))
    return NumericalError(f"The gradient is not finite at the start{tried}, in {names}. {remedy}")
