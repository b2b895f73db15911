"""Pools task results into the paper's estimator S(c_R) and its error, with one set of moments per term."""

from collections import Counter
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ububu_dist.ububu.multilevel.distribution import Shares
from ububu_dist.ububu.multilevel.moments import FIELDS, Moments, merge
from ububu_dist.ububu.multilevel.plan import Plan, Task
from ububu_dist.ububu.multilevel.records import TaskResult

_NOISE = 1e-29  # a constant computed in float64 has a relative variance below this
_ROUNDED_CONSTANT = 1e-5  # and one computed in float32 a relative sd below this
_FEW_LARGE_VALUES = 50  # an sd with this ESS is known only to about 10%


class Estimates(NamedTuple):
    """One entry per output, NaN where unknown."""

    mean: np.ndarray
    mcse: np.ndarray
    dof: np.ndarray
    sd: np.ndarray
    sd_mcse: np.ndarray
    sd_dof: np.ndarray
    ess: np.ndarray
    sd_ess: np.ndarray
    rounded: np.ndarray  # True where the error is the readout's floor
    variance_share: np.ndarray  # per term, averaged over the outputs
    near_bound: np.ndarray | bool = False  # True for the outputs that `within` was given bounds for

    @property
    def least_ess(self) -> np.ndarray:
        """The lesser ESS of each output's mean and sd. NaN near a bound, where the sd is negligible."""
        return np.where(self.near_bound, np.nan, np.fmin(self.ess, self.sd_ess))

    @property
    def worst_ess(self) -> float:
        """The minimum of `least_ess` over the outputs."""
        known = self.least_ess[np.isfinite(self.least_ess)]
        return float(known.min()) if known.size else np.nan

    @np.errstate(all="ignore")
    def within(self, bounds: np.ndarray) -> "Estimates":
        """Widen the errors of outputs that usually lie close to a bound. `bounds` is NaN for the others.

        Rare large values determine such an output's moments. If the run saw too few to estimate the sd, we
        use the errors of the widest distribution with that mean and those bounds (Bhatia and Davis, 2000).
        """
        lower, upper = bounds
        gap = np.maximum(np.minimum(self.mean - lower, upper - self.mean), 0) + self.mcse
        widest = np.where(self.sd_ess < _FEW_LARGE_VALUES, np.sqrt(gap * (upper - lower)), np.nan)
        mcse = np.fmax(self.mcse, self.mcse * widest / self.sd)
        sd_mcse = np.fmax(self.sd_mcse, widest - self.sd)
        ess, sd_ess = (self.sd / mcse) ** 2, (self.sd / sd_mcse) ** 2 / 2
        changed = {"mcse": mcse, "sd_mcse": sd_mcse, "ess": ess, "sd_ess": sd_ess}
        own = {name: np.where(np.isnan(widest), getattr(self, name), each) for name, each in changed.items()}
        return self._replace(**own, near_bound=np.isfinite(lower))

    def without_noise(self, constants: np.ndarray) -> "Estimates":
        """Give an sd of 0, and no ESS, to each known constant that varied only by rounding."""
        varies = self.sd > _ROUNDED_CONSTANT * np.maximum(np.abs(self.mean), 1)
        noise = constants & ~varies & ~np.isnan(self.mean)
        sd, sd_mcse = (np.where(noise, 0, each) for each in (self.sd, self.sd_mcse))
        ess, sd_ess = (np.where(noise, np.nan, each) for each in (self.ess, self.sd_ess))
        return self._replace(sd=sd, sd_mcse=sd_mcse, ess=ess, sd_ess=sd_ess, rounded=self.rounded & ~noise)

    def distance(self, other: "Estimates") -> np.ndarray:
        """The z-scores of self minus an independent run, [2, outputs]: for means, then for sds."""
        gaps = np.stack([self.mean - other.mean, self.sd - other.sd])
        with np.errstate(divide="ignore", invalid="ignore"):
            return gaps / np.hypot([self.mcse, self.sd_mcse], [other.mcse, other.sd_mcse])


class Kicks(NamedTuple):
    """Counts of kicks at each level, over every finished task."""

    total: tuple[int, ...] = ()
    tamed: tuple[int, ...] = ()


class Reduction(NamedTuple):
    replicates: int  # the complete prefix that the moments cover
    moments: dict[str, Moments]  # by term; empty until the first replicate is complete
    gradient_evaluations: dict[str, float]  # by term, over every finished task
    kicks: Kicks = Kicks()  # only in a run that tames kicks
    strays: Kicks = Kicks()  # `tamed` here counts steps outside the support; only in a run with `rebound`
    shares: Mapping[str, Shares] = MappingProxyType({})  # by term, in a run with quantiles
    divergences: int = 0  # over every finished task, burn-in included


def reduce(plan: Plan, done: frozenset[int], results: Iterable[TaskResult]) -> Reduction:
    """Pool the longest complete prefix of replicates. Give `results` in plan order, for repeatable sums.

    Other finished tasks are left out: they are the quick ones, and so a biased sample.
    """
    prefix = plan.complete_prefix(done)
    pooled: dict[str, Moments] = {}
    shares: dict[str, Shares] = {}
    gradients = dict.fromkeys((term.name for term in plan.terms), 0.0)
    kicks, strays, divergences = _KickCounter(plan), _KickCounter(plan), 0
    for result in results:
        task = plan.tasks[result.task]
        name = task.term.name
        kicks.add(task, result.tamed if plan.settings.kick_limit else ())
        strays.add(task, result.outside if plan.settings.rebound else ())
        gradients[name] += result.gradient_evaluations
        divergences += sum(result.diverged)
        pool_prefix(pooled, name, result, prefix)
        if result.shares is not None and (kept := int(result.sizes[result.replicates < prefix].sum())):
            # A task's chains are identically distributed, so its mean can stand for those in the prefix.
            shares[name] = Shares(kept, result.shares * (kept / result.sizes.sum())).plus(shares.get(name))
    moments = {name: pooled[name] for name in gradients if name in pooled}
    shares = {name: shares[name] for name in gradients if name in shares}
    return Reduction(prefix, moments, gradients, kicks.by_level(), strays.by_level(), shares, divergences)


class _KickCounter:
    def __init__(self, plan: Plan) -> None:
        self._settings = plan.settings
        self._total: Counter[int] = Counter()
        self._some: Counter[int] = Counter()

    def add(self, task: Task, by_rung: tuple[int, ...]) -> None:
        for level, count in enumerate(by_rung, task.term.level):
            self._total[level] += len(task.chains) * self._settings.steps(level, 1)
            self._some[level] += count

    def by_level(self) -> Kicks:
        levels = range(max(self._total, default=-1) + 1)
        return Kicks(*(tuple(counts[level] for level in levels) for counts in (self._total, self._some)))


def pool_prefix(pooled: dict[str, Moments], term: str, result: TaskResult, prefix: int) -> None:
    """Add to a term's moments the chains of a result that lie in the first `prefix` replicates."""
    if (kept := result.replicates < prefix).any():
        pooled[term] = merge(pooled.get(term), Moments.pooled(result.sizes[kept], result.moments[kept]))


def estimates(terms: Iterable[Moments], centre: np.ndarray, floor: np.ndarray) -> Estimates:
    """S(c_R) and its errors, from the pooled moments of every term. All are NaN if there are no terms."""
    pooled = list(terms) or [Moments(0, np.full((len(FIELDS), len(centre)), np.nan))]
    first, second = sum(term.mean for term in pooled)  # type: ignore[misc]
    sizes = np.array([[term.size] for term in pooled], np.float64)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        variance = second - first**2
        sd = np.sqrt(np.where(np.abs(variance) <= _NOISE * centre**2, 0, variance))
        per_square = np.where(sizes > 1, 1 / (sizes * (sizes - 1)), np.nan)
        of_mean = per_square * [term.squares[0] for term in pooled]
        # The delta method: the variance moves as second - 2·first·(change in first).
        spread = [term.squares[1] - 4 * first * (term.cross - first * term.squares[0]) for term in pooled]
        of_sd = per_square * np.maximum(spread, 0) / np.where(sd == 0, np.inf, 4 * sd**2)
        mcse, dof = _error(of_mean, sizes, floor)
        sd_mcse, sd_dof = _error(of_sd, sizes, floor)
        varies = sd > 0
        shares = of_mean / of_mean.sum(axis=0)
        known = np.isfinite(shares).all(axis=0)
        return Estimates(
            mean=centre + first,
            mcse=mcse,
            dof=dof,
            sd=sd,
            sd_mcse=sd_mcse,
            sd_dof=sd_dof,
            ess=np.where(varies, (sd / mcse) ** 2, np.nan),
            sd_ess=np.where(varies, (sd / sd_mcse) ** 2 / 2, np.nan),
            rounded=varies & (mcse == floor),
            variance_share=shares[:, known].sum(axis=1) / known.sum(),
        )


def _error(variances: np.ndarray, sizes: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard error of a sum of independent terms, and its Welch-Satterthwaite degrees of freedom."""
    total = variances.sum(axis=0)
    dof = 1 / ((variances / total) ** 2 / (sizes - 1)).sum(axis=0)
    return np.maximum(np.sqrt(total), floor), np.where(total == 0, np.inf, dof)
