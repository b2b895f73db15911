"""Converting between the user's pytrees and the flat, named vectors that the package works with."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.layout import Block, Layout
from ububu_dist.errors import InputError


def layout_of(tree: Any, labels: Mapping[str, Sequence[Sequence[str]]], bare: str = "x") -> Layout:
    """Name each leaf by its path: `mu`, `layer.w`, `pair[0]`. A bare array is called `bare`."""
    blocks = []
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        name = "".join(_path_part(key) for key in path)
        name = name[1:] if name.startswith(".") else bare + name
        axes = tuple(tuple(map(str, axis)) for axis in labels[name]) if name in labels else None
        if axes is not None and tuple(map(len, axes)) != np.shape(leaf):
            raise InputError(
                f"The labels of {name} do not fit its shape {np.shape(leaf)}. Give one per position."
            )
        blocks.append(Block(name, tuple(np.shape(leaf)), axes))
    return tuple(blocks)


def _path_part(key: Any) -> str:
    if isinstance(key, jax.tree_util.SequenceKey):
        return f"[{key.idx}]"
    return f".{key.name if isinstance(key, jax.tree_util.GetAttrKey) else key.key}"


def flatten(tree: Any, dtype: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree)])


class Skeleton(NamedTuple):
    """A pytree without its arrays. They are passed separately, so that JAX does not compile them in."""

    structure: Any
    constants: tuple[Any, ...]  # None where an array belongs

    def fill(self, arrays: Sequence[Any]) -> Any:
        remaining = iter(arrays)
        leaves = [next(remaining) if constant is None else constant for constant in self.constants]
        return jax.tree.unflatten(self.structure, leaves)


def split_arrays(tree: Any, keep_pandas: bool = False) -> tuple[Skeleton, tuple[np.ndarray, ...]]:
    """Separate a pytree's numeric arrays from the rest.

    A Series counts as an array and a DataFrame as a dict of arrays. With `keep_pandas`, both are constants.
    """
    if not keep_pandas:
        tree = frames_as_dicts(tree)
    leaves, structure = jax.tree.flatten(tree)
    numeric = [_is_numeric_array(leaf) and not (keep_pandas and is_pandas(leaf)) for leaf in leaves]
    constants = tuple(None if is_array else leaf for leaf, is_array in zip(leaves, numeric, strict=True))
    arrays = tuple(np.asarray(leaf) for leaf, is_array in zip(leaves, numeric, strict=True) if is_array)
    return Skeleton(structure, constants), arrays


def frames_as_dicts(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: dict(leaf.items()) if hasattr(leaf, "columns") else leaf, tree)


def is_pandas(leaf: Any) -> bool:
    return hasattr(leaf, "iloc")


def _is_numeric_array(leaf: Any) -> bool:
    return (
        hasattr(leaf, "__array__")
        and not isinstance(leaf, np.generic)
        and np.asarray(leaf).dtype.kind in "biuf"
    )
