"""`Survey`: the modes of a posterior that matter, the warp that joins them, and what to tell the user."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import LEAST_MODAL_ERROR, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.mixture import Warp
from ububu_dist.modes.fitting import MOST_MODES, fit_modes
from ububu_dist.modes.mode import SLIGHT_SHARE, Importance, Mode, mixture_of
from ububu_dist.modes.relabelling import Labelling, labellings
from ububu_dist.modes.ridges import stretches
from ububu_dist.modes.search import Search
from ububu_dist.transforms.fit import Fit

_FREE = 20.0  # the mixing time of the first chains, below which they move freely among the optima they visit


class Survey(NamedTuple):
    """The modes that matter, greatest first.

    Attributes:
        bias: In posterior sds, how far the mass that the chains do not see may move an estimate.
        stretches: Gaussians along ridges. Each is warped as a mode is, and counts as part of one.
    """

    modes: list[Mode]
    bias: float = 0.0
    notices: tuple[Notice, ...] = ()
    stretches: Sequence[Mode] = ()

    @property
    def parts(self) -> list[Mode]:
        return [*self.modes, *self.stretches]

    @property
    def is_plain(self) -> bool:
        """Whether there is one mode, with no copies."""
        return len(self.modes) == 1 and not self.modes[0].labelling.others

    def is_where(self, fit: Fit) -> bool:
        """Whether the chains of `fit` are in the only mode, or most of them visit all, as around a ring."""
        if len(self.modes) > 1 and fit.chains is not None and fit.settled and fit.mixing_time < _FREE:
            mixture, weights = mixture_of(self.parts), Importance.of(self.parts).weights
            times = [np.exp(mixture.log_share(fit.chains, at)[0]).mean(axis=1) for at in range(len(weights))]
            return bool((np.median(times, axis=1) > weights / 2).all())
        theirs = self.modes[0]._replace(centre=fit.x.mean(axis=0))
        return self.is_plain and self.modes[0].overlaps(theirs)

    def notes(self, density: LogDensity) -> tuple[str, ...]:
        """For the user: where the modes lie, and which have copies."""
        copies = (_about_copies(mode.labelling) for mode in self.modes if mode.labelling.others)
        places = [_about_places(density, self.modes)] if len(self.modes) > 1 else []
        return (*places, *dict.fromkeys(copies))

    def warp(self) -> Warp:
        maps = np.array([_least_moving(self.modes[0].factor, part.factor) for part in self.parts])
        copies = np.array([float(part.labelling.copies or 1) for part in self.parts])
        members = [[part.labelling is mode.labelling for mode in self.modes] for part in self.parts]
        log_factors = np.linalg.slogdet(maps)[1] + np.log(copies)
        return Warp(mixture_of(self.parts), maps, log_factors, copies, np.array(members, float))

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
    serious = list(filter(search.matters, search.optima))
    mixes = fit.settled and fit.mixing_time < _FREE
    return len(search.optima) > 1 and not (
        all(map(search.is_among_draws, serious)) and (mixes or len(serious) < 2)
    )


@np.errstate(all="ignore")
def survey(
    density: LogDensity, search: Search, finished: bool, fit: Fit, random: np.random.Generator
) -> Survey:
    """Sample within each mode. `finished` is what `search.finish` returned. `fit` has the first draws."""
    notices: tuple[Notice, ...] = () if finished else (_unfinished(),)
    optima = [each for each in search.optima if search.matters(each) or each.from_draws]
    modes, slight, missed = fit_modes(density, labellings(density, optima, fit.x), random)
    modes, missed = modes[:MOST_MODES], modes[MOST_MODES:] + missed
    weights, shares = Importance.of([*modes, *slight, *missed])
    widening = slice(len(modes), None)
    if shares[len(modes) + len(slight) :].sum() > SLIGHT_SHARE:
        notices, widening = (*notices, _left_out(weights[len(modes) :].sum())), slice(0)
    found = Survey(modes, float(shares[widening].sum()) + LEAST_MODAL_ERROR * (len(modes) > 1), notices)
    # With relabelled copies, a ridge may be that of a copy, whose mass would then be counted twice.
    if len(modes) < 2 or not search.draws_agree or any(mode.labelling.others for mode in modes):
        return found
    return found._replace(stretches=stretches(density, modes, search.on_the_way()))


def _least_moving(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The linear map between two covariances, given as factors, that moves standardised points the least."""
    scales = [np.linalg.norm(each, axis=1, keepdims=True) for each in (source, target)]
    left, _, right = np.linalg.svd((target / scales[1]).T @ (source / scales[0]))
    return target @ left @ right @ np.linalg.inv(source)


def _about_places(density: LogDensity, modes: list[Mode]) -> str:
    outputs = np.array([density.outputs(mode.some_draws()) for mode in modes])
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
