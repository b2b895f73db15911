"""Searching from several starts, and weighing the modes that they lead to."""

import itertools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry.geometry import Geometry, OnHost
from ububu_dist.geometry.mode import descend, potential
from ububu_dist.geometry.refusals import FlatDirection
from ububu_dist.geometry.search import find_geometry
from ububu_dist.job.options import Estimator
from ububu_dist.models.starts import is_usable, scattered
from ububu_dist.models.target import Target
from ububu_dist.multilevel.layout import name_some
from ububu_dist.multilevel.records import Notice
from ububu_dist.whitening.basic import Dense

_STARTS = 32  # they miss a basin that a fifth of all starts lead to once in a thousand times
_SECONDS = 4.0
_MOST_WEIGHED = 6  # each takes a Hessian
_BETWEEN = np.linspace(0, 1, 18)[1:-1]
_BUMP = 0.05  # nats. With no more than this between them, two points share a basin.
_BARRIER = 6.0  # nats. The pilot judges whether chains cross a lower one.
_NEGLIGIBLE = 1e-4  # another mode's share of any variance
_NEVER_CROSSED = 20.0  # nats. Chains that hop between copies of a mode would spoil the control variates.
_COPY_POINTS, _COPY_GAP = 16, 0.01  # the gap is in sds, and allows for where each search stopped
_FARTHEST = 100.0  # in sds; beyond that, distance adds nothing to a mode's importance


class Mode(NamedTuple):
    geometry: Geometry
    log_mass: float

    @classmethod
    def of(cls, target: Target, geometry: Geometry) -> "Mode":
        whitening = geometry.whitening
        if isinstance(whitening, Dense):
            log_volume = np.linalg.slogdet(whitening.matrix)[1]
        else:
            log_volume = np.log(OnHost(whitening).variances()).sum() / 2
        return cls(geometry, float(log_volume) - potential(target, geometry.centre)[0])

    def distances(self, other: "Mode") -> np.ndarray:
        """For each parameter, in this mode's sds."""
        offset = other.geometry.centre - self.geometry.centre
        return np.abs(offset) / np.sqrt(OnHost(self.geometry.whitening).variances())

    def influence(self, other: "Mode") -> float:
        """The greatest share of any variance that another mode makes."""
        leverage = np.clip(self.distances(other).max(), 1, _FARTHEST) ** 2
        return float(leverage * np.exp(other.log_mass - self.log_mass))

    def dwarfs(self, other: "Mode") -> bool:
        return self.influence(other) < _NEGLIGIBLE


class Basin(NamedTuple):
    """The one of greatest mass."""

    geometry: Geometry
    start: np.ndarray  # a point that leads to it
    notices: tuple[Notice, ...] = ()
    error: float = 0.0  # in sds, from leaving out modes too slight to warn of


@np.errstate(all="ignore")
def find_basin(target: Target, estimator: Estimator) -> Basin:
    try:
        first = find_geometry(target, estimator)
    except FlatDirection:
        # The start may lie on a plateau, below a proper mode.
        plateau = potential(target, descend(target, target.start))[0]
        lower = [x for x in _other_ends(target, []) if potential(target, x)[0] < plateau - 1]
        if not (modes := _weighed(target, lower)):
            raise
    else:
        if not (ends := _other_ends(target, [first.centre])):
            return Basin(first, target.start)
        if not (modes := _weighed(target, [first.centre, *ends])):
            return Basin(first, target.start)
    best = max(modes, key=lambda mode: mode.log_mass)
    centre = best.geometry.centre
    rivals = [
        mode
        for mode in modes
        if not best.dwarfs(mode)
        and not _is_a_copy(target, best, mode.geometry.centre)
        and _barrier(target, centre, mode.geometry.centre) > _BARRIER
    ]
    notices = tuple(_second_mode(target, best, rival) for rival in rivals[:1])
    error = sum(best.influence(mode) for mode in modes if best.dwarfs(mode))
    return Basin(find_geometry(target, estimator, centre), centre, notices, error)


@np.errstate(all="ignore")
def in_backwaters(target: Target, centre: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points lead down to a copy of the mode about `centre`, or to one too slight to matter."""
    home = _weighed(target, [centre])
    verdicts = [(mode.geometry.centre, False) for mode in home]
    found = np.zeros(len(points), bool)
    for row, point in enumerate(points if home else ()):
        with suppress(NumericalError):
            end = descend(target, point)
            known = [verdict for x, verdict in verdicts if _barrier(target, x, end) < _BUMP]
            if not known and _is_a_copy(target, home[0], end):
                known = [True]
            if not known and len(verdicts) <= _MOST_WEIGHED:
                known = [any(map(home[0].dwarfs, _weighed(target, [end])))]
                verdicts.append((end, known[0]))
            found[row] = bool(known) and known[0]
    return found


def _other_ends(target: Target, known: list[np.ndarray]) -> list[np.ndarray]:
    """Where descents end, one for each basin that is not `known`, from the greatest density down."""
    if target.model.well_behaved:
        return []
    host, ends = target.host, list(known)
    limit = host.gradient_evaluations + _SECONDS / host.call_seconds
    starts = itertools.islice(scattered(host, target.start, np.random.default_rng(1)), 4 * _STARTS)
    usable = (x for x in starts if (x != target.start).any() and is_usable(host, x))
    for start in itertools.islice(usable, _STARTS):
        with suppress(NumericalError):
            end = descend(target, start)
            if all(_barrier(target, x, end) >= _BUMP or _is_below(target, end, x) for x in ends):
                ends.append(end)
        if host.gradient_evaluations > limit:
            break
    return sorted(ends[len(known) :], key=lambda x: potential(target, x)[0])[:_MOST_WEIGHED]


def _is_a_copy(target: Target, mode: Mode, other: np.ndarray) -> bool:
    """Whether the posterior merely repeats there, outputs and all, as it does along an angle."""
    host, centre = target.host, mode.geometry.centre
    if target.reports_parameters or _barrier(target, centre, other) < _NEVER_CROSSED:
        return False
    z = np.random.default_rng(0).standard_normal((_COPY_POINTS, target.dimension))
    points = centre + OnHost(mode.geometry.whitening).apply(z)
    here, there = (
        np.array([np.append(host.derived(x), host.evaluate(x)[0]) for x in points + shift])
        for shift in (0, other - centre)
    )
    return bool(np.all(np.abs(here - there) <= _COPY_GAP * here.std(axis=0) + 1e-12 * np.abs(here)))


def _is_below(target: Target, x: np.ndarray, other: np.ndarray) -> bool:
    return potential(target, x)[0] < potential(target, other)[0] - 1


def _weighed(target: Target, points: list[np.ndarray]) -> list[Mode]:
    """Those that lead to a proper mode. A funnel's neck, for one, does not."""
    modes = []
    for x in points:
        with suppress(NumericalError, np.linalg.LinAlgError):
            modes.append(Mode.of(target, find_geometry(target, Estimator(), x)))
    return modes


def _barrier(target: Target, one: np.ndarray, other: np.ndarray) -> float:
    """How far U rises above both points, on the straight line between them."""
    *between, first, second = (
        np.nan_to_num(target.host.evaluate(one + t * (other - one))[0], nan=np.inf) for t in (*_BETWEEN, 0, 1)
    )
    return float(max(between) - max(first, second))


def _second_mode(target: Target, best: Mode, rival: Mode) -> Notice:
    distances = best.distances(rival)
    names = name_some(target.parameters, np.flatnonzero(distances >= distances.max() / 2))
    return Notice(
        "not-mixing",
        f"The posterior has another mode, {distances.max():.0f} sds away in {names}, with "
        f"{np.exp(rival.log_mass - best.log_mass):.2g} times the mass of the one sampled. The estimates and "
        "their errors leave it out. Order any mixture components, or tighten the priors to rule one out.",
    )
