"""A PyMC model's coords, and the labels that they give to rows."""

from collections.abc import Mapping, Sequence
from typing import Any

_MIDNIGHT = " 00:00:00"  # which pandas adds to a date


def read_coords(model: Any) -> dict[str, Sequence[Any]]:
    """The coordinates of each of the model's axes. An axis that has only a length is numbered from 0."""
    return {
        dim: range(int(model.dim_lengths[dim].eval(mode="FAST_COMPILE"))) if own is None else own
        for dim, own in model.coords.items()
    }


def labels_for(
    coords: Mapping[Any, Sequence[Any]], dims: Sequence[str | None], shape: tuple[int, ...]
) -> list[list[str]]:
    """The labels along each axis. An axis is numbered unless it has one distinct coord for each entry."""
    named = (
        [str(each).removesuffix(_MIDNIGHT) for each in coords.get(dim, ())]
        for dim in (*dims, *[None] * len(shape))
    )
    return [
        own if len(own) == len(set(own)) == length else list(map(str, range(length)))
        for own, length in zip(named, shape, strict=False)
    ]
