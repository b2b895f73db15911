"""`Search`: finds the local optima of a density, by descents from many starts.

No search can promise every mode. This one goes on for as long as it keeps finding new ones, and says so if
its time runs out first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.starts import scattered_rows
from ububu_dist.modes import probes
from ububu_dist.modes.descents import Descents, descend_rows
from ububu_dist.modes.mirror import mirrors
from ububu_dist.modes.optimum import BARRIER, Optimum, barrier, laplace

_FIRST_SECONDS, _FIRST_STARTS = 0.3, (16, 160)  # of the first look, which every model pays for
_MOST_SECONDS, _MOST_STARTS = 20.0, 1024  # of the whole search, and of one round
_FROM_DRAWS = 16  # descents that start at posterior draws
_FARTHEST, _FARTHEST_FOR_SOLVER = 256.0, 16.0  # in sds. Far from its posterior, a solver may stall.
_SCREENING = 8  # the factor by which each round draws more from the prior, of which it keeps only the best
# A narrow mode beside wide ones may draw one descent in thousands. So once there is a second optimum, the
# search ends only after this many rounds, or counted seconds, that find nothing new.
_QUIET_ROUNDS, _QUIET_SECONDS = 8, 3.0
_FEW_STEPS = 5  # of a descent, after which it is plain whether it leads to a known mode
_RESTART = 12  # evaluations of a fresh descent from a new optimum, which must find no way further down
_STAGES = (6, 6, 10, 10)  # evaluations between the points that `Search.on_the_way` takes from each descent
_LEADING = 6  # modes, about which a round's starts are placed
_MOST_NEW = 48  # optima that one round examines
# The search has seen most basins once under this share of its descents end where no other does (Good, 1953).
# If it has not, it must find each mode that matters this often, so that it would hardly miss an equal one.
_UNSEEN, _ENOUGH_HITS = 0.05, 8
# In nats below the greatest Laplace mass: the least at which a distant mode may matter. It is more for each
# parameter, since the Laplace mass of a heavy-tailed mode is too low.
_SLACK, _SLACK_PER_PARAMETER = 15.0, 0.7
# In nats. A mixture has dozens of optima this near that limit, and they do not prolong the search.
_SLIGHT = 8.0
_ROUNDS_OF_CHAINS = 4  # the most, where descents cannot be used or have found a spike
_SPIKES = 6  # near which the chains of one round start
# In sds. In many dimensions, the peak of a wide mode may lie just beyond a slight dip from a narrow one's,
# though their draws are far apart. So any dip separates two optima that are farther apart than this.
_NEAR = 3.0
_SAME_HEIGHT = 0.02  # nats


class _Thoroughness(NamedTuple):
    evaluations: int  # the most for one descent
    tried: int  # points at which `Search._unexplained` looks, for each start of a round


_BRIEF, _THOROUGH = _Thoroughness(60, 2), _Thoroughness(300, 24)  # of the first look, and of later rounds


class Search:
    """Building this takes a first, brief look. `finish` does the whole search.

    Args:
        density: The model.
        draws: From the chains that have run so far, [draws, dimension].
        factor: A square root of their covariance.
        random: The source of the starts.

    Attributes:
        home: The Gaussian of the draws, as if it were an optimum.
        optima: Those that may matter, greatest mass first.
        is_rugged: Whether descents from the prior keep ending at new optima.
        draws_agree: Whether the descents from `draws` end at a few optima. If not, as under a horseshoe
            prior or in a funnel, an optimum says little about where the mass is.
    """

    def __init__(
        self, density: LogDensity, draws: np.ndarray, factor: np.ndarray, random: np.random.Generator
    ) -> None:
        self._density, self._random, self._budget = density, random, Budget(density, _MOST_SECONDS)
        self._farthest = _FARTHEST_FOR_SOLVER if density.solves else _FARTHEST
        self._slack = _SLACK + _SLACK_PER_PARAMETER * density.dimension
        self._spikes: list[np.ndarray] = []
        typical = float(np.median(density.evaluate_rows(draws[:_FROM_DRAWS])[0]))
        self.home = Optimum(draws.mean(axis=0), typical - density.dimension / 2, factor, is_peak=False)
        self.optima: list[Optimum] = []
        self.is_rugged = False
        own = self._descend(self.home, draws[:_FROM_DRAWS], _BRIEF.evaluations)
        self._add(own, "from_draws")
        together = sum(each.from_draws for each in self.optima if each.from_draws > 2)
        self.draws_agree = 2 * together > len(own.z)
        affordable = Budget(density, _FIRST_SECONDS * density.usage.spare).left
        count = int(np.clip(affordable / _BRIEF.evaluations, *_FIRST_STARTS))
        if not self.draws_agree:
            self.optima, self.home.from_draws, self._spikes = [self.home], len(own.z), []
        elif not density.solves:
            self._round([self.home], count, 1, _BRIEF)
        for signs in mirrors(density, draws):
            self.include(signs * self.home.x, signs[:, None])

    def include(self, x: np.ndarray, signs: np.ndarray | float = 1.0) -> bool:
        """Add the mode of a chain whose mean is x. Returns False if it is that of the first draws.

        If x is near no optimum, as in the mouth of a funnel, it stands in for one. `signs`, [dimension, 1],
        are given if the mode is a mirror image of `home`.
        """
        density, home = self._density, self.home
        if self.draws_agree:
            self._add(self._descend(home, x[None], _THOROUGH.evaluations), margin=np.inf)
        reach = _NEAR + 2 * len(x) ** 0.5
        for each in sorted(self.optima, key=lambda each: each.distance(x)):
            if not (self.matters(each) or each.from_draws):
                continue
            if (each.is_peak and each.distance(x) < reach) or barrier(density, each.x, x) < BARRIER:
                return each is not max(self.optima, key=lambda each: each.from_draws)
        self.optima.append(Optimum(x, home.potential, signs * home.factor, is_peak=False))
        return True

    def finish(self, by_chains: Callable[[np.ndarray], Sequence[np.ndarray]]) -> bool:
        """Search until no more optima turn up. Returns False if the time ran out first.

        `by_chains` runs chains from the given rows and from dispersed starts. It returns the means of those
        that stay in other modes.
        """
        if self.draws_agree:
            if not self._finish_by_descents():
                return False
            self._add_copies()
        for _ in range(_ROUNDS_OF_CHAINS):
            known = len(self.optima)
            if self._spikes or not self.draws_agree:
                for point in by_chains(self.near_spikes()):
                    self.include(point)
            if len(self.optima) == known:
                return True
        return False

    def matters(self, optimum: Optimum) -> bool:
        """Whether an optimum's Laplace mass is near enough to the greatest for its true mass to matter."""
        return optimum.log_mass > self.optima[0].log_mass - self._slack

    def is_among_draws(self, optimum: Optimum) -> bool:
        """Whether descents from the first draws end there or as high, and those draws spread that far."""
        theirs = [each for each in self.optima if each.from_draws]
        if (first := max(theirs, key=lambda each: each.from_draws, default=optimum)) is optimum:
            return True
        way, offset = (self.home.whitener @ (optimum.x - each.x) for each in (first, self.home))
        is_level = any(abs(optimum.potential - each.potential) < _SAME_HEIGHT for each in theirs)
        return is_level and bool(way @ offset < _NEAR * np.linalg.norm(way))

    def near_spikes(self) -> np.ndarray:
        """Starts for chains, near points that are higher than the greatest mode but seem to have no mass.

        Each may be deep in the neck of a funnel, whose mass lies in its mouth.
        """
        spikes = np.reshape(self._spikes, (-1, self._density.dimension))
        spikes = self._random.permutation(spikes)[:_SPIKES]
        return spikes + self._random.standard_normal(spikes.shape) @ self.home.factor.T / 2

    def on_the_way(self) -> np.ndarray:
        """Points that descents from the priors pass. Descents fall onto a ridge first, and then follow it."""
        count = int(
            np.clip(Budget(self._density, _QUIET_SECONDS).left / sum(_STAGES), _FIRST_STARTS[0], _MOST_STARTS)
        )
        x, passed = scattered_rows(self._density, count, self._random), []
        for evaluations in _STAGES:
            x, potential, _ = self._descend(self.optima[0], x, evaluations)
            passed.append(x[potential < self.optima[0].potential + self._slack])
        return np.vstack([self.optima[0].x, *passed])

    def _finish_by_descents(self) -> bool:
        count, screened, quiet, since = 2 * _FIRST_STARTS[1], 1, 0, 0.0
        while self._budget.left > 0:
            before = set(self.optima)
            count = int(np.clip(self._budget.left / _THOROUGH.evaluations, _FIRST_STARTS[0], count))
            if self.is_rugged:
                screened = int(np.clip(self._budget.left / count, 1, _SCREENING * screened))
            leading = list(self._random.permutation(np.array(self.optima, object))[:_LEADING])
            self._round(leading, count, screened, _THOROUGH)
            count, quiet = min(2 * count, _MOST_STARTS), quiet + 1
            if any(self._is_new(each, before) for each in self.optima):
                quiet, since = 0, self._budget.spent_seconds
            waited = quiet >= _QUIET_ROUNDS or self._budget.spent_seconds - since > _QUIET_SECONDS
            is_sure = quiet > 0 and (not self.is_rugged or self._best_hits() >= _ENOUGH_HITS)
            if is_sure and (waited or len(self.optima) < 2 or self._budget.left <= 0):
                return True
        return False

    def _add_copies(self) -> None:
        """If the greatest mode has relabelled copies, so has every other. Descents may have missed those."""
        best = self.optima[0]
        copies = [each for each in self.optima[1:] if abs(each.potential - best.potential) < _SAME_HEIGHT]
        # One of each height, greatest first.
        lesser = {round(each.potential / _SAME_HEIGHT): each for each in self.optima[len(copies) + 1 :]}
        for each in islice(filter(self.matters, lesser.values()), 2 * _LEADING if copies else 0):
            starts = [probes.relabelled(each.x[None], best, copy) for copy in copies[:_MOST_NEW]]
            self._add(self._descend(best, np.vstack(starts), _THOROUGH.evaluations))

    def _is_new(self, optimum: Optimum, before: set[Optimum]) -> bool:
        """A mode as high as a known one is taken for a relabelled copy, of which there may be many."""
        is_sizeable = optimum.log_mass > self.optima[0].log_mass - self._slack + _SLIGHT
        return is_sizeable and all(abs(optimum.potential - each.potential) > _SAME_HEIGHT for each in before)

    def _best_hits(self) -> int:
        best = self.optima[0].potential if self.optima else 0
        return sum(each.hits for each in self.optima if abs(each.potential - best) < _SAME_HEIGHT)

    @property
    def gradients(self) -> float:
        """The cost of the search so far."""
        return self._budget.spent

    def _round(self, about: list[Optimum], count: int, screened: int, thoroughness: _Thoroughness) -> None:
        """Descend from about `count` points: from the priors, near each of `about`, and far from them all."""
        drawn = scattered_rows(self._density, screened * (count // 3), self._random)
        if screened > 1:
            self._budget.spend(len(drawn))
            potential = np.nan_to_num(self._density.evaluate_rows(drawn)[0], nan=np.inf)
            drawn = drawn[np.argsort(potential)[: count // 3]]

        def near(mode: Optimum) -> list[np.ndarray]:
            return [
                probes.anywhere(mode, count // 3 // len(about) + 1, self._farthest, self._random),
                -mode.x,
            ]

        starts = (
            drawn,
            self._unexplained(about, count, thoroughness.tried),
            self._density.start,
            *near(about[0]),
        )
        found = self._descend(about[0], np.vstack(starts), thoroughness.evaluations)
        self._add(from_priors := found.rows(slice(len(drawn))), "hits")
        self.is_rugged |= self._unseen_share(from_priors) > _UNSEEN
        self._add(found.rows(slice(len(drawn), None)))
        for each in about[1:]:
            self._add(self._descend(each, np.vstack(near(each)), thoroughness.evaluations))

    def _unexplained(self, known: list[Optimum], count: int, tried: int) -> np.ndarray:
        """Of `tried * count` points, the few whose gradients lead least clearly to a known mode.

        A skewed mode's tail looks unexplained too, but no longer does after `_FEW_STEPS` of a descent.
        """

        def least_explained(x: np.ndarray, kept: int) -> np.ndarray:
            self._budget.spend(len(x))
            return x[np.argsort(probes.explained(known, x, self._density.evaluate_rows(x)[1]))[:kept]]

        self._budget.spend(probes.seconds(known, tried * count) / self._budget.gradient_seconds)
        x = probes.where_narrow(known, tried * count, self._farthest, self._random)
        x = least_explained(x, count // 2)
        return least_explained(self._descend(known[0], x, _FEW_STEPS).z, count // 6)

    def _descend(self, metric: Optimum, starts: np.ndarray, evaluations: int) -> Descents:
        """The result holds x, and not z."""
        found = descend_rows(
            partial(self._in_z, metric), (starts - metric.x) @ metric.whitener.T, evaluations
        )
        return found._replace(z=metric.x + found.z @ metric.factor.T)

    def _in_z(self, metric: Optimum, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._budget.spend(len(z))
        potential, gradient = self._density.evaluate_rows(metric.x + z @ metric.factor.T)
        return potential, gradient @ metric.factor

    def _unseen_share(self, found: Descents) -> float:
        """The share of descents that ended alone, at an optimum with a barrier between it and the next."""
        order = np.flatnonzero(found.ended)[np.argsort(found.potential[found.ended])]
        apart = np.diff(found.potential[order], prepend=-np.inf, append=np.inf) > _SAME_HEIGHT / 10
        alone = order[apart[:-1] & apart[1:]]
        if len(alone) < 4:
            return 0.0
        # On a plateau, as where a logit is saturated, descents also end at scattered points.
        pairs = pairwise(alone[:9])
        walled = np.mean([barrier(self._density, found.z[a], found.z[b]) > BARRIER for a, b in pairs])
        return float(walled * len(alone) / len(found.z))

    def _add(self, found: Descents, counter: str | None = None, margin: float | None = None) -> None:
        """Record where descents ended. Ignore any that is over `margin` nats lower than the greatest mode."""
        margin = self._slack + self._density.dimension if margin is None else margin
        examined = 0
        for x, potential, ended in zip(*found.rows(np.argsort(found.potential)), strict=True):
            level = self.optima[0].potential if self.optima else np.inf
            if potential > level + margin:
                break
            same = next((each for each in self.optima if each.distance(x) < 1), None)
            if ended and same is None and (examined := examined + 1) <= _MOST_NEW:
                same = self._examined(x)
                self.optima.sort(key=lambda each: -each.log_mass)
            if ended and same and counter:
                setattr(same, counter, getattr(same, counter) + 1)
            if potential < level < np.inf and not (same and self.matters(same)):
                self._spikes.append(x)

    def _examined(self, x: np.ndarray) -> Optimum | None:
        """The known optimum whose mode x is in, or else a new one. None if a descent merely stalled at x."""
        for each in sorted(self.optima, key=lambda each: each.distance(x))[:2]:
            if barrier(self._density, each.x, x) < (BARRIER if each.distance(x) < _NEAR else _SAME_HEIGHT):
                return each
        self._budget.spend(4 * len(x))
        new = laplace(self._density, x, self.home.factor)
        if self.optima and self._descend(new, x[None], _RESTART).potential[0] < new.potential - _SAME_HEIGHT:
            return None
        self.optima.append(new)
        return new
