"""A way to run, as the choice sees it: a map, and the kind of chains that move in it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.density.traced.target import Target
from ububu_dist.diagnostics.checks import Findings
from ububu_dist.job.options import Estimator, Settings
from ububu_dist.transforms.fit import Fit
from ububu_dist.ububu.multilevel.cross_check import WarmupEstimates
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.outputs import OutputKinds, classify_outputs
from ububu_dist.ububu.pilot.warmup_estimates import warmup_estimates
from ububu_dist.ububu.pilot.workers import PilotWorkers
from ububu_dist.ububu.worker.pool import Pool

_DIVERGED = 0.01  # of the warm-up's trajectories. With more, some region is too narrow for this map.
_USUAL_ESS = 1e5  # that a cheap model's default run may reach, or be extended to


class Pilot(NamedTuple):
    """What all candidates share."""

    workers: PilotWorkers
    model: Target
    estimator: Estimator
    findings: Findings
    kinds: OutputKinds

    @classmethod
    def begin(cls, pool: Pool, model: Target, findings: Findings, estimator: Estimator, seed: int) -> "Pilot":
        kinds = classify_outputs(model, findings.fit.x)
        findings = findings._replace(tails=findings.tails.light_in(kinds.near_bound))
        return cls(PilotWorkers(pool, seed), model, estimator, findings, kinds)


class Prospect(Protocol):
    """What a trial says of any run with its chains. Seconds are counted."""

    def needed_seconds(self) -> float:
        """For the ESS that is wanted."""

    def sized(self, least: float = ..., most: float = ...) -> Settings:
        """With whatever the job leaves out, for that ESS within these many seconds."""

    def seconds(self, settings: Settings) -> float: ...


class Ready(NamedTuple):
    """A candidate's part in a run of some size."""

    context: Context  # with the grid and the control variates
    sizing: Sizing
    sd: np.ndarray  # of each output
    rounding: np.ndarray  # each output's error from the dtype, in posterior sds
    bias: float  # in sds, of what these chains cannot see
    notices: tuple[Notice, ...]
    steepest_level_decay: float  # the greatest φ_N that the pilot's checks allow


@dataclass
class Candidate(ABC):
    """Each measurement is made only once the choice turns on it."""

    pilot: Pilot
    fit: Fit

    @once
    def opened(self) -> Context:
        """Counting a step's cost traces the model, so it is done once."""
        workers, model, _, findings, _ = self.pilot
        return Context.open(workers, model, self.fit.geometry, findings.roughness)

    def trusted(self) -> bool:
        """Whether no measurement so far gives a reason to try another map."""
        return not (self.diverged or self.floored(_USUAL_ESS) or self.doubts())

    @property
    def diverged(self) -> bool:
        return self.fit.diverged > _DIVERGED and not self.pilot.findings.roughness.walled

    def floored(self, ess: float) -> bool:
        """Whether the unreached part of a funnel would limit the errors at this ESS, or at the job's."""
        return self.fit.hides(max(self.pilot.estimator.target_ess or 0, ess))

    def fault(self) -> str | None:
        """Why these chains cannot give the answer, with a remedy."""
        return None

    def doubts(self) -> tuple[Notice, ...]:
        return self.fit.doubts

    @once
    def warmup_estimates(self) -> WarmupEstimates | None:
        """Chains that did not settle have no say, and nor have any on outputs with too few moments."""
        if self.fit.chains is None or not self.fit.settled:
            return None
        ignored = self.pilot.kinds.constant | self.pilot.kinds.near_bound | self.pilot.findings.tails.heavy
        return warmup_estimates(self.pilot.model, self.fit.chains, ignored)

    def refined(self) -> "Candidate":
        """With any finer control variates."""
        return self

    @abstractmethod
    def forecast(self) -> Prospect: ...

    @abstractmethod
    def ready(self, settings: Settings) -> Ready: ...
