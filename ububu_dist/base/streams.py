"""Random streams. A chain's key depends on (seed, stream, replicate, term, index) and nothing else."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from ububu_dist.base.threefry import threefry


class Stream(IntEnum):
    """The uses of a seed, each independent of the others. Stored runs depend on these values."""

    CHAINS = 0
    LEVELS = 1
    PILOT = 2
    PILOT_HOST = 3
    RHMC = 4
    WARMUP = 5
    MAPS = 6
    FIELD = 7
    ROWS = 8
    FOLDS = 9


def chain_keys(seed: int, stream: Stream, replicate: ArrayLike, term: int, index: ArrayLike) -> np.ndarray:
    """One key of two uint32 words per chain, along the last axis. `replicate` and `index` broadcast."""

    def words(value: ArrayLike) -> np.ndarray:
        return np.atleast_1d(value).astype(np.uint32)

    root = threefry((words(seed & 0xFFFFFFFF), words(seed >> 32)), (words(stream), words(term)))
    return np.stack(threefry(root, (words(replicate), words(index))), axis=-1)
