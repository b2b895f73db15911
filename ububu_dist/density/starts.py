"""Points from which to search for the posterior. They come from a fixed stream, so no seed is unlucky."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from ububu_dist.base.layout import name_some, unflatten
from ububu_dist.density.advice import support_remedy
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.host import HostTarget
from ububu_dist.density.traced.trees import flatten
from ububu_dist.density.user_code import blaming_user, call
from ububu_dist.density.workflow import Wanted
from ububu_dist.errors import InputError, NumericalError
from ububu_dist.job.faults import suggest

JITTER = 2.0  # on the unconstrained scale, as in Stan
_REACHES = (JITTER, 8.0, 4.0, 16.0)
_NUDGE = 0.1  # enough to leave a point where the density is 0/0
_NUDGES, _SCATTERED, _PRIOR_DRAWS, _FAR_FLUNG = 8, 100, 101, 400
_SECONDS, _FEWEST = 20.0, 20  # a costly model tries fewer
_DECADES = (-2, 4)  # the sizes of far-flung points
_GENERATIONS = 3  # of priors that depend on priors


def find_start(host: HostTarget, given: Mapping[str, Any]) -> np.ndarray:
    """A point where the density and its gradient are finite, with the `given` values if there are any."""
    random = np.random.default_rng(0)
    candidates = _holding(host, given, random) if given else _anywhere(host, random)
    if is_usable(host, first := next(candidates)):
        return first
    for x in itertools.islice(candidates, max(int(_SECONDS / host.counted_call_seconds), _FEWEST)):
        if is_usable(host, x):
            return x
    raise _refusal(host, first, bool(given))


def is_usable(host: HostTarget, x: np.ndarray) -> bool:
    value, gradient = host.evaluate(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def scattered(host: HostTarget, about: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """The prior's middle, then without end its rough draws and jittered points, in turn."""
    yield _from_priors(host, about, about, np.zeros(len(about)))
    # A solver can take very long far from its posterior.
    for reach in itertools.cycle((JITTER,) if host.target.solves else _REACHES):
        jittered = about + np.array([[JITTER], [reach]]) * random.uniform(-1, 1, (2, len(about)))
        yield _from_priors(host, about, jittered[0], random.standard_normal(len(about)))
        yield jittered[1]


def _from_priors(host: HostTarget, about: np.ndarray, otherwise: np.ndarray, z: np.ndarray) -> np.ndarray:
    """location + scale·z wherever the model gives its priors. True draws would take a compilation."""
    if host.target.model.priors is None:
        return otherwise
    x = about
    for _ in range(_GENERATIONS):
        location, scale = host.priors(x)
        with np.errstate(all="ignore"):
            x = np.where(np.isfinite(drawn := location + scale * z), drawn, otherwise)
    return x


def _anywhere(host: HostTarget, random: np.random.Generator) -> Iterator[np.ndarray]:
    origin, size = host.target.origin, host.target.dimension
    yield origin
    others = scattered(host, origin, random)
    yield (middle := next(others))
    yield from (middle + random.uniform(-_NUDGE, _NUDGE, size) for _ in range(_NUDGES))
    yield from itertools.islice(others, _SCATTERED)
    if host.target.model.start_from is not None:
        yield from _prior_draws(host, {})
    for share_positive in np.resize([1, 0.5], _FAR_FLUNG):
        signs = np.where(random.random(size) < share_positive, 1, -1)
        yield origin + signs * 10 ** random.uniform(*_DECADES, size)


def _holding(host: HostTarget, given: Mapping[str, Any], random: np.random.Generator) -> Iterator[np.ndarray]:
    shapes = {block.name: block.shape for block in host.target.parameters}
    for name in given.keys() - shapes:
        raise InputError(f'start names "{name}", which is not a parameter. {suggest(name, shapes)}')
    if host.target.model.start_from is not None:
        yield from _prior_draws(host, given)
        return
    values = {name: fitted(name, value, shapes[name]) for name, value in given.items()}
    for x in _anywhere(host, random):
        yield np.concatenate(
            [np.ravel(part) for part in (unflatten(host.target.parameters, x) | values).values()]
        )


def fitted(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A starting value, spread over its parameter's shape."""
    try:
        return np.broadcast_to(np.asarray(value, np.float64), shape)
    except ValueError:
        raise InputError(
            f"start.{name} does not fit the parameter's shape {shape}. Give one number, or one per position."
        ) from None


def _prior_draws(host: HostTarget, given: Mapping[str, Any]) -> Iterator[np.ndarray]:
    """Their median, then each of them."""

    @jax.jit
    def draw(seed: Any, arrays: Any) -> Any:
        assert host.target.model.start_from is not None
        with blaming_user("start_from"):
            start_from = partial(host.target.model.start_from, given)
            return flatten(call(start_from, jax.random.key(seed), host.target.data(arrays)), np.float64)

    draws = np.ma.masked_invalid([host.call(draw, np.array(seed)) for seed in range(_PRIOR_DRAWS)])
    never = unflatten(host.target.parameters, draws.count(axis=0) == 0)
    for name in (name for name in given if never[name].any()):
        raise InputError(f"start.{name} is outside its prior's support, or on its edge. Move it inside.")
    yield np.ma.median(draws, axis=0).filled(0)
    yield from draws.filled(0)


def _refusal(host: HostTarget, x: np.ndarray, given: bool) -> Exception:
    value, gradient = host.evaluate(x)
    if host.target.callbacks.latest is not None:
        return host.target.callbacks.latest
    if given:
        tried, remedy = "", "Correct [start], or leave it out."
    else:
        tried, remedy = ", nor at any other point tried", "Give starting values by name, with start."
    remedy = f"{remedy} {support_remedy(host.target)}"
    for name, array in _named_data(host.target, x):
        if array.dtype.kind == "f" and (missing := np.argwhere(np.isnan(array))).size:
            remedy = (
                f"{name} is NaN at {missing[0].tolist()}: remove or fill such rows. Otherwise, give a start "
                "inside the support."
            )
            break
    if not np.isfinite(value):
        return NumericalError(f"The log density is not finite at the start{tried}: it is {-value}. {remedy}")
    names = name_some(host.target.parameters, np.flatnonzero(~np.isfinite(gradient)))
    return NumericalError(f"The gradient is not finite at the start{tried}, in {names}. {remedy}")


def _named_data(target: FlatModel, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each array of the data, with words for it: first those that have a name."""
    groups = target.workflow.groups(target.params(x[None]), Wanted(), 0)[0]
    named = {name: each.values for name, each in (groups.constant_data | groups.observed_data).items()}
    if isinstance(data := target.data(target.arrays), Mapping):
        leaves = jax.tree.flatten_with_path(data)[0]
        named |= {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
    yield from ((f'The data "{name}"', np.asarray(each)) for name, each in named.items())
    yield from ((f"An array of shape {each.shape} in the data", each) for each in target.arrays)
