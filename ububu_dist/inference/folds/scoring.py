"""What a worker does for one fold: it takes draws from the fold's posterior, and scores observations."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ububu_dist.density.interface import LogDensity
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeDensity, is_native
from ububu_dist.density.sharing import Shared
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.workflow import Workflow
from ububu_dist.inference.chains import Chains
from ububu_dist.inference.earlier import EarlierMap
from ububu_dist.inference.evidence.marginal import REPLICATES, log_integral
from ububu_dist.inference.many.task import Ended
from ububu_dist.inference.sample.set_up import NewDraws, explore_and_draw, of_model
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Silence
from ububu_dist.runtime.launch import Pools
from ububu_dist.ububu.worker.engine import Engine

CHAINS, DRAWS = (
    16,
    256,
)  # about as many draws as Stan's default run, in a batch that is wide enough to be quick
_STRETCHES = 2  # of each chain. Their means are taken as independent, and their spread gives the errors.
_INTEGRAL_MCSE = 0.01  # nats


class LogMeans(NamedTuple):
    """Posterior means of a positive quantity for each of some observations, as logs.

    Attributes:
        stretches: The log of its mean over each stretch of a chain, [stretches, observations].
        squares: The log of the mean of its square, [observations].
    """

    stretches: np.ndarray
    squares: np.ndarray

    @property
    def value(self) -> np.ndarray:
        """The log of each mean. The second term removes the bias that taking the log gives."""
        return self._plain + self.mcse**2 / 2

    @property
    def mcse(self) -> np.ndarray:
        return self._ratios.std(axis=0, ddof=1) / math.sqrt(len(self.stretches))

    @property
    def effective_draws(self) -> np.ndarray:
        """How many of the draws make up each mean, by Kish's formula."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(CHAINS * DRAWS * np.exp(2 * self._plain - self.squares))

    def variance_of_sum(self, counted: np.ndarray) -> float:
        """The squared Monte Carlo error of the sum of some entries of `value`, which share their draws."""
        return float(self._ratios[:, counted].sum(axis=1).var(ddof=1) / len(self.stretches))

    @property
    def _plain(self) -> np.ndarray:
        return _log_mean(self.stretches)

    @property
    def _ratios(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(self.stretches - self._plain))


def fit_all(
    scorer: Model, earlier: EarlierMap | None, for_loo: bool, job: Job, shared: Shared, engine: Engine
) -> Ended:
    """Fit all the data. The value has the map, and each observation's density and, `for_loo`, its inverse."""
    shared.target.usage.spare = 1  # every fold relies on this set-up
    found, scoring = _draws(earlier, job, shared, engine), as_density(scorer)
    x, every = found.drawn.x, np.arange(scoring.output_count)
    value = {
        "map": found.fit.geometry.to_arrays()
        | ({} if found.density.is_surrogate else dict(found.density.fitted)),
        "outputs": [tuple(block) for block in shared.target.layout],
        "densities": tuple(_log_means(scoring, x, every)),
        "point": x[0, 0],
        "at_point": scoring.outputs(x[0, :1])[0],
    }
    if for_loo:
        value |= {"inverses": tuple(_log_means(scoring, x, every, -1)), "pareto_k": _pareto_k(scoring, x)}
    return Ended(value, found.drawn.notices, _typical(found))


def fit_fold(
    scorer: Model, earlier: EarlierMap, held: np.ndarray, job: Job, shared: Shared, engine: Engine
) -> Ended:
    """The value has the posterior mean of the density of each observation that is `held` out."""
    found = _draws(earlier, job, shared, engine)
    densities = _log_means(as_density(scorer), found.drawn.x, held)
    return Ended({"densities": tuple(densities)}, found.drawn.notices, _typical(found))


def integrate(earlier: EarlierMap, point: np.ndarray, job: Job, shared: Shared, engine: Engine) -> Ended:
    """The value has log(the density's integral / the density at `point`), in which constants cancel."""
    found = _draws(earlier, job, shared, engine)
    density, pools = found.density, Pools.of_engine(engine)
    chains = Chains(density, found.fit.geometry, pools, job.seed, REPLICATES, compiled=not density.native)
    integral = log_integral(chains, Workflow(), Silence(), _INTEGRAL_MCSE, density.row_seconds())
    value = {"log": integral.log_evidence + density.exact().evaluate(point)[0], "mcse": integral.mcse}
    return Ended(value, (*found.doubts, *integral.warnings), _typical(found))


def _draws(earlier: EarlierMap | None, job: Job, shared: Shared, engine: Engine) -> NewDraws:
    pools, density = Pools.of_engine(engine), shared.target
    found = explore_and_draw(
        job, density, pools, Silence(), CHAINS, DRAWS, earlier, compiled=not density.native
    )
    return found._replace(drawn=of_model(found.density, found.drawn, job.seed, Silence()))


def _typical(found: NewDraws) -> np.ndarray:
    return found.density.in_model(found.fit.x)


def as_density(model: Model) -> LogDensity:
    """The model as it is written, to evaluate at given points."""
    return NativeDensity(model) if is_native(model) else HostModel(model)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return logsumexp(logs, axis=0) - math.log(len(logs))


def _log_means(scoring: LogDensity, x: np.ndarray, held: np.ndarray, power: int = 1) -> LogMeans:
    """Of each held observation's density to this power, over x, [chains, draws, dimension]."""
    logs = (power * scoring.outputs(own)[:, held] for own in x.reshape(_STRETCHES * len(x), -1, x.shape[2]))
    means, squares = np.swapaxes([(_log_mean(each), _log_mean(2 * each)) for each in logs], 0, 1)
    return LogMeans(means, _log_mean(squares))


def _pareto_k(scoring: LogDensity, x: np.ndarray) -> np.ndarray:
    """The shape of the tail of each observation's importance weights (Vehtari and others, 2024)."""
    import arviz

    log_likelihood = np.concatenate([scoring.outputs(chain).astype(np.float32) for chain in x]).T
    with np.errstate(all="ignore"):
        if hasattr(arviz, "psislw"):  # before ArviZ 1.0
            return np.array([arviz.psislw(-row.astype(float))[1] for row in log_likelihood], float)
        from arviz_stats.base import array_stats

        return np.array([array_stats.psislw(row.astype(float))[1] for row in log_likelihood], float)
