"""A PyMC model's coords, and the labels that they give to rows."""

from collections.abc import Mapping, Sequence
from typing import Any

_MIDNIGHT = " 00:00:00"  # which pandas adds to a date


def read_coords(model: Any) -> dict[str, Sequence[Any]]:
    """An axis that has only a length is numbered."""
    return {
        dim: range(int(model.dim_lengths[dim].eval(mode="FAST_COMPILE"))) if own is None else own
        for dim, own in model.coords.items()
    }


def labels_for(
    coords: Mapping[Any, Sequence[Any]], dims: Sequence[str | None], shape: tuple[int, ...]
) -> list[list[str]]:
    """Positions serve for an axis whose coords are missing, repeated or too few."""
    named = (
        [str(each).removesuffix(_MIDNIGHT) for each in coords.get(dim, ())]
        for dim in (*dims, *[None] * len(shape))
    )
    return [
        own if len(own) == len(set(own)) == length else list(map(str, range(length)))
        for own, length in zip(named, shape, strict=False)
    ]
