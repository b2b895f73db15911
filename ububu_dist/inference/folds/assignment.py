"""Which observations each fold leaves out."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas

from ububu_dist.base.layout import Layout
from ububu_dist.base.streams import Stream
from ububu_dist.errors import InputError

LOO = "loo"
_CHOICES = 'Give a number of folds, "loo", or a label for each observation.'


def assign_folds(folds: Any, observed: Layout, seed: int) -> dict[str, np.ndarray]:
    """The positions of each fold's observations, by a name for the fold.

    Args:
        folds: A number of random folds; or a label for each observation, or for each row of them.
        observed: The observed variables.
        seed: Of the random folds.

    Raises:
        InputError: `folds` does not fit the observations.
    """
    count = sum(block.size for block in observed)
    if isinstance(folds, Integral) and not isinstance(folds, bool):
        if not 2 <= int(folds) <= count:
            raise InputError(
                f"folds = {folds} cannot be: there are {count:,} observations. Give 2 to {count:,}."
            )
        codes = np.random.default_rng([int(Stream.FOLDS), seed]).permutation(count) % int(folds)
        labels: Any = range(1, int(folds) + 1)
    elif isinstance(folds, str) or np.ndim(folds) == 0:
        raise InputError(f"folds = {folds!r:.40} cannot be. {_CHOICES}")
    else:
        # As objects, 1 and "1" remain different labels.
        codes, labels = pandas.factorize(np.asarray(folds, dtype=object).ravel())
        if (codes < 0).any():
            raise InputError(f"folds has no label at position {codes.argmin():,}. Fill it in.")
        if len(labels) < 2:
            raise InputError(f"folds has only one label, which would leave no data to fit. {_CHOICES}")
        codes = _for_each_observation(codes, observed)
    order = np.argsort(codes, kind="stable")
    held = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return {f"the fold {label!r}": own for label, own in zip(labels, held, strict=True)}


def _for_each_observation(codes: np.ndarray, observed: Layout) -> np.ndarray:
    if len(codes) == sum(block.size for block in observed):
        return codes
    if all(block.shape[:1] == codes.shape for block in observed):
        return np.concatenate([np.repeat(codes, block.size // len(codes)) for block in observed])
    shapes = ", ".join(f"{block.name} {block.shape}" for block in observed)
    raise InputError(
        f"folds has {len(codes):,} labels, and the observations are {shapes}. Give a label for each "
        "observation, or for each row. Leave out the labels of any that are masked or missing."
    )
