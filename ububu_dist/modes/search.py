"""`Search`: finds the local optima of a density, by descents from many starts.

No search can promise every mode. This one goes on for as long as it keeps finding new ones, and says so if
its time runs out first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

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
_EVALUATIONS = (60, 300)  # of one descent: in the first look, and later
_FROM_DRAWS = 16  # descents that start at posterior draws
_FARTHEST, _FARTHEST_FOR_SOLVER = 256.0, 16.0  # in sds. Far from its posterior, a solver may stall.
_SCREENING = 8  # the factor by which each round draws more from the prior, of which it keeps only the best
# A narrow mode beside wide ones may draw one descent in thousands. So once there is a second optimum, the
# search ends only after this many rounds, or counted seconds, that find nothing new.
_QUIET_ROUNDS, _QUIET_SECONDS = 8, 3.0
_TRIED, _FEW_STEPS = 32, 5  # points between the modes for each start of a round; and steps from the best
_LEADING = 6  # modes, about which a round's starts are placed
_MOST_NEW = 48  # optima that one round examines
# The search has seen most basins once under this share of its descents end where no other does (Good, 1953).
# If it has not, it must find each mode that matters this often, so that it would hardly miss an equal one.
_UNSEEN, _ENOUGH_HITS = 0.05, 8
_SLACK, _SLACK_PER_PARAMETER = 15.0, 0.7  # nats; see `Search.slack`
_ROUNDS_OF_CHAINS = 4  # the most, where descents cannot be used
# In sds. In many dimensions, the peak of a wide mode may lie just beyond a slight dip from a narrow one's,
# though their draws are far apart. So any dip separates two optima that are farther apart than this.
_NEAR = 3.0
_SAME_HEIGHT = 0.02  # nats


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
        typical = float(np.median(density.evaluate_rows(draws[:_FROM_DRAWS])[0]))
        self.home = Optimum(draws.mean(axis=0), typical - density.dimension / 2, factor)
        self.optima: list[Optimum] = []
        self.is_rugged = False
        own = self._descend(self.home, draws[:_FROM_DRAWS], _EVALUATIONS[0])
        self._add(own, "from_draws")
        together = sum(each.from_draws for each in self.optima if each.from_draws > 2)
        self.draws_agree = 2 * together > len(own.z)
        affordable = Budget(density, _FIRST_SECONDS * density.usage.spare).left
        count = int(np.clip(affordable / _EVALUATIONS[0], *_FIRST_STARTS))
        if not self.draws_agree:
            self.optima, self.home.from_draws = [self.home], len(own.z)
        elif not density.solves:
            self._round([self.home], count, 1, _EVALUATIONS[0])
        for signs in mirrors(density, draws):
            self.include(signs * self.home.x, signs[:, None])

    def include(self, x: np.ndarray, signs: np.ndarray | float = 1.0) -> bool:
        """Add the mode of a chain whose mean is x. Unless `draws_agree`, x stands in for its optimum.

        `signs`, [dimension, 1], are given if the mode is a mirror image of `home`. Returns False if x is near
        no optimum of its own, as in the mouth of a funnel.
        """
        density, home = self._density, self.home
        if not self.draws_agree:
            if all(barrier(density, each.x, x) > BARRIER for each in self.optima):
                self.optima.append(Optimum(x, home.potential, signs * home.factor))
            return True
        self._add(self._descend(home, x[None], _EVALUATIONS[1]), margin=np.inf)
        first, reach = max(self.optima, key=lambda each: each.from_draws), _NEAR + 2 * len(x) ** 0.5
        return any(each.distance(x) < reach for each in self.optima if each is not first)

    def finish(self, by_chains: Callable[[], Sequence[np.ndarray]]) -> bool:
        """Search until no more optima turn up. Returns False if the time ran out first.

        `by_chains` runs chains from dispersed starts, and gives the means of those that stay in other modes.
        It is used unless `draws_agree`.
        """
        if self.draws_agree:
            return self._finish_by_descents()
        for _ in range(_ROUNDS_OF_CHAINS):
            known = len(self.optima)
            for point in by_chains():
                self.include(point)
            if len(self.optima) == known:
                return True
        return False

    def _finish_by_descents(self) -> bool:
        count, screened, quiet, since = 2 * _FIRST_STARTS[1], 1, 0, 0.0
        while self._budget.left > 0:
            before = set(self.optima)
            count = int(np.clip(self._budget.left / _EVALUATIONS[1], _FIRST_STARTS[0], count))
            if self.is_rugged:
                screened = int(np.clip(self._budget.left / count, 1, _SCREENING * screened))
            self._round(self._leading(), count, screened, _EVALUATIONS[1])
            if len(self.optima) > 1 and not self.is_rugged:
                self._look_between(count)
            count, quiet = min(2 * count, _MOST_STARTS), quiet + 1
            if any(self._is_new(each, before) for each in self.optima):
                quiet, since = 0, self._budget.spent_seconds
            waited = quiet >= _QUIET_ROUNDS or self._budget.spent_seconds - since > _QUIET_SECONDS
            is_sure = quiet > 0 and (not self.is_rugged or self._best_hits() >= _ENOUGH_HITS)
            if is_sure and (waited or len(self.optima) < 2 or self._budget.left <= 0):
                return True
        return False

    def _is_new(self, optimum: Optimum, before: set[Optimum]) -> bool:
        """A mode as high as a known one is taken for a relabelled copy, of which there may be many."""
        matters = optimum.log_mass > self.optima[0].log_mass - self.slack
        return matters and all(abs(optimum.potential - each.potential) > _SAME_HEIGHT for each in before)

    def _best_hits(self) -> int:
        best = self.optima[0].potential if self.optima else 0
        return sum(each.hits for each in self.optima if abs(each.potential - best) < _SAME_HEIGHT)

    @property
    def slack(self) -> float:
        """An optimum may matter if its Laplace mass is within this many nats of the greatest.

        That mass can be far too low for a heavy-tailed mode, by more in more dimensions.
        """
        return _SLACK + _SLACK_PER_PARAMETER * self._density.dimension

    def _leading(self) -> list[Optimum]:
        """Some of the optima, and their pooled Gaussian."""
        modes = list(self._random.permutation(np.array(self.optima, object))[:_LEADING])
        return [*modes, probes.pooled(modes)]

    def _round(self, about: list[Optimum], count: int, screened: int, evaluations: int) -> None:
        drawn = scattered_rows(self._density, screened * (count // 3), self._random)
        if screened > 1:
            self._budget.spend(len(drawn))
            potential = np.nan_to_num(self._density.evaluate_rows(drawn)[0], nan=np.inf)
            drawn = drawn[np.argsort(potential)[: count // 3]]
        found = self._descend(self.optima[0] if self.optima else self.home, drawn, evaluations)
        self._add(found, "hits")
        self.is_rugged |= self._unseen_share(found) > _UNSEEN
        farthest = _FARTHEST_FOR_SOLVER if self._density.solves else _FARTHEST
        for each in about:
            starts = probes.around(each, count // 3 // len(about) + 1, farthest, self._random)
            self._add(self._descend(each, np.vstack([starts, -each.x, self._density.start]), evaluations))

    def _look_between(self, count: int) -> None:
        """Try many points, and descend from those that lead least clearly to a known mode.

        A skewed mode's tail looks unexplained too, but no longer does after a few steps.
        """
        known = self.optima[: 2 * _LEADING]
        x = probes.between(known, _TRIED * count, self._random)
        for kept, evaluations in ((count // 2, _FEW_STEPS), (count // 8, _EVALUATIONS[1])):
            self._budget.spend(len(x))
            order = np.argsort(probes.explained(known, x, self._density.evaluate_rows(x)[1]))
            x = (found := self._descend(known[0], x[order[:kept]], evaluations)).z
        self._add(found)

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
        margin = self.slack + self._density.dimension if margin is None else margin
        examined = 0
        for row in np.flatnonzero(found.ended)[np.argsort(found.potential[found.ended])]:
            x, potential = found.z[row], found.potential[row]
            if potential > min((each.potential for each in self.optima), default=np.inf) + margin:
                break
            same = next((each for each in self.optima if each.distance(x) < 1), None)
            if same is None and (examined := examined + 1) <= _MOST_NEW:
                same = self._examined(x)
            if same is not None and counter:
                setattr(same, counter, getattr(same, counter) + 1)
        self.optima.sort(key=lambda each: -each.log_mass)

    def _examined(self, x: np.ndarray) -> Optimum:
        """The known optimum whose mode x is in, or else a new one."""
        for each in sorted(self.optima, key=lambda each: each.distance(x))[:2]:
            if barrier(self._density, each.x, x) < (BARRIER if each.distance(x) < _NEAR else _SAME_HEIGHT):
                return each
        self._budget.spend(4 * len(x))
        self.optima.append(new := laplace(self._density, x, self.home.factor))
        return new
