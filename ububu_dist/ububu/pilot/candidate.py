"""`Candidate`: one way to do the run, which is a map and a kind of chain. The set-up chooses among them."""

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
_USUAL_ESS = 1e5  # the ESS that a cheap model's default run may reach, or be extended to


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
        return cls(PilotWorkers(pool, seed, model), model, estimator, findings, kinds)


class Prospect(Protocol):
    """The forecast that a trial gives for a run of any size. Times are counted, for one core."""

    def needed_seconds(self) -> float:
        """Returns the seconds of sampling that would reach the target ESS."""

    def sized(self, least: float = ..., most: float = ...) -> Settings:
        """Returns complete settings that reach the target ESS, if `least` to `most` seconds allow."""

    def seconds(self, settings: Settings) -> float:
        """Returns the expected seconds of sampling for a run with these settings."""


class Ready(NamedTuple):
    """What the chosen candidate contributes to the run, once the run's size is known."""

    context: Context  # with the grid and the control variates
    sizing: Sizing
    sd: np.ndarray  # of each output
    rounding: np.ndarray  # each output's error from the dtype, in posterior sds
    bias: float  # a bound, in sds, on the bias that these chains cannot detect
    notices: tuple[Notice, ...]
    steepest_level_decay: float  # the greatest φ_N that the pilot's checks allow


@dataclass
class Candidate(ABC):
    """A map and a kind of chain. Each costly measurement is made on first use, and then remembered."""

    pilot: Pilot
    fit: Fit

    @once
    def opened(self) -> Context:
        """The initial context for this map. Counting a step's cost traces the model, so it is done once."""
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
        """Returns the reason why these chains cannot give the answer, with a remedy; or None if they can."""
        return None

    def doubts(self) -> tuple[Notice, ...]:
        """Returns the warnings that a run in this map would carry, and that another map might avoid."""
        return self.fit.doubts

    @once
    def warmup_estimates(self) -> WarmupEstimates | None:
        """The estimates to cross-check, or None without settled chains. Irregular outputs get NaN."""
        if self.fit.chains is None or not self.fit.settled:
            return None
        ignored = self.pilot.kinds.constant | self.pilot.kinds.near_bound | self.pilot.findings.tails.heavy
        return warmup_estimates(self.pilot.model, self.fit.chains, ignored)

    def refined(self) -> "Candidate":
        """Returns a candidate with finer control variates, or this one if none gain enough."""
        return self

    @abstractmethod
    def forecast(self) -> Prospect:
        """Run a trial, once, and return its forecast. Raises BlowUp if no stable step size is found."""

    @abstractmethod
    def ready(self, settings: Settings) -> Ready:
        """Takes settings from `forecast().sized`. Returns the readout, batches and warnings for that run."""
