"""Looking for other modes, with short chains from dispersed starts, and estimating the mass of each."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import name_some
from ububu_dist.base.notices import Notice
from ububu_dist.density.budget import Budget
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.starts import scattered, usable
from ububu_dist.mcmc.adaptation import adapt
from ububu_dist.modes.optimum import BARRIER, barrier
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.transforms.linear.mode import descend
from ububu_dist.transforms.linear.on_host import OnHost, whitened
from ububu_dist.transforms.linear.warmup import apart

_SECONDS = 0.5
_CHAINS = (8, 40)  # with 40, a mode that attracts a fifth of all starts is missed once in 3,000 times
_HOME = 4  # of the chains start at posterior draws, so that the known mode's mass is estimated the same way
_GRADIENTS = (50, 300)  # the fewest and the most for each chain in one round
_LEAPS = 8  # the most steps in a trajectory. Short trajectories lose energy, and adapt the step size, sooner.
_PATIENCE = 5  # rounds, which give a chain that is merely slow the time to reach the known mode
_DISTANCES, _SOLVER_DISTANCES = 2.0 ** np.arange(8, 0, -1), 2.0 ** np.arange(4, 0, -1)  # in posterior sds
_FAITHFUL = 5.0  # nats. A surrogate that is this close to the exact density at a mode has not invented it.
_NUDGE = 0.1  # of the way to another mode. Over that distance the curvature is still the known mode's.
_NEGLIGIBLE = 1e-4  # a mode with a smaller share of every variance only widens the errors, with no warning
_FARTHEST = 100.0  # in sds; beyond that, distance adds nothing to a mode's importance
_ALIKE = 3.0  # in sds: two parameter values this close count as the same
_COPY_GAP = 0.01  # in sds: the tolerance for a copy of the mode, since each descent stops a little short


class OtherMode(NamedTuple):
    draws: np.ndarray
    log_mass: float  # the log of its mass over the known mode's
    distances: np.ndarray  # [dimension]: from the known mode, in the known mode's sds
    swapped: bool = False  # whether two parameters have changed places, as a mixture's components may
    rivals: Sequence[np.ndarray] = ()  # the mean of each chain that stayed in this or any further mode

    @property
    def influence(self) -> float:
        """About the greatest share of any parameter's variance that is due to this mode."""
        return float(np.clip(self.distances.max(), 1, _FARTHEST) ** 2 * np.exp(min(self.log_mass, 100)))

    @property
    def matters(self) -> bool:
        return self.influence > _NEGLIGIBLE

    def notice(self, density: LogDensity) -> Notice:
        names = name_some(density.parameters, np.flatnonzero(self.distances >= self.distances.max() / 2))
        remedy = "Tighten the priors to rule one out."
        if self.swapped:
            remedy = "Those parameters have changed places there, as a mixture's components do. Order them."
        return Notice(
            "not-mixing",
            f"The posterior has another mode, {self.distances.max():.0f} sds away in {names}, with about "
            f"{np.exp(self.log_mass):.1g} times the mass of the one sampled. The estimates and their errors "
            f"leave it out. {remedy}",
        )


@np.errstate(all="ignore")
def find_other_mode(
    density: LogDensity,
    draws: np.ndarray,
    whitening: Whitening,
    suspects: np.ndarray,
    random: np.random.Generator,
    spent: float = 0.0,
) -> OtherMode | None:
    """Returns the other mode that matters most, or None.

    Chains also start from the rows of `suspects`. If descents have `spent` gradients on the same search,
    there are that many fewer for chains.
    """
    centre, sd, affordable = draws.mean(axis=0), draws.std(axis=0), Budget(density, _SECONDS).left
    chains = int(np.clip(affordable / _GRADIENTS[1] // 8 * 8, *_CHAINS))
    gradients = int(np.clip(density.usage.spare * affordable / chains, *_GRADIENTS))
    chains = max(chains - 8 * round(spent / gradients / 8), _CHAINS[0])
    x = np.vstack([draws[:_HOME], _dispersed(density, centre, sd, suspects, chains - _HOME, random)])
    # Another mode has its own width, so each chain's first step size comes from its gradient and distance.
    slopes = np.linalg.norm(whitened(density.evaluate_rows, x, whitening)(0 * x)[1], axis=1)
    step_size = np.sqrt(np.linalg.norm((x - centre) / sd, axis=1) / np.maximum(slopes, 1e-6) / 4)
    for _ in range(_PATIENCE):
        late = adapt(
            whitened(density.evaluate_rows, x, whitening),
            0 * x,
            step_size,
            _LEAPS * np.median(step_size),
            gradients,
            random,
        ).late()
        visited = x[:, None] + np.array([OnHost(whitening).apply(z) for z in late.z])
        log_mass = late.log_mass() - np.median(late.log_mass()[:_HOME])
        others = {
            at: other_mode(visited[at], log_mass[at], centre, sd)
            for at in np.flatnonzero(apart(visited, draws) | _apart_obliquely(density, visited, draws))
            if at >= _HOME and barrier(density, centre, visited[at].mean(axis=0)) > BARRIER
        }
        if others:  # far from its anchor, a surrogate may have modes that the model lacks
            errors = density.errors(visited[[0, *others], -1])
            pairs = zip(others.items(), np.abs(errors[1:] - errors[0]), strict=True)
            others = {at: mode for (at, mode), error in pairs if error < _FAITHFUL}
        found = max(others.values(), key=lambda mode: mode.influence, default=None)
        if found is None or not found.matters:
            return found
        going = [*range(_HOME), *(at for at, mode in others.items() if mode.matters)]
        x, step_size = visited[going, -1], late.tuning.step_size[going]
    rivals = [mode for mode in others.values() if mode.matters and not _is_a_copy(density, draws, mode)]
    return max((_pooled(mode, rivals) for mode in rivals), key=lambda mode: mode.log_mass, default=None)


def _pooled(mode: OtherMode, found: list[OtherMode]) -> OtherMode:
    """The mode, with the median of the masses that its chains estimate. The greatest would be too high."""
    elsewhere = apart(np.array([each.draws for each in found]), mode.draws)
    log_mass = np.median(np.array([each.log_mass for each in found])[~elsewhere])
    return mode._replace(log_mass=log_mass, rivals=[each.draws.mean(axis=0) for each in found])


def other_mode(draws: np.ndarray, log_mass: float, centre: np.ndarray, sd: np.ndarray) -> OtherMode:
    """Describe the mode at `draws`, beside the known one, which has this centre and these sds."""
    there = draws.mean(axis=0)
    distances = np.abs(there - centre) / sd
    farthest = distances.argmax()
    # Labels have switched if the farthest parameter now has the old value of a parameter that also moved.
    partners = (np.abs(there[farthest] - centre) < _ALIKE * sd) & (distances > _ALIKE)
    return OtherMode(draws, log_mass, distances, bool(partners.any()))


def _dispersed(
    density: LogDensity,
    centre: np.ndarray,
    sd: np.ndarray,
    given: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """`count` starts, of three kinds in turn: far from the draws, `scattered`, and `given`."""
    distances = itertools.cycle(_SOLVER_DISTANCES if density.solves else _DISTANCES)  # a solver may stall
    far = (centre + distance * sd * random.standard_normal(len(sd)) for distance in distances)
    about = scattered(density, density.start, random)
    kinds = zip(far, about, itertools.chain(given, about), strict=False)
    points = np.array(list(itertools.islice(itertools.chain.from_iterable(kinds), count)))
    return usable(density.evaluate_rows, centre, points - centre)


def _apart_obliquely(density: LogDensity, visited: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """As `apart`, but along Fisher's linear discriminant between each chain and the draws."""
    centre = draws.mean(axis=0)
    nudges = _NUDGE * (visited.mean(axis=1) - centre)
    ahead, behind = (density.evaluate_rows(centre + way * nudges)[1] for way in (1, -1))
    lines = (ahead - behind)[..., None]
    return np.array(
        [apart((own @ line)[None], draws @ line)[0] for own, line in zip(visited, lines, strict=True)]
    )


def _is_a_copy(density: LogDensity, draws: np.ndarray, other: OtherMode) -> bool:
    """Whether the other mode repeats the known one with the same outputs, as when an angle grows by 2π."""
    if density.reports_parameters:
        return False
    shift = descend(density, other.draws[-1]) - descend(density, draws[0])
    here, there = (
        np.column_stack([density.outputs(x), density.evaluate_rows(x)[0]])
        for x in (draws[:16], draws[:16] + shift)
    )
    return bool(np.all(np.abs(here - there) <= _COPY_GAP * here.std(axis=0) + 1e-12 * np.abs(here)))
