"""For each of JAX's operations: which rows of its inputs are needed for some rows of its result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ububu_dist.density.rows.graph import Traced

_ELEMENTWISE = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "bessel_i0e", "bessel_i1e", "cbrt", "ceil", "clamp", "convert_element_type", "copy", "cos", "cosh",
    "digamma", "div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "igamma",
    "igamma_grad_a", "igammac", "integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic",
    "lt", "max", "min", "mul", "ne", "neg", "nextafter", "not", "one_minus_square", "or", "polygamma",
    "pow", "reduce_precision", "regularized_incomplete_beta", "rem", "round", "rsqrt", "select_n", "sign",
    "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh", "xor", "zeta",
})  # fmt: skip
_REDUCTIONS = frozenset(
    ["reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"]
)
# These keep the number of axes. Each is listed with the parameter that names the axes that it works along.
_ALONG = {
    **dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp", "split"), "axis"),
    **dict.fromkeys(("concatenate", "sort"), "dimension"),
    "rev": "dimensions",
}


class Rule(NamedTuple):
    """How to compute a block of rows of a node.

    Attributes:
        axes: For each input, its axis of rows; or None if the whole input is needed.
        resized: Takes the rows in a block, and returns the operation's parameters that depend on that number.
        shift: The start and the stride, if row i of the result is row start + i × stride of the input.
    """

    axes: tuple[int | None, ...]
    resized: Callable[[int], dict[str, Any]] = lambda size: {}
    shift: tuple[int, int] | None = None


def rule_for(node: Traced, axis: int) -> Rule | None:
    """The rule for rows along this axis of the node, or None if one row may need many rows of an input."""
    name, params = node.name, node.params
    if name in _ELEMENTWISE:
        return _alike(node, axis)
    if name in _ALONG:
        along = params[_ALONG[name]]
        return None if axis in (along if isinstance(along, tuple) else [along]) else _alike(node, axis)
    if name in _REDUCTIONS or name == "squeeze":
        dropped = params["dimensions" if name == "squeeze" else "axes"]
        return Rule((_without(node.inputs[0], dropped)[axis],))
    return _RULES[name](node, axis) if name in _RULES else None


def _alike(node: Traced, axis: int) -> Rule:
    """The inputs have their rows along the same axis, except for those that are broadcast along it."""
    return Rule(tuple(axis if each.shape and each.shape[axis] > 1 else None for each in node.inputs))


def _without(node: Traced, dropped: Any) -> list[int]:
    return [axis for axis in range(len(node.shape)) if axis not in dropped]


def _with(values: Any, axis: int, value: int) -> tuple[int, ...]:
    return (*values[:axis], value, *values[axis + 1 :])


def _resizing(node: Traced, key: str, axis: int) -> Callable[[int], dict[str, Any]]:
    return lambda size: {key: _with(node.params[key], axis, size)}


def _broadcast(node: Traced, axis: int) -> Rule:
    sources = dict(zip(node.params["broadcast_dimensions"], enumerate(node.inputs[0].shape), strict=True))
    source, length = sources.get(axis, (None, 1))
    return Rule((source if length > 1 else None,), _resizing(node, "shape", axis))


def _reshape(node: Traced, axis: int) -> Rule | None:
    before, shape = math.prod(node.shape[:axis]), node.inputs[0].shape
    for own, length in enumerate(shape if node.params["dimensions"] is None else ()):
        if length == node.shape[axis] and math.prod(shape[:own]) == before:
            return Rule((own,), _resizing(node, "new_sizes", axis))
    return None


def _slice(node: Traced, axis: int) -> Rule:
    starts, limits = node.params["start_indices"], node.params["limit_indices"]
    strides = node.params["strides"] or (1,) * len(starts)

    def resized(size: int) -> dict[str, Any]:
        return {
            "start_indices": _with(starts, axis, 0),
            "limit_indices": _with(limits, axis, size),
            "strides": _with(strides, axis, 1),
        }

    shift = starts[axis], strides[axis]
    return Rule((axis,), resized, None if shift == (0, 1) else shift)


def _dynamic_slice(node: Traced, axis: int) -> Rule | None:
    if node.shape[axis] != node.inputs[0].shape[axis]:
        return None
    return Rule((axis, *[None] * len(node.shape)), _resizing(node, "slice_sizes", axis))


def _pad(node: Traced, axis: int) -> Rule | None:
    return None if any(node.params["padding_config"][axis]) else Rule((axis, None))


def _stack(node: Traced, axis: int) -> Rule | None:
    new = node.params["axis"]
    return None if axis == new else Rule((axis - (axis > new),) * len(node.inputs))


def _product(node: Traced, axis: int) -> Rule:
    """The result of `dot_general` has the batch axes, then the free axes of each input in turn."""
    contracted, batch = node.params["dimension_numbers"]
    left, right = (_without(each, (*contracted[at], *batch[at])) for at, each in enumerate(node.inputs))
    sources = [*zip(*batch, strict=True), *((own, None) for own in left), *((None, own) for own in right)]
    return Rule(sources[axis])


def _triangular_solve(node: Traced, axis: int) -> Rule | None:
    matrix_axes = len(node.shape) - 2
    if axis < matrix_axes:
        return Rule((axis, axis))
    return Rule((None, axis)) if axis == matrix_axes + node.params["left_side"] else None


def _gather(node: Traced, axis: int) -> Rule | None:
    operand, numbers = node.inputs[0], node.params["dimension_numbers"]
    if axis in numbers.offset_dims:  # the rows are an axis of each slice
        sliced = _without(operand, (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims))
        own = sliced[numbers.offset_dims.index(axis)]
        whole = operand.shape[own] == node.shape[axis]
        return Rule((own, None), _resizing(node, "slice_sizes", own)) if whole else None
    of_index = _without(node, numbers.offset_dims).index(axis)
    paired = dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    return Rule((paired.get(of_index), of_index))


_RULES: dict[str, Callable[[Traced, int], Rule | None]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
    "stack": _stack,
    "dot_general": _product,
    "triangular_solve": _triangular_solve,
    "gather": _gather,
    "transpose": lambda node, axis: Rule((node.params["permutation"][axis],)),
    "iota": lambda node, axis: (
        None if axis == node.params["dimension"] else Rule((), _resizing(node, "shape", axis))
    ),
}
