"""What a worker reads off its chains' draws. Each takes rows of z and gives a row of numbers for each."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ububu_dist.inference.evidence.proposal import Proposal
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.worker.engine import Engine


class Reading(Protocol):
    def __call__(self, engine: Engine, z: np.ndarray, noise: Any, **shape: Any) -> np.ndarray:
        """`noise()` gives fresh standard normals like z. `shape` is a probe's dtype and width."""


class Outputs(NamedTuple):
    """The model's outputs, then its own parameters x."""

    def __call__(self, engine: Engine, z: np.ndarray, noise: Any, **shape: Any) -> np.ndarray:
        return np.hstack([*probes.outputs(engine, z, **shape), *probes.located(engine, z, **shape)])


class Slopes(NamedTuple):
    """z, then U's gradient."""

    def __call__(self, engine: Engine, z: np.ndarray, noise: Any, **shape: Any) -> np.ndarray:
        return np.hstack([z, probes.evaluate(engine, z, **shape)[1]])


class Ratios(NamedTuple):
    """The log of the posterior's density over the proposal's: at z, and at a draw from the proposal."""

    proposal: Proposal

    def __call__(self, engine: Engine, z: np.ndarray, noise: Any, **shape: Any) -> np.ndarray:
        pairs = (z, self.proposal.log_density(z)), self.proposal.draw(noise())
        ratios = np.column_stack([-probes.evaluate(engine, at, **shape)[0] - own for at, own in pairs])
        return np.where(np.isfinite(ratios), ratios, -np.inf)
