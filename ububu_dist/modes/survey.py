"""Samples within each mode that a search has found, to fit its Gaussian and to estimate its mass roughly."""

from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.mixture import Mixture, Warp
from ububu_dist.density.starts import usable
from ububu_dist.errors import NumericalError
from ububu_dist.modes.optimum import BARRIER, Optimum, barrier
from ububu_dist.modes.relabelling import Labelling, labellings
from ububu_dist.modes.search import Search
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.linear.warmup import warm_up

MOST_MODES = 16  # that are sampled. A gradient of the warped density costs one of the model for each.
_MOST_LEFT_OUT = 8  # of a mode's copies, the nearest first. Chains cannot reach farther ones.
_ESS = 100  # within each mode
_MOST_SECONDS = 60.0  # counted, for sampling within all the modes once
_ALONE = 0.98  # a mode that owns this share of its own draws hardly depends on the fit of the others
# Two clouds of draws are parts of one mode if their means are under this many sds apart. The halves of one
# Gaussian are 2.7 apart.
_ONE_MODE = 3.2
# A mode is left out, and the errors widened, if its weight and its share of every variance are below these.
_SLIGHT_WEIGHT, _SLIGHT_SHARE = 1e-3, 0.01
# In posterior sds, the least error of any estimate. Control variates can leave so little noise in a quantity
# that the rest comes from the thin region between two modes, which a short run may never enter.
_LEAST_ERROR = 1e-4
# Mixing times of the first chains: below which no survey is needed, and below which no warp is.
_QUICK, _FREE = 3.0, 20.0


class Mode(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray  # a square root of the covariance
    log_mass: float  # of one copy, less a constant
    labelling: Labelling
    draws: np.ndarray  # [draws, dimension]

    @property
    def log_weight(self) -> float:
        return self.log_mass + np.log(self.labelling.copies or 1)


class Survey(NamedTuple):
    """The modes that matter, greatest first.

    Attributes:
        bias: In posterior sds, how far the mass that the chains do not see may move an estimate.
    """

    modes: list[Mode]
    bias: float = 0.0
    notices: tuple[Notice, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether there is one mode, with no copies."""
        return len(self.modes) == 1 and not self.modes[0].labelling.others

    def is_where(self, fit: Fit) -> bool:
        """Whether the chains of `fit` are in the only mode, or move freely among all, as around a ring."""
        if len(self.modes) > 1 and fit.settled and fit.mixing_time < _FREE:
            mixture = _mixture(self.modes)
            seen = [np.exp(mixture.log_share(fit.x, at)[0]).mean() for at in range(len(self.modes))]
            return bool((seen > _importance(self.modes)[0] / 2).all())
        theirs = self.modes[0]._replace(centre=fit.x.mean(axis=0))
        return self.is_plain and _separation(self.modes[0], theirs) < _ONE_MODE

    def notes(self, density: LogDensity) -> tuple[str, ...]:
        """For the user: where the modes lie, and which have copies."""
        copies = (_about_copies(mode.labelling) for mode in self.modes if mode.labelling.others)
        places = [_about_places(density, self.modes)] if len(self.modes) > 1 else []
        return (*places, *dict.fromkeys(copies))

    def warp(self) -> Warp:
        maps = np.array([_least_moving(self.modes[0].factor, mode.factor) for mode in self.modes])
        copies = np.array([float(mode.labelling.copies or 1) for mode in self.modes])
        return Warp(_mixture(self.modes), maps, np.linalg.slogdet(maps)[1] + np.log(copies), copies)

    def starts(self, random: np.random.Generator) -> np.ndarray:
        """A start in the warped density for each chain. The modes take turns, so that a slow mix shows."""
        rows, warp = [], self.warp()
        for at in np.resize(np.arange(len(self.modes)), ROWS):
            offset = np.linalg.solve(
                warp.maps[at], random.choice(self.modes[at].draws) - self.modes[at].centre
            )
            rows.append(
                np.append(self.modes[0].centre + offset, random.standard_normal(int(len(self.modes) > 1)))
            )
        return np.array(rows)


def has_unvisited(search: Search, fit: Fit) -> bool:
    """Whether a search's first look found an optimum that may matter, and that the chains do not mix into."""
    if len(search.optima) < 2:
        return False
    quick, least = fit.settled and fit.mixing_time < _QUICK, search.optima[0].log_mass - search.slack
    serious = [each for each in search.optima if each.log_mass > least]
    return not all(each.from_draws for each in serious) or (len(serious) > 1 and not quick)


@np.errstate(all="ignore")
def survey(
    density: LogDensity, search: Search, finished: bool, fit: Fit, random: np.random.Generator
) -> Survey:
    """Sample within each mode. `finished` is what `search.finish` returned. `fit` has the first draws."""
    notices: tuple[Notice, ...] = () if finished else (_unfinished(),)
    least = search.optima[0].log_mass - search.slack
    optima = [each for each in search.optima if each.log_mass > least or each.from_draws]
    found = labellings(density, optima, fit.x)
    modes = [
        Mode(each.kept.x, each.kept.factor, each.kept.log_mass, each, each.kept.x[None]) for each in found
    ]
    modes, untried = _sampled_in_time(density, modes, random)
    mixture = _mixture(modes)
    owned = (mixture.log_share(mode.draws, at)[0] for at, mode in enumerate(modes))
    if len(modes) + len(untried) < len(found) or any(np.exp(logs).mean() < _ALONE for logs in owned):
        modes, more = _sampled_in_time(density, modes, random)
        untried += more
    if not search.draws_agree:  # a chain that is stuck in the neck of a funnel is in no mode of its own
        home = min(modes, key=lambda mode: search.home.distance(mode.centre))
        modes = [
            each for each in modes if each is home or barrier(density, home.centre, each.centre) > BARRIER
        ]
    weights, shares = _importance([*modes, *untried])
    kept = [at for at in range(len(modes)) if weights[at] > _SLIGHT_WEIGHT or shares[at] > _SLIGHT_SHARE]
    bias = float(np.delete(shares, kept[:MOST_MODES]).sum())
    if len(kept) > MOST_MODES or shares[len(modes) :].sum() > _SLIGHT_SHARE:
        notices, bias = (*notices, _too_many(float(np.delete(weights, kept[:MOST_MODES]).sum()))), 0
    return Survey([modes[at] for at in kept[:MOST_MODES]], bias + _LEAST_ERROR * (len(kept) > 1), notices)


class _WithinMode(LogDensity):
    """The density times the share of each point that belongs to one mode. It is meant only for HMC."""

    def __init__(self, original: LogDensity, mixture: Mixture, mode: int) -> None:
        vars(self).update(vars(original))
        self._original, self._mixture, self._mode = original, mixture, mode

    def evaluate_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (potential, gradient), (log, slope) = (
            self._original.evaluate_rows(x),
            self._mixture.log_share(x, self._mode),
        )
        return potential - log, gradient - slope

    def outputs(self, x: np.ndarray) -> np.ndarray:
        return self._original.outputs(x)

    def params(self, x: Any) -> Any:
        return self._original.params(x)

    def counted_seconds(self, of_outputs: bool = False) -> float:
        return self._original.counted_seconds(of_outputs)

    def _time_once(self, x: np.ndarray, of_outputs: bool) -> float:
        return self._original._time_once(x, of_outputs)


def _mixture(modes: list[Mode]) -> Mixture:
    """The modes, then the nearest of their copies."""
    parts = [(mode.centre, mode.factor, mode.log_mass) for mode in modes]
    for mode in modes:
        kept = mode.labelling.kept
        nearest: list[Optimum] = sorted(mode.labelling.others, key=lambda each: kept.distance(each.x))
        parts += [(each.x, each.factor, mode.log_mass) for each in nearest[:_MOST_LEFT_OUT]]
    return Mixture.of(*zip(*parts, strict=True))


def _sampled_in_time(
    density: LogDensity, modes: list[Mode], random: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """The distinct modes among those that there is time to sample, in turn; and the rest, as they were."""
    mixture, done = _mixture(modes[: 2 * MOST_MODES]), list[Mode | None]()
    most = density.usage.gradients + Budget(density, _MOST_SECONDS).left
    for at, mode in enumerate(modes[: 2 * MOST_MODES]):
        if at < 2 or density.usage.gradients < most:
            done.append(_sampled(density, mixture, at, mode, random))
    return _distinct([mode for mode in done if mode] or modes[:1]), modes[len(done) :]


def _sampled(
    density: LogDensity, mixture: Mixture, at: int, mode: Mode, random: np.random.Generator
) -> Mode | None:
    """None if chains cannot settle there, and the first chains were elsewhere: as in the neck of a funnel."""
    within = _WithinMode(density, mixture, at)
    offsets = random.standard_normal((ROWS, density.dimension)) @ mode.factor.T / 2
    try:
        starts = usable(within.evaluate_rows, mode.centre, offsets)
        found = warm_up(within, starts, random, aim=_ESS, least_seconds=0)
    except NumericalError:
        return None
    if not (found.settled or any(each.from_draws for each in (mode.labelling.kept, *mode.labelling.others))):
        return None
    draws, factor = (
        random.permutation(np.concatenate(found.x))[:512],
        found.metric.transpose(np.eye(density.dimension)),
    )
    centre = found.x.mean(axis=(0, 1)) - factor @ (found.gradient.mean(axis=(0, 1)) @ factor)
    # The mass is exp(entropy - mean potential). The entropy is taken to be that of the fitted Gaussian.
    log_mass = np.linalg.slogdet(factor)[1] + density.dimension / 2 - within.evaluate_rows(draws)[0].mean()
    return mode._replace(centre=centre, factor=factor, log_mass=log_mass, draws=draws)


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Greatest first, without any that is only a part of a greater one."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: -each.log_weight):
        if all(_separation(mode, other) > _ONE_MODE for other in kept):
            kept.append(mode)
    return kept


def _separation(one: Mode, other: Mode) -> float:
    pooled = (one.factor @ one.factor.T + other.factor @ other.factor.T) / 2
    return float(np.sqrt((one.centre - other.centre) @ np.linalg.solve(pooled, one.centre - other.centre)))


def _importance(modes: list[Mode]) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's weight, and about the greatest share of any parameter's variance that is due to it."""
    logs, centres = np.array([mode.log_weight for mode in modes]), np.array([mode.centre for mode in modes])
    weights, variances = (
        np.exp(logs - np.logaddexp.reduce(logs)),
        np.array([(m.factor**2).sum(axis=1) for m in modes]),
    )
    squares = variances + (centres - weights @ centres) ** 2
    return weights, (weights[:, None] * squares / (weights @ squares)).max(axis=1)


def _least_moving(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The linear map between two covariances, given as factors, that moves standardised points the least."""
    scales = [np.linalg.norm(each, axis=1, keepdims=True) for each in (source, target)]
    left, _, right = np.linalg.svd((target / scales[1]).T @ (source / scales[0]))
    return target @ left @ right @ np.linalg.inv(source)


def _about_places(density: LogDensity, modes: list[Mode]) -> str:
    outputs = np.array([density.outputs(mode.draws[:128]) for mode in modes])
    means, within = outputs.mean(axis=1), outputs.var(axis=1).mean(axis=0)
    at = int(np.argmax(np.nan_to_num(means.var(axis=0) / within, posinf=0)))
    return (
        f"The posterior has {len(modes)} separate modes, and the estimates average over them by weight. "
        f"They differ most in {name_some(density.layout, np.array([at]))}, whose means in them are about "
        f"{', '.join(f'{mean:.3g}' for mean in means[:, at])}."
    )


def _about_copies(labelling: Labelling) -> str:
    count, counted = (
        (f"{labelling.copies:,}", "them all") if labelling.copies else ("very many", "only that one")
    )
    return (
        f"The posterior has {count} modes that differ only in the labels or signs of {labelling.names}. "
        f"One labelling is reported. The evidence counts {counted}."
    )


def _unfinished() -> Notice:
    return Notice(
        "not-mixing",
        "The search for modes was still finding new ones when its time ran out, so it may have missed the "
        "greatest. Narrow the priors, as of a frequency or a period, or set start near the mode you expect.",
    )


def _too_many(weight: float) -> Notice:
    return Notice(
        "not-mixing",
        f"The posterior has more modes than can be sampled, which is {MOST_MODES} at most. "
        f"The estimates and their errors leave out the lesser ones, which hold about {weight:.0%} of the "
        "mass. Narrow the priors to rule some out.",
    )
