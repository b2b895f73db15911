"""Samples within each mode that a search has found, to fit its Gaussian and to estimate its mass roughly."""

from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.mixture import Warp
from ububu_dist.modes.mode import Mode, WithinMode, mixture_of
from ububu_dist.modes.optimum import BARRIER, barrier
from ububu_dist.modes.relabelling import Labelling, labellings
from ububu_dist.modes.search import Search
from ububu_dist.transforms.fit import Fit

MOST_MODES = 16  # that are sampled. A gradient of the warped density costs one of the model for each.
_MOST_SECONDS = 60.0  # counted, for sampling in all the modes once
# A mode is left out, and the errors widened, if its weight and its share of every variance are below these.
_SLIGHT_WEIGHT, _SLIGHT_SHARE = 1e-3, 0.01
# In posterior sds, the least error of any estimate. Control variates can leave so little noise in a quantity
# that the rest comes from the thin region between two modes, which a short run may never enter.
_LEAST_ERROR = 1e-4
# Mixing times of the first chains: below which no survey is needed, and below which no warp is.
_QUICK, _FREE = 3.0, 20.0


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
            mixture = mixture_of(self.modes)
            seen = [np.exp(mixture.log_share(fit.x, at)[0]).mean() for at in range(len(self.modes))]
            return bool((seen > _importance(self.modes)[0] / 2).all())
        theirs = self.modes[0]._replace(centre=fit.x.mean(axis=0))
        return self.is_plain and self.modes[0].overlaps(theirs)

    def notes(self, density: LogDensity) -> tuple[str, ...]:
        """For the user: where the modes lie, and which have copies."""
        copies = (_about_copies(mode.labelling) for mode in self.modes if mode.labelling.others)
        places = [_about_places(density, self.modes)] if len(self.modes) > 1 else []
        return (*places, *dict.fromkeys(copies))

    def warp(self) -> Warp:
        maps = np.array([_least_moving(self.modes[0].factor, mode.factor) for mode in self.modes])
        copies = np.array([float(mode.labelling.copies or 1) for mode in self.modes])
        return Warp(mixture_of(self.modes), maps, np.linalg.slogdet(maps)[1] + np.log(copies), copies)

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
    quick, serious = fit.settled and fit.mixing_time < _QUICK, list(filter(search.matters, search.optima))
    return not all(each.from_draws for each in serious) or (len(serious) > 1 and not quick)


@np.errstate(all="ignore")
def survey(
    density: LogDensity, search: Search, finished: bool, fit: Fit, random: np.random.Generator
) -> Survey:
    """Sample within each mode. `finished` is what `search.finish` returned. `fit` has the first draws."""
    notices: tuple[Notice, ...] = () if finished else (_unfinished(),)
    optima = [each for each in search.optima if search.matters(each) or each.from_draws]
    modes, untried = _fitted(density, list(map(Mode.at_optimum, labellings(density, optima, fit.x))), random)
    weights, shares = _importance([*modes, *untried])
    kept = [at for at in range(len(modes)) if weights[at] > _SLIGHT_WEIGHT or shares[at] > _SLIGHT_SHARE]
    bias = float(np.delete(shares, kept[:MOST_MODES]).sum())
    if len(kept) > MOST_MODES or shares[len(modes) :].sum() > _SLIGHT_SHARE:
        notices, bias = (*notices, _left_out(float(np.delete(weights, kept[:MOST_MODES]).sum()))), 0
    return Survey([modes[at] for at in kept[:MOST_MODES]], bias + _LEAST_ERROR * (len(kept) > 1), notices)


def _fitted(
    density: LogDensity, modes: list[Mode], random: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """The distinct modes, each fitted to its own draws; and those that could not be sampled, as they were."""
    found, untried = _within_each(density, modes, random)
    loose = [at for at, mode in enumerate(found) if mode.is_confined or not mode.settled]
    if not loose and len(_distinct(found)) == len(modes):
        return _distinct(found), untried
    placed: list[Mode | None] = list(found)
    for at in loose:
        others = [mode for other, mode in enumerate(placed) if mode and other != at]
        placed[at] = _freed(density, found[at], others, random)
    found = _distinct([mode for mode in placed if mode])
    again, failed = _within_each(density, found, random)
    return (_distinct([*again, *failed]), untried) if found else (untried[:1], untried[1:])


def _within_each(
    density: LogDensity, modes: list[Mode], random: np.random.Generator
) -> tuple[list[Mode], list[Mode]]:
    """Sample each mode's share of the density. Also returns those where chains failed, or had no time."""
    mixture, done, rest = mixture_of(modes[: 2 * MOST_MODES]), [], []
    most = density.usage.gradients + Budget(density, _MOST_SECONDS).left
    for at, mode in enumerate(modes):
        in_time = at < 2 or (at < 2 * MOST_MODES and density.usage.gradients < most)
        if found := in_time and mode.sampled(WithinMode(density, mixture, at), random):
            done.append(found)
        else:
            rest.append(mode)
    return done, rest


def _freed(density: LogDensity, mode: Mode, others: list[Mode], random: np.random.Generator) -> Mode | None:
    """Run chains from a mode with no limit on where they go, since its share may have been far too small.

    If they stay apart from the `others`, they show its true extent. If they flow into another mode, it may be
    a shallow mode, which is kept as it was. Otherwise it is the neck or the mouth of that other's funnel, and
    the result is None.
    """
    free = mode.sampled(density, random) or mode
    labelling = mode.labelling
    copies = [mode._replace(centre=each.x, factor=each.factor) for each in labelling.others]

    def is_apart(other: Mode) -> bool:
        return not free.overlaps(other) and barrier(density, free.centre, other.centre) > BARRIER

    if all(map(is_apart, [*others, *copies])):
        return free
    is_first = any(each.from_draws for each in (labelling.kept, *labelling.others))
    return mode if is_first or (mode.settled and labelling.kept.is_peak) else None


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Greatest first, without any that is only a part of a greater one."""
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda each: -each.log_weight):
        if not any(map(mode.overlaps, kept)):
            kept.append(mode)
    return kept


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


def _left_out(weight: float) -> Notice:
    return Notice(
        "not-mixing",
        f"Some of the posterior's modes could not be sampled: there are over {MOST_MODES}, or chains failed "
        f"in them. The estimates and their errors leave them out. They hold about {weight:.0%} of the mass. "
        "Narrow the priors to rule some out.",
    )
