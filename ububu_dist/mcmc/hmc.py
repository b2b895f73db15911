"""Metropolised Hamiltonian chains in lockstep, driven from NumPy so that only a gradient is compiled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ububu_dist.density.traced.host import HostTarget
from ububu_dist.transforms.geometry import OnHost
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.ububu.kernels.rhmc import DIVERGENCE, Chains, Point, leapfrog, metropolis, select, step_factor

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # rows of z to U and its gradient

_ACCEPTANCE, _OWN_ACCEPTANCE = 0.8, 0.7  # aimed at by a shared step, and by a chain's own
_EXACT = 1e-3  # nats
_FEWEST_TRAJECTORIES = 12
_KEPT, _KEPT_VALUES = (16, 256), 1 << 22  # a segment's draws per chain, and its coordinates in all
_RETREATS = 60  # halvings, after which an offset is lost in rounding
_QUARTER_TURN = np.pi / 2
_MAD_TO_SD = 1.4826


class Segment(NamedTuple):
    """Some draws of each chain, as [chains, draws, ...], the last being where it now stands."""

    z: np.ndarray
    potential: np.ndarray
    gradient: np.ndarray
    step_size: np.ndarray  # [chains], as adapted
    diverged: float  # the share of trajectories
    spacing: float  # the mean time from one draw to the next
    longest: int  # the steps that a trajectory could take
    accepted: float  # the share of trajectories
    exact: float  # likewise, of those with next to no error in the energy

    @property
    def late(self) -> "Segment":
        """The second half, in which chains from far away may have arrived."""
        half = self.z.shape[1] // 2
        return self._replace(
            z=self.z[:, half:], potential=self.potential[:, half:], gradient=self.gradient[:, half:]
        )

    @property
    def log_mass(self) -> np.ndarray:
        """Of each chain's surroundings, as for a Gaussian, whose sds are the inverses of its gradient's."""
        squares = np.maximum(np.mean(self.gradient**2, axis=1), np.finfo(float).tiny)
        return np.nan_to_num(-self.potential.mean(axis=1) - np.log(squares).sum(axis=1) / 2, nan=-np.inf)


def advance(
    evaluate: Evaluate,
    z: np.ndarray,
    step_size: np.ndarray,
    duration: float,
    gradients: int,
    random: np.random.Generator,
    shared: bool = False,
    gaussian: bool = False,
) -> Segment:
    """So many gradients a chain, in trajectories up to this long. Steps adapt, as one if `shared`.

    If z is nearly `gaussian`, that part of the motion is exact, and the step suits any dimension.
    """
    chains = len(z)
    longest = int(np.clip(duration / np.median(step_size), 2, 2 * gradients / _FEWEST_TRAJECTORIES))
    count = 2 * gradients // (longest + 1)
    every = -(-count // int(np.clip(_KEPT_VALUES // z.size, *_KEPT)))
    here, draws, (diverged, exact, accepted, time) = Point(z, z, *evaluate(z)), [], np.zeros(4)
    for number in range(count):
        here = here._replace(velocity=random.standard_normal(z.shape))
        steps, leaps = step_size * step_factor(*random.random((3, chains))), 1 + int(random.integers(longest))
        there, lost = _trajectory(
            _split_step if gaussian else leapfrog, evaluate, here, steps[:, None], leaps
        )
        error, acceptance = metropolis(Chains(here, there), np)
        acceptance, time = acceptance * ~lost, time + leaps * steps.mean()
        exact, accepted = exact + np.sum((np.abs(error) < _EXACT) & ~lost), accepted + acceptance.sum()
        here = select(random.random(chains) < acceptance, there, here, np)
        # A shared step settles, by Robbins and Monro's rule. A chain's own must follow it downhill.
        change = (
            (acceptance.mean() - _ACCEPTANCE) * 2 / (number + 3) if shared else acceptance - _OWN_ACCEPTANCE
        )
        step_size, diverged = step_size * np.exp(change), diverged + lost.sum()
        step_size = np.minimum(step_size, _QUARTER_TURN) if gaussian else step_size
        if (count - 1 - number) % every == 0:
            draws.append((here.position, here.potential, here.gradient))
    z, potential, gradient = (np.stack(field, axis=1) for field in zip(*draws, strict=True))
    diverged, exact, accepted = (each / (count * chains) for each in (diverged, exact, accepted))
    return Segment(z, potential, gradient, step_size, diverged, time / len(draws), longest, accepted, exact)


def _split_step(evaluate: Evaluate, step_size: np.ndarray, point: Point) -> Point:
    """A rotation, between kicks by the gradient less a Gaussian's (Shahbaba and others, 2014)."""
    cos, sin = np.cos(step_size), np.sin(step_size)
    velocity = point.velocity - step_size / 2 * (point.gradient - point.position)
    position, velocity = cos * point.position + sin * velocity, cos * velocity - sin * point.position
    potential, gradient = evaluate(position)
    return Point(position, velocity - step_size / 2 * (gradient - position), potential, gradient)


def _trajectory(
    step: Callable[..., Point], evaluate: Evaluate, start: Point, step_size: np.ndarray, steps: int
) -> tuple[Point, np.ndarray]:
    """Its end, and which chains diverged. Those wait at their start, since far out a solver may stall."""
    ceiling = start.potential + (start.velocity**2).sum(axis=1) / 2 + DIVERGENCE
    point, lost = start, np.zeros(len(ceiling), bool)
    for _ in range(steps):
        point = step(evaluate, step_size, point)
        if not (sound := point.potential + 0 * point.gradient.sum(axis=1) < ceiling).all():
            lost |= ~sound
            point, step_size = select(lost, start, point, np), step_size * ~lost[:, None]
            if lost.all():
                break
    return point, lost


def whitened(host: HostTarget, origin: np.ndarray, whitening: Whitening) -> Evaluate:
    """At origin + A z. With an origin for each chain, A need never be inverted."""
    by_rows = OnHost(whitening)

    def evaluate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        potential, gradient = host.evaluate_rows(origin + by_rows.apply(z))
        return potential, by_rows.transpose(gradient)

    return evaluate


def usable(host: HostTarget, origin: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """origin + offsets, with each row drawn back towards the origin until the density there is finite."""
    for _ in range(_RETREATS):
        potential, gradient = host.evaluate_rows(origin + offsets)
        if (finite := np.isfinite(potential + (gradient**2).sum(axis=1))).all():
            break
        offsets = np.where(finite[:, None], offsets, offsets / 2)
    return origin + offsets


def spread(values: np.ndarray) -> np.ndarray:
    """The sd along the first axis, in a form that a few stray rows do not move."""
    return _MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=0)), axis=0)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Of the means of [chains, draws, quantities], by split chains and Geyer's initial monotone sequence."""
    length = draws.shape[1] // 4 * 2
    halves = np.concatenate([draws[:, :length], draws[:, -length:]])
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), axis=0)[:length] / length
    total = covariance[0] + halves.mean(axis=1).var(axis=0, ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0))
    return np.nan_to_num(len(halves) * length / np.maximum(2 * pairs.sum(axis=0) - 1, 1))


def widest(z: np.ndarray, random: np.random.Generator) -> float:
    """The sd along the widest direction, which is found on half of the chains and measured on the rest."""
    first, second = (np.concatenate(half - half.mean(axis=1, keepdims=True)) for half in (z[::2], z[1::2]))
    direction = random.standard_normal(z.shape[2])
    for _ in range(10):
        direction = first.T @ (first @ direction)
        direction /= np.linalg.norm(direction)
    return float(max(np.nan_to_num((second @ direction).std(), posinf=1), 1))
