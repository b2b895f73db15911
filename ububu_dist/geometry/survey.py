"""The set-up that needs no mode: find the posterior with Metropolised chains, then fit a transport to it."""

from functools import partial

import numpy as np

from ububu_dist.errors import NumericalError
from ububu_dist.geometry import propriety
from ububu_dist.geometry.conditioning import conditioned
from ububu_dist.geometry.descent import descend
from ububu_dist.geometry.ensemble import Ensemble, Stretch, advance, carry_on, spread, usable
from ububu_dist.geometry.first_guess import first_guess
from ububu_dist.geometry.geometry import Choice, Geometry, OnHost
from ububu_dist.geometry.instruments import WIDTH, Candidate, Evaluation, Instruments, computing
from ububu_dist.geometry.misfit import misfit
from ububu_dist.geometry.reach import check_reach
from ububu_dist.geometry.refusals import stuck
from ububu_dist.geometry.roles import Roles, assign_roles
from ububu_dist.geometry.roughness import Roughness, inspect
from ububu_dist.geometry.scouts import has_other_mode
from ububu_dist.geometry.transported import priors_seen
from ububu_dist.models.target import Target
from ububu_dist.multilevel.diagnostics import not_mixing_notice
from ububu_dist.streams import Stream
from ububu_dist.whitening.basic import Dense

_PLAIN_STRETCHES = 4  # in the model's own coordinates, at most
_MOST_GUESSES = 8
_MOST_FITS, _FITTED_DRIFT = 3, 3.0  # the drift is in sds; entering a neck for the first time gives about 1
_HESSIANS = 2  # averaged
_DISPERSION = 2.0  # about the start, on the unconstrained scale
_RUNAWAY = 1e4  # a spread, on the unconstrained scale
_SETTLED_DRIFT = 0.5  # in sds, between two stretches; noise alone gives about 0.2
_LEFT_BEHIND = (30.0, 8.0)  # nats, and spreads of the potential, above the median chain


def survey(
    target: Target,
    seed: int,
    start: Geometry | np.ndarray | None = None,
    refusal: NumericalError | None = None,
) -> Choice:
    """Chains start from a Laplace Gaussian, or about a point: by default, the target's start.

    `refusal` is the mode search's. It stands if the posterior turns out to be improper.
    """
    random = np.random.default_rng([int(Stream.SURVEY), seed])
    with computing(target) as instruments, propriety.refusing(refusal):
        stretch = _find(instruments, target.start if start is None else start, random)
        # Seen from chains that have run away, any slope is a wall. Propriety is then judged first.
        running = spread(stretch.draws).max() > _RUNAWAY
        roughness = None if running else _inspected(target, stretch.draws)
        roles = assign_roles(instruments, stretch.draws, random)
        propriety.check_flat(instruments, roles, stretch.draws, refusal)
        # A fit that carries the chains far from where they stood began from draws that had not settled.
        for _ in range(_MOST_FITS):
            before = _settle(instruments, roles, stretch, random)
            fitted = descend(instruments, roles, _guess(instruments, roles, before, random), random)
            propriety.check_tails_fall(instruments, fitted)
            stretch = carry_on(instruments, fitted, before.x[-1], random)
            propriety.check_settling(instruments, fitted, before, stretch, random)
            propriety.check_neck(instruments, fitted, stretch.x[-1])
            if settled := _agree(before, stretch, roles.scalars, _FITTED_DRIFT):
                break
        roughness = roughness or _inspected(target, stretch.draws)
        mixing = settled and not has_other_mode(instruments, fitted, stretch, random)
        notices = check_reach(instruments, roles, fitted, random)
        found = misfit(lambda z: instruments.at_z(fitted, z).gradient, target.dimension, random)
    whitening = fitted.whitening if fitted.whitening.scale.size else Dense(fitted.whitening.matrix)
    centre, seen = np.zeros(target.dimension), priors_seen(target, fitted.transport)
    geometry = Geometry("transport", centre, whitening, transport=fitted.transport, priors_seen=seen)
    return Choice(
        geometry,
        found,
        notices if mixing else (not_mixing_notice(), *notices),
        stretch.draws[::-1],
        roughness,
    )


def _inspected(target: Target, draws: np.ndarray) -> Roughness:
    width = spread(draws)
    return inspect(target, draws[::-1], lambda axis: width * np.eye(1, len(width), axis)[0])


def _find(instruments: Instruments, about: Geometry | np.ndarray, random: np.random.Generator) -> Stretch:
    target = instruments.target
    if isinstance(about, np.ndarray):
        evaluate = instruments.at_x
        start = usable(
            instruments, about, random.uniform(-_DISPERSION, _DISPERSION, (WIDTH, target.dimension))
        )
    else:
        evaluate = partial(_whitened, instruments, about)
        start = random.standard_normal((WIDTH, target.dimension))
    stretch = advance(evaluate, Ensemble.at(start), random)
    for _ in range(_PLAIN_STRETCHES - 1):
        before = stretch
        stretch = _without_laggards(advance(evaluate, stretch.ensemble, random), random)
        propriety.check_bounded(target, stretch.x)
        if _agree(before, stretch, slice(None), _SETTLED_DRIFT):
            break
    return stretch


def _settle(instruments: Instruments, roles: Roles, stretch: Stretch, random: np.random.Generator) -> Stretch:
    """Guess a transport and go on in it, in turn, until the scalars stay put."""
    for _ in range(_MOST_GUESSES):
        before, guess = stretch, _guess(instruments, roles, stretch, random)
        stretch = _without_laggards(carry_on(instruments, guess, before.x[-1], random), random)
        propriety.check_bounded(instruments.target, stretch.x)
        if _agree(before, stretch, roles.scalars, _SETTLED_DRIFT):
            break
    return stretch


def _guess(
    instruments: Instruments, roles: Roles, stretch: Stretch, random: np.random.Generator
) -> Candidate:
    guess = first_guess(instruments, roles, stretch.draws, random)
    return conditioned(instruments, guess, stretch.x[-1, :_HESSIANS])


def _whitened(instruments: Instruments, laplace: Geometry, z: np.ndarray) -> Evaluation:
    whitening = OnHost(laplace.whitening)
    found = instruments.at_x(laplace.centre + whitening.apply(z))
    return found._replace(gradient=whitening.transpose(found.gradient))


def _without_laggards(stretch: Stretch, random: np.random.Generator) -> Stretch:
    """Copies of other chains replace those that are stuck where the density is negligible."""
    level = np.median(stretch.potential, axis=0)
    if not (finite := np.isfinite(level)).any():
        raise stuck()
    nats, spreads = _LEFT_BEHIND
    limit = np.median(level[finite]) + nats + spreads * spread(stretch.potential[:, finite].ravel())
    sound = finite & (level <= limit)
    chosen = np.where(sound, np.arange(len(level)), random.choice(np.flatnonzero(sound), len(level)))
    position, step_size, metric = stretch.ensemble
    return Stretch(
        Ensemble(position[chosen], step_size[chosen], metric), *(draws[:, chosen] for draws in stretch[1:])
    )


def _agree(before: Stretch, after: Stretch, coordinates: np.ndarray | slice, drift: float) -> bool:
    """Whether two stretches' draws have about the same middle and spread."""
    first, second = before.draws[:, coordinates], after.draws[:, coordinates]
    moved = np.abs(np.median(first, axis=0) - np.median(second, axis=0)) / spread(second)
    return bool(np.all(moved + np.abs(np.log(spread(first) / spread(second))) < drift))
