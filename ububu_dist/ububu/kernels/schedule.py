"""When each rung of a ladder kicks, moves its anchor and is observed.

Time is counted in ticks, which are half steps of the finest rung. The rung k levels coarser has its midpoints
at the ticks with exactly k trailing zero bits, so at most one rung acts at any tick. The host computes the
schedule and passes it to the kernel as data, so one compiled kernel serves every level.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ububu_dist.job.options import LadderSettings
from ububu_dist.ububu.kernels.flows import FULL_REFRESH, flow


class Action(IntEnum):
    IDLE = 0
    KICK = 1  # a kick with the exact gradient, which also moves the anchor
    ESTIMATE = 2  # a kick with the inexact gradient
    ROTATE = 3  # the Hamiltonian flow of the Laplace Gaussian
    OBSERVE = 4
    TRAJECTORY = 5  # one transition of Metropolised HMC


class Anchoring(IntEnum):
    """The state of a rung's anchor at an inexact kick about a second-order expansion."""

    UNMOVED = 0  # it is still the point of expansion
    HELD = 1
    MOVING = 2  # it moves at this kick, which therefore takes a pass over all the rows


class Events(NamedTuple):
    """Each event is a flow of all rungs, then an action by one. The fields are parallel integer arrays."""

    span: np.ndarray  # ticks that the flow covers: 0, 1 or 2
    unit: np.ndarray  # with `phase`, the flow's last tick, counted from 0. It determines the noise.
    phase: np.ndarray
    moving: np.ndarray  # the coarsest rung that follows U. Coarser rungs have not started, and follow O.
    action: np.ndarray
    rung: np.ndarray
    depth: np.ndarray  # levels between that rung and the finest
    observed: np.ndarray  # 1 if the observation is added to the sums
    traced: np.ndarray  # 1 at a rung's steps within the window, which are added to its `Occupation`
    anchoring: np.ndarray


@dataclass(frozen=True)
class Schedule:
    """The ladder of levels `level` to `level + rungs - 1`. Rung 0 is the coarsest."""

    settings: LadderSettings
    level: int
    rungs: int

    @property
    def finest(self) -> int:
        return self.level + self.rungs - 1

    @property
    def unit(self) -> int:
        """Ticks per h_0."""
        return 2 << self.finest

    @property
    def independent(self) -> bool:
        """Whether this is the Laplace level 0 alone, whose steps are independent draws."""
        return self.settings.method.laplace_base and self.finest == 0

    @property
    def gaussian(self) -> bool:
        """Whether this is the Laplace level 0 without thinning, so the parameters' moments are known."""
        return self.independent and self.settings.thinning is None

    @property
    def window(self) -> int:
        """The tick after which all rungs are observed."""
        return 0 if self.independent else self.settings.burn_in_at(self.finest) * self.unit

    @property
    def end(self) -> int:
        return self.window + self.settings.samples * self.unit

    @property
    def observes_steps(self) -> bool:
        """Whether moments are observed at every step. The paper observes at the end of each unit."""
        return self.settings.control_variates or self.settings.metropolised

    def starts(self) -> np.ndarray:
        """The tick at which each rung's burn-in begins. The Laplace level 0 never leaves OHO."""
        return np.array(
            [
                self.end
                if level == 0 and self.settings.method.laplace_base
                else self.window - self.settings.burn_in_at(level) * self.unit
                for level in range(self.level, self.finest + 1)
            ]
        )

    def draw_ticks(self) -> np.ndarray:
        """The ticks at which draws are kept: evenly spaced ends of units, including the last."""
        kept = self.settings.keep_draws
        return self.window + self.unit * (np.arange(1, kept + 1) * self.settings.samples // max(kept, 1))

    def thinned_ticks(self) -> np.ndarray:
        """The ticks at which thinned outputs are computed, for all rungs alike. Empty without thinning."""
        every = self.settings.thinning
        units = np.zeros(0, int) if every is None else np.arange(every, self.settings.samples + 1, every)
        return self.window + self.unit * units

    def flows(self) -> np.ndarray:
        """The coefficients of U for each span."""
        if self.independent or self.settings.metropolised:
            return np.array([flow(0, 1), FULL_REFRESH, FULL_REFRESH])
        tick = self.settings.step_size / self.unit
        return np.array([flow(span * tick, self.settings.friction) for span in range(3)])

    def step_sizes(self) -> np.ndarray:
        if self.independent:
            return np.array([math.pi / 2])  # a quarter turn swaps in the fresh velocity
        return self.settings.step_size / 2.0 ** np.arange(self.level, self.finest + 1)

    def traced_per_observation(self) -> np.ndarray:
        """For each rung, the steps added to its occupation for each observation of the moments."""
        alike = self.observes_steps or self.settings.thinning is not None
        return np.ones(self.rungs, np.int64) if alike else 1 << np.arange(self.level, self.finest + 1)

    def events(self, after: int, until: int) -> Events:
        """The events at ticks after+1 to until. They do not depend on where a run is cut."""
        tick = np.arange(after, until + 1)
        depth = np.bitwise_count((tick & -tick) - 1).astype(np.int64)
        rung = np.clip(self.rungs - 1 - depth, 0, None)
        action = np.where((depth < self.rungs) & (tick > 0), self._midpoint_action(tick, rung, depth), 0)
        watched = (tick > self.window) & (self.settings.thinning is None)
        at_unit_end = watched & (tick % self.unit == 0) & (not self.observes_steps)
        stops = np.concatenate([self.starts(), self.draw_ticks(), self.thinned_ticks()])
        # Two flows in a row are one flow, so a tick at which nothing happens is merged into the next.
        needed = (action != Action.IDLE) | at_unit_end | np.isin(tick, stops)
        needed[0] |= after == 0
        span = np.where(np.roll(needed, 1), 1, 2)
        traced = (action != Action.IDLE) & watched
        moving = (tick[:, None] <= self.starts()).sum(axis=1)

        # The end of a unit takes one event per rung, all but the first with no flow.
        copies = np.where(at_unit_end, self.rungs, needed)
        copies[0] = 0
        at = np.repeat(np.arange(len(tick)), copies)
        repeat = np.arange(len(at)) - np.repeat(np.cumsum(copies) - copies, copies)
        unit, phase = np.divmod(tick[at] - 1, self.unit)
        return Events(
            span=np.where(repeat > 0, 0, span[at]),
            unit=unit,
            phase=phase,
            moving=moving[at],
            action=np.where(at_unit_end[at], Action.OBSERVE, action[at]),
            rung=np.where(at_unit_end[at], repeat, rung[at]),
            depth=depth[at],
            observed=(traced & self.observes_steps | at_unit_end)[at].astype(np.int64),
            traced=traced[at].astype(np.int64),
            anchoring=self._anchoring(tick, rung, depth)[at],
        )

    def _midpoint_action(self, tick: np.ndarray, rung: np.ndarray, depth: np.ndarray) -> np.ndarray:
        elapsed = tick - self.starts()[rung]
        if not self.settings.method.laplace_base:
            return np.where(
                elapsed > 0, step_action(self.settings.metropolised, self.settings.expanded), Action.IDLE
            )
        anchors = (elapsed >> (depth + 1)) % (self.settings.anchor_every or 1) == 0
        return np.where(elapsed > 0, np.where(anchors, Action.KICK, Action.ESTIMATE), Action.ROTATE)

    def _anchoring(self, tick: np.ndarray, rung: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """The anchor first moves after τ steps of a rung, so a shallow level may end before it ever does."""
        moves, since = np.divmod((tick - self.starts()[rung]) >> (depth + 1), self.settings.anchor_every or 1)
        return np.where(moves < 1, Anchoring.UNMOVED, np.where(since, Anchoring.HELD, Anchoring.MOVING))


def step_action(metropolised: bool, expanded: bool) -> Action:
    """The action of every step, for the kinds of chain that do not start from the Laplace Gaussian."""
    return Action.TRAJECTORY if metropolised else Action.ESTIMATE if expanded else Action.KICK
