"""The set-up of a model with many rows: explores a cheap surrogate, and confirms it on all the rows.

Each round expands the rows about the mean of the latest draws, and samples rows in proportion to their
remainders at those draws. The rounds end when new draws show that the surrogate is close to the exact
density.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ububu_dist.base.devices import shaped_for
from ububu_dist.base.streams import Stream
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.rows.anchor import Anchor, find_anchors
from ububu_dist.density.rows.choice import refusal, using_all_rows
from ububu_dist.density.rows.graph import NoRows
from ububu_dist.density.rows.passes import POINTS, Passes, Work, weighted_remainders
from ububu_dist.density.rows.strata import Sizes
from ububu_dist.density.rows.surrogate import Surrogate, best_shrinkage, extended, fitted_arrays
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.starts import usable
from ububu_dist.diagnostics.checks import Findings
from ububu_dist.diagnostics.modes import other_mode
from ububu_dist.errors import NumericalError
from ububu_dist.inference.policy import FOR_DRAWS, FOR_MAPS, Explored, explore
from ububu_dist.job.options import Job
from ububu_dist.report.provisional import provisional
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.runtime.pool import Workers
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.warmup import SETTLED_ESS, warm_up
from ububu_dist.ububu.worker.engine import Engine

_ROUNDS = 5
_FEWEST_SAMPLED, _FEWEST_DRAWN = 128, 64  # rows: of the surrogate's sample, and of a minibatch
_DRAWS, _RESCALING_ROWS = 256, 1024  # that a surrogate is fitted to; and the rows evaluated at all of them
_ALL_ROWS = 4096  # with no more rows than this, the surrogate has them all, and so is exact
_MOST_SHARE = 1 / 8  # of the rows, in a sample or a minibatch. With more, exact gradients would be as quick.
_MOST_VALUES = 1 << 24  # in a sample of rows, which is held in float64
_AIM = 0.5  # times the tolerance: the error that a sample is sized for, since few draws measure the sizes
# The variance of a minibatch's sum of remainders. Its whitened gradient then has about twice that variance,
# in all directions together, which is small beside the noise that drives the chains.
_MINIBATCH_VARIANCE = 0.015
_NUDGE = 1e-6  # of the first chains from the anchor, relative to 1 + |x|


def through_surrogate(
    job: Job, exact: LogDensity, pool: Workers | None, voice: Voice, tolerance: float, for_draws: bool
) -> Explored | None:
    """Explore a surrogate whose error is within `tolerance` nats, or as near to that as is cheap.

    Returns None, after saying why, if no surrogate is close enough to serve. Raises InputError in that case
    if the job asks for svrg.
    """
    assert isinstance(exact, RowsTarget)
    if pool:
        pool.share("target", exact)
    remote = None if pool is None or isinstance(pool, InlinePool) else partial(on_pool, pool)
    try:
        with np.errstate(all="ignore"):
            explored = _rounds(job, Passes(exact, remote, voice.progress), voice, tolerance, for_draws)
    except NoRows as reason:
        if job.estimator.gradients == "svrg":
            raise refusal(reason) from None
        voice.warn(using_all_rows(reason))
        return None
    if pool:
        pool.share("fitted", explored.density.fitted)
    return explored


def closer(surrogate: LogDensity, geometry: Geometry, seed: int, voice: Voice) -> LogDensity:
    """A stored surrogate, fitted again if it is too rough for chains to follow. Its map still serves."""
    assert isinstance(surrogate, Surrogate)
    passes = Passes(exact := surrogate.exact(), None, voice.progress)
    if surrogate.error <= FOR_DRAWS:
        return Surrogate(exact, surrogate.fitted, passes)
    random, shape = np.random.default_rng([int(Stream.ROWS), seed, 1]), (_DRAWS, exact.dimension)
    z = random.standard_normal(shape) if geometry.starts is None else np.resize(geometry.starts, shape)
    with voice.stage("Expanding the rows"), np.errstate(all="ignore"):
        x = geometry.in_z(surrogate)[1](z)
        return _fitted(passes, x, FOR_DRAWS, _sample_sizes(exact, _MOST_SHARE), random)[0]


def _sample_sizes(exact: RowsTarget, share: float) -> range:
    """The numbers of rows that a surrogate's sample may have, if it has at most this share of them."""
    count = exact.split.count
    fewest = count if count <= _ALL_ROWS else _FEWEST_SAMPLED
    return range(fewest, max(int(min(share * count, _MOST_VALUES / exact.split.width)), fewest))


def _rounds(job: Job, passes: Passes, voice: Voice, tolerance: float, for_draws: bool) -> Explored:
    exact = passes.target
    random = np.random.default_rng([int(Stream.ROWS), job.seed])
    estimator = job.estimator.model_copy(update={"gradients": "auto"})  # the surrogate's own are exact
    with voice.stage("Finding the mode"):
        anchor, *rivals = find_anchors(passes, random)
        x = _first_draws(passes, anchor, random)
    rows, error = _sample_sizes(exact, 1 if job.estimator.gradients == "svrg" else _MOST_SHARE), np.inf
    for _ in range(_ROUNDS):
        with voice.stage("Expanding the rows"):
            surrogate, allowed = _fitted(passes, x, tolerance, rows, random)
        with voice.stage("Finding the posterior"):
            show = provisional(voice, exact.layout, surrogate.outputs)
            with _blaming_the_sample(surrogate):
                findings = explore(surrogate, estimator, job.seed, show, for_draws, x[:ROWS])
            x = findings.fit.x
            errors, sizes = surrogate.measured(x[:POINTS])
        if (error := float(np.std(errors, ddof=1))) <= allowed:
            sizes = _over_more_draws(exact, surrogate.anchor, x, sizes, random)
            surrogate = Surrogate(
                exact, _with_minibatch(job, extended(surrogate.fitted, error=error), sizes), passes
            )
            findings = _with_rivals(findings, exact, anchor, rivals)
            return Explored(surrogate, findings, estimator, job.seed, stage=voice.stage)
        rows = range(min(2 * rows.start, rows.stop), rows.stop)
    raise NoRows(f"a quadratic and a subsample still miss its log likelihood by {error:.2g} nats")


def _fitted(
    passes: Passes, x: np.ndarray, tolerance: float, rows: range, random: np.random.Generator
) -> tuple[Surrogate, float]:
    """A surrogate for the draws x, whose sample has a size within `rows`; and the error that it may have."""
    exact = passes.target
    exact.usage.journal.near = x[0]
    thetas = exact.shared_rows(x)[1]
    centre = thetas.mean(axis=0)
    whole, (totals, sizes) = passes.derivatives(centre), passes.remainders(centre, thetas[:POINTS])
    sizes = _over_more_draws(exact, centre, x, sizes, random)
    size = sizes.enough((_AIM * tolerance) ** 2, rows.start)
    if size > rows.stop:  # `sample` can correct a rougher surrogate, and the fallback's errors allow for one
        size, tolerance = min(sizes.enough((_AIM * FOR_MAPS) ** 2, rows.start), rows.stop), FOR_MAPS
    sample = sizes.sample(size, random)
    shrinkage = best_shrinkage(exact, centre, thetas[:POINTS], totals, *sample)
    return Surrogate(exact, fitted_arrays(exact, x[0], centre, whole, *sample, shrinkage), passes), tolerance


def _over_more_draws(
    exact: RowsTarget, anchor: np.ndarray, x: np.ndarray, sizes: Sizes, random: np.random.Generator
) -> Sizes:
    """Rescale sizes that were measured at the first few draws x, by what some rows show at many draws.

    A remainder grows as the cube of the distance, so few draws often understate its mean square tenfold.
    """
    rows, weights = sizes.sample(_RESCALING_ROWS, random)
    thetas = exact.shared_rows(np.resize(x, (_DRAWS, exact.dimension)))[1].reshape(
        _DRAWS // POINTS, POINTS, -1
    )
    squares = [weighted_remainders(exact, anchor, each, rows, weights)[1] ** 2 for each in thetas]
    variances = np.nan_to_num(squares, posinf=0) @ (weights * (weights - 1))
    return sizes.times(np.sqrt(variances.mean() / variances[0])) if variances[0] > 0 else sizes


@contextmanager
def _blaming_the_sample(surrogate: Surrogate) -> Iterator[None]:
    """A failure says nothing of the model itself, unless the surrogate has all the rows."""
    try:
        yield
    except NumericalError:
        if surrogate.row_share >= 1:
            raise
        raise NoRows(
            "its log likelihood is far from quadratic, and the warm-up failed on a subsample"
        ) from None


def _first_draws(passes: Passes, anchor: Anchor, random: np.random.Generator) -> np.ndarray:
    """Rough posterior draws, in random order, from the expansion. A sample of rows keeps them near."""
    exact, count = passes.target, passes.target.split.count
    edges = np.linspace(0, count, 1 + (count if count <= _ALL_ROWS else _FEWEST_SAMPLED)).astype(int)
    rows, weights = random.integers(edges[:-1], edges[1:]), np.diff(edges) * 1.0
    rough = Surrogate(
        exact, fitted_arrays(exact, anchor.x, anchor.theta, anchor.derivatives, rows, weights, 0.0)
    )
    offsets = _NUDGE * (1 + np.abs(anchor.x)) * random.standard_normal((ROWS, exact.dimension))
    with _blaming_the_sample(rough):
        found = warm_up(rough, usable(rough.evaluate_rows, anchor.x, offsets), random, None, SETTLED_ESS, 0)
    return random.permutation(np.concatenate(found.x))[:_DRAWS]


def _with_minibatch(job: Job, arrays: dict[str, np.ndarray], sizes: Sizes) -> dict[str, np.ndarray]:
    most = max(int(_MOST_SHARE * sizes.rows), min(_FEWEST_DRAWN, sizes.rows // 2))
    size = job.estimator.minibatch or min(sizes.enough(_MINIBATCH_VARIANCE, _FEWEST_DRAWN), most)
    noise = float(f"{2 * sizes.variance(size):.2g}")
    return extended(arrays, ranked=sizes.ranked, edges=sizes.edges(size), gradient_noise=noise)


def _with_rivals(findings: Findings, exact: RowsTarget, anchor: Anchor, rivals: list[Anchor]) -> Findings:
    """Warn of another mode, which a surrogate cannot show. Its height stands for its mass."""
    centre, sd = findings.fit.x.mean(axis=0), findings.fit.x.std(axis=0)
    for rival in rivals:
        mode = other_mode((centre + rival.x - anchor.x)[None], anchor.potential - rival.potential, centre, sd)
        if mode.matters:
            return findings._replace(notices=(*findings.notices, mode.notice(exact)))
    return findings


def on_pool(pool: Workers, works: Sequence[Work]) -> Iterator[Any]:
    """Do the stretches of a pass on workers that hold the model."""
    return pool.in_order([partial(_on_engine, work) for work in works])


def _on_engine(work: Work, engine: Engine) -> Any:
    with shaped_for(engine.device):
        return work(engine.model.exact())  # type: ignore[arg-type]
