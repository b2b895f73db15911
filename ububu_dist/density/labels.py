"""From the names of axes and their coordinates, as ArviZ takes them, to the labels of a model's outputs."""

from collections.abc import Mapping, Sequence
from typing import Any

from ububu_dist.density.user_code import blaming_user, call
from ububu_dist.errors import InputError
from ububu_dist.job.faults import suggest

Coords = Mapping[Any, Sequence[Any]]
Dims = Mapping[str, Sequence[str | None]]

_MIDNIGHT = " 00:00:00"  # which pandas adds to a date


def labels_for(coords: Coords, dims: Sequence[str | None], shape: tuple[int, ...]) -> list[list[str]]:
    """The labels along each axis. An axis is numbered unless it has one distinct coord for each entry."""
    named = (
        [str(each).removesuffix(_MIDNIGHT) for each in coords.get(dim, ())]
        for dim in (*dims, *[None] * len(shape))
    )
    return [
        own if len(own) == len(set(own)) == length else list(map(str, range(length)))
        for own, length in zip(named, shape, strict=False)
    ]


def relabelled(model: Any, coords: Coords, dims: Dims) -> dict[str, Any]:
    """The fields `labels`, `dims` and `coords` of the `Model` that `with_labels` returns."""
    given_coords, given_dims = _checked(coords, dims)
    if model.workflow.is_empty():  # its variables may be unknown, and one empty group must not stop a batch
        return {"dims": {**model.dims, **given_dims}, "coords": {**model.coords, **given_coords}}
    shapes, usual = _output_shapes(model), model.workflow.axes()
    known = [*shapes, *usual]
    for name in (name for name in given_dims if name not in known):
        raise InputError(f'dims names "{name}", which the model does not have. {suggest(name, known)}')
    dims = {name: own for name, own in usual.items() if any(own)} | dict(model.dims) | given_dims
    coords, axes = {**model.coords, **given_coords}, {axis for own in dims.values() for axis in own if axis}
    for axis in (axis for axis in given_coords if axis not in axes and axis not in model.coords):
        remedy = suggest(axis, sorted(axes)) if axes else "Say in dims which variables have it."
        raise InputError(f'coords names "{axis}", which is no axis of any variable. {remedy}')
    labels = dict(model.labels)
    for name, shape in shapes.items():
        if name in given_dims or given_coords.keys() & dims.get(name, ()):
            _check_fit(name, shape, dims[name], coords)
            if any(axis in coords for axis in dims[name]):
                labels[name] = labels_for(coords, dims[name], shape)
    return {"labels": labels, "dims": dims, "coords": coords}


def _checked(coords: Coords, dims: Dims) -> tuple[dict[str, list[Any]], dict[str, tuple[str | None, ...]]]:
    try:
        if not any(isinstance(each, str | set) for each in coords.values()):
            return (
                {axis: _as_list(each) for axis, each in coords.items()},
                {name: (own,) if isinstance(own, str) else tuple(own) for name, own in dims.items()},
            )
    except (AttributeError, TypeError):
        pass
    raise InputError(
        'with_labels takes two dicts of lists. Write it as with_labels({"school": ["A", "B"]}, '
        '{"theta": ["school"]}).'
    )


def _as_list(labels: Any) -> list[Any]:
    """NumPy's dates become pandas', so that they are written as PyMC's are."""
    import pandas

    return list(pandas.Index(list(labels), tupleize_cols=False))


def _check_fit(name: str, shape: tuple[int, ...], dims: Sequence[str | None], coords: Coords) -> None:
    if len(dims) > len(shape):
        raise InputError(
            f'dims gives "{name}" the axes {list(dims)}, and its shape is {shape}. Name each once.'
        )
    for axis, length in zip(dims, shape, strict=False):
        if axis in coords and len(coords[axis]) != length:
            raise InputError(
                f'coords has {len(coords[axis]):,} labels for "{axis}", and "{name}" has {length:,} entries '
                "along it. Give one label for each."
            )


def _output_shapes(model: Any) -> dict[str, tuple[int, ...]]:
    if (layout := getattr(model.observables, "layout", None)) is not None:  # a native model needs no JAX
        return {block.name: block.shape for block in layout}
    import jax

    from ububu_dist.density.traced.placement import kinds_of, on_host
    from ububu_dist.density.traced.trees import layout_of, split_arrays

    layout = layout_of(model.init, {}) if model.observables is None or model.keep_parameters else ()
    if model.observables is not None:
        data, arrays = split_arrays(model.data if model.observable_data is None else model.observable_data)
        with on_host(), blaming_user("observables"):
            found = jax.eval_shape(
                lambda params, own: call(model.observables, params, data.fill(own)),
                *kinds_of((model.init, arrays), "float64"),
            )
        layout += layout_of(found, {}, "f")
    return {block.name: block.shape for block in layout}
