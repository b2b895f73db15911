"""Finds which entries of the discrete parameters each term of a density reads, by following its operations.

All the entries of all the discrete parameters are numbered in one sequence. The *scope* of an array has the
array's shape and one more axis, which lists the entries that each element reads, padded with -1. An operation
with no rule here is taken to read all that it is given, so a scope may be too wide but never too narrow.
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from ububu_dist.base.compiling import Effort
from ububu_dist.frontends.discrete.program import Joint, rewritten, scan_carries

WIDEST = 24  # entries. A scope is cut to this width, which is already too wide to sum over.

_ELEMENTWISE = re.compile(
    "a?(sin|cos|tan)h?|abs|add(_any)?|and|atan2|bessel_i[01]e|cbrt|ceil|clamp|convert_element_type|copy|"
    "(di|l|poly)gamma|div|eq|erf(c|_inv)?|exp(2|m1)?|floor|[gl][et]|igammac?|(integer_)?pow|is_finite|"
    "log(1p|istic)?|max|min|mul|ne|neg|nextafter|not|x?or|regularized_incomplete_beta|rem|round|r?sqrt|"
    "select_n|sign|square|stop_gradient|sub|zeta"
)
_MOVING = ("concatenate", "pad", "rev", "slice", "split", "stack", "tile", "transpose", "unstack")
_MATRIX = ("cholesky", "eigh", "lu", "qr", "svd")
_STEERING = {"gather": slice(1, 2), "dynamic_slice": slice(1, None), "select_n": slice(1)}


def scopes_of(terms: Joint, params: Any, values: Mapping[str, Any], data: Any) -> dict[str, np.ndarray]:
    """The scope of each named array of terms.

    Args:
        terms: Returns arrays by name.
        params: Any continuous parameters.
        values: Any values of the discrete parameters. Their entries are numbered in this order.
        data: The real data, since an index or a mask in it decides what a term reads.
    """
    values = dict(values)
    trace = rewritten(terms, params, values, data, keep_rules=False)
    jaxpr, count = trace.program.jaxpr, len(jax.tree.leaves(params))
    ends = np.cumsum([np.size(each) for each in values.values()])
    numbers = {
        name: np.arange(end - np.size(each), end, dtype=np.int32).reshape(*np.shape(each), 1)
        for (name, each), end in zip(values.items(), ends, strict=True)
    }
    scopes = dict(zip(jaxpr.invars[count:], jax.tree.leaves(numbers), strict=False))
    known = _steering_values(trace.program, set(jaxpr.invars[:count]), set(scopes), (params, values, data))
    return jax.tree.unflatten(trace.results, _followed(jaxpr, scopes, known))


def _followed(jaxpr: Any, scopes: dict[Any, np.ndarray], known: Mapping[Any, Any]) -> list[np.ndarray]:
    """The scopes of a jaxpr's results, given the `scopes` of its inputs and the `known` values."""

    def scope(variable: Any) -> np.ndarray:
        found = None if isinstance(variable, Literal) else scopes.get(variable)
        return np.empty((*variable.aval.shape, 0), np.int32) if found is None else found

    for equation in jaxpr.eqns:
        inputs = [scope(each) for each in equation.invars]
        if any(each.size for each in inputs):
            given = [each.val if isinstance(each, Literal) else known.get(each) for each in equation.invars]
            found = _propagated(equation, inputs, given)
            for variable, each in zip(equation.outvars, found, strict=True):
                scopes[variable] = _spread(each, variable.aval.shape)
    return [scope(each) for each in jaxpr.outvars]


def entry_counts(scope: np.ndarray) -> np.ndarray:
    """How many entries each element reads."""
    return (scope >= 0).sum(axis=-1)


def _steering_values(
    program: Any, continuous: set[Any], discrete: set[Any], arguments: Any
) -> dict[Any, Any]:
    """The values of the indices and conditions that steer discrete values, and read no continuous one."""
    wanted: dict[Any, None] = {}
    for equation in program.jaxpr.eqns:
        name, inputs = equation.primitive.name, [v for v in equation.invars if not isinstance(v, Literal)]
        steering = equation.invars[_STEERING.get("gather" if name.startswith("scatter") else name, slice(0))]
        if any(each in discrete and not any(each is other for other in steering) for each in inputs):
            wanted |= {each: None for each in steering if not isinstance(each, Literal)}
        for reached in (continuous, discrete):
            reached.update(() if reached.isdisjoint(inputs) else equation.outvars)
    if not (fixed := [each for each in wanted if each not in continuous]):
        return {}
    jaxpr = program.jaxpr.replace(
        outvars=fixed, debug_info=program.jaxpr.debug_info._replace(result_paths=None)
    )
    found = Effort.LEAST.jit(jaxpr_as_fun(ClosedJaxpr(jaxpr, program.consts)))(*jax.tree.leaves(arguments))
    return dict(zip(fixed, jax.device_get(found), strict=True))


def _propagated(equation: Any, inputs: list[np.ndarray], given: list[Any]) -> list[np.ndarray]:
    """The scopes of an equation's results, up to broadcasting. `given` has any known values of its inputs."""
    name, params, first = equation.primitive.name, equation.params, inputs[0]
    shapes = [each.aval.shape for each in equation.outvars]
    if name == "select_n" and given[0] is not None and not first.size:
        taken = np.asarray(given[0])[..., None]
        return [_union([np.where(taken == at, each, -1) for at, each in enumerate(inputs[1:])])]
    if _ELEMENTWISE.fullmatch(name):
        return [_union(inputs)]
    if name == "broadcast_in_dim":
        own = params["broadcast_dimensions"]
        return [np.expand_dims(first, [axis for axis in range(len(shapes[0])) if axis not in own])]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [first.reshape(*shapes[0], first.shape[-1])]
    if name in _MOVING:
        return _moved(partial(equation.primitive.bind, **params), inputs)
    if name.startswith(("reduce_", "arg")) and "axes" in params:
        return [_merged(first, params["axes"]).squeeze(tuple(params["axes"]))]
    if name.startswith("cum") or name == "sort":
        return [_merged(_union(inputs), [params.get("axis", params.get("dimension"))])] * len(shapes)
    if name == "dot_general":
        return [_product(inputs, *params["dimension_numbers"])]
    if name == "triangular_solve":
        rows, columns = first.ndim - 3, first.ndim - 2
        solved = _merged(inputs[1], [rows if params["left_side"] else columns])
        return [_union([_merged(first, [rows, columns]), solved])]
    if name in _MATRIX:
        batch = first.shape[:-3]
        own = _merged(first, [len(batch), len(batch) + 1])
        return [own.reshape(*batch, *[1] * (len(shape) - len(batch)), own.shape[-1]) for shape in shapes]
    if name == "gather":
        return [_gathered(equation, first, inputs[1], given[1])]
    if name == "dynamic_slice":
        return [_sliced(params["slice_sizes"], inputs, given)]
    if name.startswith("scatter") and given[1] is not None and not inputs[1].size:
        return [_union([first, _scattered(params, first.shape[:-1], given[1], inputs[2])])]
    if name == "scan":
        return _looped(equation, inputs)
    return [_distinct(np.concatenate([each.ravel() for each in inputs]))] * len(shapes)


def _looped(scan: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """The scopes of a `scan`'s results, if every step read all the rows. Steps run until none widens."""
    body, carries = scan.params["jaxpr"].jaxpr, scan_carries(scan)
    inputs = [*inputs[: carries.stop], *(_merged(each, [0])[0] for each in inputs[carries.stop :])]
    while True:
        found, before = _followed(body, dict(zip(body.invars, inputs, strict=True)), {}), inputs[carries]
        after = [_union(pair) for pair in zip(before, found, strict=False)]
        if all(map(np.array_equal, map(entry_counts, before), map(entry_counts, after))):
            return [*after, *found[len(after) :]]
        inputs[carries] = after


def _moved(operation: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The scopes after an operation that only moves elements. It is run on their positions, from 1."""
    width, places = max(each.shape[-1] for each in inputs), []
    rows: list[np.ndarray] = []
    for each in inputs:
        start = 1 + sum(len(row) for row in rows)
        rows.append(np.pad(flat(each), [(0, 0), (0, width - each.shape[-1])], constant_values=-1))
        places.append(np.arange(start, start + len(rows[-1])).reshape(each.shape[:-1]))
    table = np.concatenate([np.full((1, width), -1, np.int32), *rows])
    return [table[np.asarray(each)] for each in jax.tree.leaves(operation(*places))]


def _gathered(equation: Any, operand: np.ndarray, indices: np.ndarray, given: Any) -> np.ndarray:
    params = equation.params
    axes = params["dimension_numbers"]
    own = np.expand_dims(_merged(indices, [indices.ndim - 2])[..., 0, :], axes.offset_dims)
    if not operand.size:
        return own
    # An index that may vary can select any element along its axis.
    varies = [given is None or (indices[..., at, :] >= 0).any() for at in range(indices.shape[-2])]
    loose = [axis for axis, each in zip(axes.start_index_map, varies, strict=True) if each]
    places = np.where(np.array(varies), 0, np.zeros(indices.shape[:-1], int) if given is None else given)
    clipped = params | {"mode": lax.GatherScatterMode.CLIP, "fill_value": None, "unique_indices": False}
    operand = _spread(_merged(operand, loose), operand.shape[:-1])
    return _union([own, *_moved(lambda each: equation.primitive.bind(each, places, **clipped), [operand])])


def _sliced(sizes: Sequence[int], inputs: list[np.ndarray], given: list[Any]) -> np.ndarray:
    found = inputs[0]
    for axis, (size, own, start) in enumerate(zip(sizes, inputs[1:], given[1:], strict=True)):
        if start is None or own.size:
            found = _merged(found, [axis])
        else:
            found = found.take(np.clip(start, 0, found.shape[axis] - size) + np.arange(size), axis)
    return _union([found, *inputs[1:]])


def _scattered(params: Any, shape: tuple[int, ...], indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    """The scope of the updates that a scatter writes to each element."""

    def add(each: Any) -> Any:
        return lax.scatter_add(
            np.zeros(shape), indices, each, params["dimension_numbers"], mode=params["mode"]
        )

    size = math.prod(shape)
    pull_back = jax.vjp(add, np.zeros(updates.shape[:-1]))[1]
    targets = np.asarray(pull_back(np.arange(1.0, size + 1).reshape(shape))[0], int).reshape(-1, 1)
    pairs = np.stack(np.broadcast_arrays(targets - 1, flat(updates)), axis=-1).reshape(-1, 2)
    targets, entries = np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0).T
    ranks = np.minimum(np.arange(len(targets)) - np.searchsorted(targets, targets), WIDEST - 1)
    found = np.full((size, ranks.max(initial=-1) + 1), -1, np.int32)
    found[targets, ranks] = entries
    return found.reshape(*shape, found.shape[-1])


def _product(inputs: list[np.ndarray], contracted: Any, batches: Any) -> np.ndarray:
    sides = []
    for each, summed, batch in zip(inputs, contracted, batches, strict=True):
        sides.append(np.moveaxis(_merged(each, summed), batch, range(len(batch))))
        rest = [axis for axis in range(each.ndim - 1) if axis not in batch]
        sides[-1] = sides[-1].squeeze(tuple(len(batch) + rest.index(axis) for axis in summed))
    (left, right), shared = sides, len(batches[0])
    own = left.ndim - 1, left.ndim + right.ndim - 2 - shared
    return _union(
        [np.expand_dims(left, tuple(range(*own))), np.expand_dims(right, tuple(range(shared, own[0])))]
    )


def _union(scopes: Sequence[np.ndarray]) -> np.ndarray:
    """The union of scopes, element by element."""
    filled = [each for each in scopes if each.shape[-1]] or scopes[:1]
    if all(np.array_equal(each, filled[0]) for each in filled[1:]):
        return filled[0]
    shape = np.broadcast_shapes(*(each.shape[:-1] for each in filled))
    return _distinct(np.concatenate([_spread(each, shape) for each in filled], axis=-1))


def _merged(scope: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The union along some axes, which keep a length of 1."""
    shape = [1 if axis in axes else length for axis, length in enumerate(scope.shape[:-1])]
    width = math.prod(scope.shape[axis] for axis in (*axes, -1))
    return _distinct(np.moveaxis(scope, axes, range(-len(axes), 0)).reshape(*shape, width))


def _distinct(scope: np.ndarray) -> np.ndarray:
    found = np.sort(scope, axis=-1)
    found[..., 1:][found[..., 1:] == found[..., :-1]] = -1
    width = min(entry_counts(found).max(initial=0), WIDEST)
    return np.sort(found, axis=-1)[..., found.shape[-1] - width :]


def _spread(scope: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(scope, (*shape, scope.shape[-1]))


def flat(scope: np.ndarray) -> np.ndarray:
    return scope.reshape(math.prod(scope.shape[:-1]), scope.shape[-1])
