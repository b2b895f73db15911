"""Mergeable moments of chain values, in float64.

Each chain gives two statistics per output: `first` estimates E y and `second` E y², where
y = f - f(centre). Their co-moment gives the error of the sd, and their extremes show heavy tails.
"""

from typing import NamedTuple

import numpy as np

FIELDS = (
    "mean_first",
    "mean_second",
    "squares_first",
    "squares_second",
    "cross",
    "least_first",
    "least_second",
    "most_first",
    "most_second",
)


class Moments(NamedTuple):
    size: int  # chains
    values: np.ndarray  # [FIELDS, outputs]

    @property
    def mean(self) -> np.ndarray:
        return self.values[0:2]

    @property
    def squares(self) -> np.ndarray:
        """Sums of squared deviations."""
        return self.values[2:4]

    @property
    def squared_error(self) -> np.ndarray:
        """The squared standard error of `mean`."""
        return self.squares / (self.size * (self.size - 1))

    @property
    def cross(self) -> np.ndarray:
        return self.values[4]

    @property
    def least(self) -> np.ndarray:
        return self.values[5:7]

    @property
    def most(self) -> np.ndarray:
        return self.values[7:9]

    @classmethod
    def of(cls, chains: np.ndarray) -> "Moments":
        """From values shaped [chains, 2, outputs]."""
        mean = chains[0] + (chains - chains[0]).mean(axis=0)  # subtracting one chain keeps a constant exact
        deviation = chains - mean
        rows = [mean, products(deviation).sum(axis=0), chains.min(axis=0), chains.max(axis=0)]
        return cls(len(chains), np.concatenate(rows))

    @classmethod
    def pooled(cls, sizes: np.ndarray, values: np.ndarray) -> "Moments":
        """From groups of chains, shaped [groups] and [groups, FIELDS, outputs] (Chan, Golub and LeVeque)."""
        weights = np.asarray(sizes, np.float64)[:, None, None]
        # Averaging offsets keeps a constant exactly constant.
        offset = values[:, 0:2] - values[0, 0:2]
        shift = (weights * offset).sum(axis=0) / weights.sum()
        spread = (values[:, 2:5] + weights * products(offset - shift)).sum(axis=0)
        rows = [values[0, 0:2] + shift, spread, values[:, 5:7].min(axis=0), values[:, 7:9].max(axis=0)]
        return cls(int(weights.sum()), np.concatenate(rows))


def merge(left: Moments | None, right: Moments) -> Moments:
    if left is None:
        return right
    return Moments.pooled(np.array([left.size, right.size]), np.stack([left.values, right.values]))


def products(offsets: np.ndarray) -> np.ndarray:
    """Takes [..., 2, outputs], holding a and b. Returns [..., 3, outputs], holding a², b² and ab."""
    return offsets[..., [0, 1, 0], :] * offsets[..., [0, 1, 1], :]
