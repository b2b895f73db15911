"""The checks of a posterior, behind one interface. They only report: `inference/policy.py` decides."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.mixture import Warp
from ububu_dist.diagnostics.modes import OtherMode, find_other_mode
from ububu_dist.diagnostics.roughness import Roughness, inspect
from ububu_dist.diagnostics.tails import TailIndex, measure_tails
from ububu_dist.mcmc.convergence import spread
from ububu_dist.modes.search import Search
from ububu_dist.modes.survey import Survey, has_unvisited, survey
from ububu_dist.transforms.fit import Fit
from ububu_dist.transforms.hierarchical.funnels import hidden_from_affine
from ububu_dist.transforms.linear.on_host import OnHost
from ububu_dist.transforms.maps import highest_typical
from ububu_dist.transforms.propriety import check_flat

GRADIENT_DRAWS = 4  # at which a gradient is checked
_MOST_WARPED = 500  # parameters. Each mode needs a dense matrix, and each optimum a Hessian.
_RUNAWAY = 1e4  # chains whose draws spread this far, on the unconstrained scale, have run away


class Finding(NamedTuple):
    """What one check found.

    Attributes:
        code: The name of the check.
        evidence: Its measurements. Each check says what they are.
        notices: Warnings that hold whatever the map and the sampler.
        bias: In posterior sds, how far something too slight for a warning may move an estimate.
    """

    code: str
    evidence: Any = None
    notices: tuple[Notice, ...] = ()
    bias: float = 0.0


# A check takes the model, the first map with its draws, and a source of noise. It may raise NumericalError.
Check = Callable[[LogDensity, Fit, np.random.Generator], Finding]


def modes(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """Look for other modes, by chains and by descents from dispersed starts.

    The evidence is a `Survey` of them all, if there is any sign of a second and the model can be warped.
    Otherwise it is the `OtherMode` of most influence, or None.
    """
    if density.model.well_behaved:
        return Finding("modes")
    suspects = fit.x[:0] if fit.abandoned is None else fit.abandoned
    search, spent = None, 0.0
    if fit.z is not None and density.dimension <= _MOST_WARPED and not density.in_blocks:
        factor = OnHost(fit.whitening()).apply(np.eye(density.dimension)).T
        search = Search(density, fit.x, factor, *random.spawn(1))
        suspects, spent = np.vstack([search.near_spikes(), suspects]), search.gradients
    other = find_other_mode(density, fit.x, fit.whitening(), suspects, random, spent)
    if search and (found := _surveyed(density, fit, search, other, random)):
        return Finding("modes", found, found.notices, found.bias)
    if other and other.matters:
        return Finding("modes", other, (other.notice(density),))
    return Finding("modes", other, bias=other.influence if other else 0.0)


def _surveyed(
    density: LogDensity, fit: Fit, search: Search, other: OtherMode | None, random: np.random.Generator
) -> Survey | None:
    """Every mode, or None if neither `other` nor the first look of `search` leads to a second optimum."""

    def by_chains(suspects: np.ndarray) -> Sequence[np.ndarray]:
        found = find_other_mode(density, fit.x, fit.whitening(), suspects, random)
        return found.rivals if found else ()

    placed = [search.include(point) for point in (other.rivals if other else ())]
    if not (any(placed) or search.is_rugged or has_unvisited(search, fit)):
        return None
    if fit.doubts and not search.draws_agree:  # as on a curved ridge, whose parts would pass for modes
        return None
    found = survey(density, search, search.finish(by_chains), fit, random)
    if other and other.rivals and not found.notices and found.is_where(fit):
        return None  # chains stay apart, though the survey has no second mode
    return found


def propriety(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """Refuse a posterior whose chains failed to settle because it is flat in some direction."""
    if fit.doubts:
        check_flat(density, fit.x)
    return Finding("propriety")


def roughness(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """Look for discontinuities, kinks and boundaries of the support. The evidence is a `Roughness`."""
    if fit.doubts and spread(fit.x).max() > _RUNAWAY:
        return Finding("roughness", Roughness())  # from so far away, any slope looks like a boundary
    whitening = OnHost(fit.whitening())

    def along(axis: int) -> np.ndarray:
        """A move of one sd in one parameter, with the others following it."""
        line = whitening.apply(whitening.transpose(np.eye(1, density.dimension, axis)[0]))
        return line / line[axis] * spread(fit.x[:, axis])

    # Some of the Laplace Gaussian's draws may lie where the posterior has no mass.
    highest = highest_typical(density, fit.geometry.centre) if fit.z is None else np.inf
    return Finding("roughness", inspect(density, fit.x, along, highest))


def tails(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """Measure how slowly the density falls far from the draws. The evidence is a `TailIndex`."""
    return Finding("tails", measure_tails(density, fit))


def straight_tails(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """The quick part of `tails`, which finds the tails that a map can shorten."""
    return Finding("tails", measure_tails(density, fit, curved=False))


def funnels(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """The evidence is the greatest share of a scale's variance that is too deep in a funnel for the map."""
    measurable = fit.from_warm_up and not fit.doubts
    return Finding("funnels", hidden_from_affine(density, fit.x, random) if measurable else fit.hidden)


def gradient(density: LogDensity, fit: Fit, random: np.random.Generator) -> Finding:
    """Compare the gradient with the density at some draws, which may be far from the first point checked."""
    return Finding("gradient", None, tuple(density.gradient_doubts(fit.x[:GRADIENT_DRAWS], spread(fit.x))))


# These run on the first map, after `modes`, which may move the chains. `gradient` runs on the last map.
CHECKS: tuple[Check, ...] = (propriety, roughness, tails, funnels)
# A Metropolis test needs no smooth density, and plain draws need no moments.
CHECKS_FOR_DRAWS: tuple[Check, ...] = (propriety, straight_tails, funnels)


class Findings(NamedTuple):
    """The map that the set-up starts from, with the findings of all the checks."""

    fit: Fit
    roughness: Roughness
    tails: TailIndex
    notices: tuple[Notice, ...] = ()
    bias: float = 0.0
    warp: Warp | None = None  # if the posterior has several modes. The rest is then about the warped density.
    notes: tuple[str, ...] = ()

    def all_clear(self) -> bool:
        """Whether the checks found nothing at all: no other mode, and no roughness or heavy tail."""
        rough = self.roughness.fault or self.roughness.kinked or self.roughness.walled
        return not (self.notices or self.bias or rough or self.tails.heavy.any())

    @classmethod
    def of(cls, fit: Fit, found: Sequence[Finding]) -> "Findings":
        evidence = {each.code: each.evidence for each in found}
        notices = tuple(notice for each in found for notice in each.notices)
        bias = sum(each.bias for each in found)
        return cls(
            fit._replace(hidden=evidence["funnels"]),
            evidence.get("roughness", Roughness()),
            evidence["tails"],
            notices,
            bias,
        )
