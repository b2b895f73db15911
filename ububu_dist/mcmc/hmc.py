"""Hamiltonian Monte Carlo with a Metropolis test, for a batch of chains that step together.

This is the only HMC in the package. The warm-up, the fallback, `sample`, `evidence` and `compare` all use
`transition`. It takes NumPy's arrays, or JAX's inside a compiled program. Each trajectory has a random
step size and, except in the fallback, a random number of steps. So no length resonates with the posterior.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

DIVERGENCE = 1000.0  # a trajectory has diverged once its energy has grown by this much, as in Stan
_SHORT_SHARE = 0.1  # of trajectories, whose far shorter step lets a chain into a stiff region and out again
_BLOCK, _BLOCK_VALUES = 128, 1 << 17  # the most transitions that are run at once, and coordinates in them

Evaluate = Callable[[Any], tuple[Any, Any]]  # [chains, dimension] to the potential U and its gradient
Adapt = Callable[[np.ndarray, np.ndarray, int], np.ndarray]  # (steps, acceptance, transition) to new steps


class Point(NamedTuple):
    """The state of a batch of chains. Each field has a row for each chain."""

    position: Any
    velocity: Any
    potential: Any
    gradient: Any


class Outcome(NamedTuple):
    """How each chain's trajectory went."""

    acceptance: Any  # the probability
    error: Any  # in the energy, at the end
    lost: Any  # it was stopped early, because it diverged or because the density was not finite
    diverged: Any


class Tuning(NamedTuple):
    """The settings of the sampler."""

    step_size: Any  # the longest. One number, or one for each chain.
    steps: tuple[int, int]  # the fewest and the most in a trajectory
    persistence: float = 0.0  # the share of the velocity that is kept between trajectories (Horowitz, 1991)

    @property
    def mean_steps(self) -> float:
        return sum(self.steps) / 2

    def halved(self) -> "Tuning":
        """Trajectories of the same duration, in steps half as long. This is the remedy for divergences."""
        return self._replace(step_size=self.step_size / 2, steps=(2 * self.steps[0], 2 * self.steps[1]))


class Noise(NamedTuple):
    """The random numbers of some transitions, which run along the first axis."""

    velocity: Any
    step_factor: Any
    steps: Any
    uniform: Any  # for the Metropolis test
    number: Any  # of the transition, from the start of the run


class Draws(NamedTuple):
    """What `run_hmc` returns."""

    z: np.ndarray  # [chains, draws, dimension]
    potential: np.ndarray  # [chains, draws]
    gradient: np.ndarray  # as z
    energy: np.ndarray  # the Hamiltonian, as `potential`
    outcomes: Outcome  # of every transition, [chains, transitions]
    steps: np.ndarray  # [transitions]
    spacing: float  # the mean integration time from one draw to the next
    tuning: Tuning  # with the step sizes as they were adapted
    end: Point  # to go on from

    def late(self) -> "Draws":
        """The second half of the draws, by when chains that started far away may have arrived."""
        half = self.z.shape[1] // 2
        return self._replace(
            z=self.z[:, half:],
            potential=self.potential[:, half:],
            gradient=self.gradient[:, half:],
            energy=self.energy[:, half:],
        )

    def log_mass(self) -> np.ndarray:
        """For each chain, the log of the mass near it, if that region were Gaussian. It omits a constant."""
        squares = np.maximum(np.mean(self.gradient**2, axis=1), np.finfo(float).tiny)
        return np.nan_to_num(-self.potential.mean(axis=1) - np.log(squares).sum(axis=1) / 2, nan=-np.inf)


Visits = tuple[Point, Outcome, Any]  # after each of some transitions; the last part is the step sizes
Kernel = Callable[[Point, Any, float, Noise], Visits]  # `run_block`, with its density given


def _python_while(going: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
    while going(carry):
        carry = step(carry)
    return carry


def _python_scan(step: Callable[[Any, Any], Any], carry: Any, noise: Noise) -> tuple[Any, Visits]:
    rows = []
    for each in zip(*noise, strict=True):
        carry, (point, outcome, step_size) = step(carry, Noise(*each))
        rows.append((*point, *outcome, step_size))
    fields = [np.array(field) for field in zip(*rows, strict=True)]
    return carry, (Point(*fields[:4]), Outcome(*fields[4:8]), fields[8])


class ArrayLibrary(NamedTuple):
    """The array library to compute with. For JAX it is `jax.numpy`, `lax.while_loop` and `lax.scan`."""

    numpy: Any = np
    while_loop: Callable[..., Any] = _python_while
    scan: Callable[..., Any] = _python_scan


NUMPY = ArrayLibrary()


def leapfrog(evaluate: Evaluate, step_size: Any, point: Point) -> Point:
    half = step_size / 2
    velocity = point.velocity - half * point.gradient
    position = point.position + step_size * velocity
    potential, gradient = evaluate(position)
    return Point(position, velocity - half * gradient, potential, gradient)


def split_step(evaluate: Evaluate, step_size: np.ndarray, point: Point) -> Point:
    """A step that is exact for a standard Gaussian, in any dimension (Shahbaba and others, 2014)."""
    cos, sin = np.cos(step_size), np.sin(step_size)
    velocity = point.velocity - step_size / 2 * (point.gradient - point.position)
    position, velocity = cos * point.position + sin * velocity, cos * velocity - sin * point.position
    potential, gradient = evaluate(position)
    return Point(position, velocity - step_size / 2 * (gradient - position), potential, gradient)


def step_factor(usual: Any, rare: Any, short: Any) -> Any:
    """The random factor on one trajectory's step size, from three uniform numbers."""
    return (1 + usual) / 2 * short ** (2 * (rare < _SHORT_SHARE))


def transition(
    evaluate: Evaluate,
    start: Point,
    step_size: Any,
    steps: Any,
    uniform: Any,
    library: ArrayLibrary = NUMPY,
    integrator: Callable[..., Point] = leapfrog,
    evaluated: bool = True,
) -> tuple[Point, Outcome]:
    """Follow one trajectory for each chain, and accept or reject its end.

    Args:
        evaluate: The density.
        start: Where the chains stand, with the velocities to set out with.
        step_size: [chains].
        steps: The number of steps, which all the chains share.
        uniform: [chains], for the Metropolis test.
        library: NumPy or JAX.
        integrator: Takes one step.
        evaluated: False if the potential and the gradient in `start` are only zeros. A first step of length
            zero then finds them, so that a compiled program holds one copy of the density and not two.

    Returns:
        The new state, in which a rejected chain's velocity is reversed; and how each trajectory went.
    """
    numpy = library.numpy

    def ceiling_of(start: Point) -> Any:
        return start.potential + (start.velocity**2).sum(axis=1) / 2 + DIVERGENCE

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        left, point, size, lost, diverged, start, ceiling = carry
        point = integrator(evaluate, size if evaluated else size * (left <= steps), point)
        if not evaluated:
            start = _select(none | (left > steps), point._replace(velocity=start.velocity), start, numpy)
            ceiling = ceiling_of(start)
        sound = point.potential < ceiling
        if numpy is np and all(sound.tolist()):  # the usual case, in which the rest would change nothing
            return left - 1, point, size, lost, diverged, start, ceiling
        lost, diverged = lost | ~sound, diverged | (numpy.isfinite(point.potential) & ~sound)
        # A lost chain waits at its start, because a solver may stall far from the posterior.
        point, size = _select(lost, start, point, numpy), size * ~lost[:, None]
        return (left - 1) * ~lost.all(), point, size, lost, diverged, start, ceiling

    none = numpy.zeros(len(uniform), bool)
    carry = steps + (not evaluated), start, step_size[:, None], none, none, start, ceiling_of(start)
    _, end, _, lost, diverged, start, _ = library.while_loop(lambda carry: carry[0] > 0, step, carry)
    # Differences before sums: each kinetic energy is about dimension/2, and their difference is about 1.
    kinetic = ((end.velocity - start.velocity) * (end.velocity + start.velocity)).sum(axis=1) / 2
    error = (end.potential - start.potential) + kinetic
    finite = numpy.isfinite(error)
    diverged = diverged | (finite & (error > DIVERGENCE))
    lost = lost | diverged | ~finite
    acceptance = numpy.where(lost, 0, numpy.exp(-numpy.maximum(error, 0)))
    stayed = Point(start.position, -start.velocity, start.potential, start.gradient)
    return _select(uniform < acceptance, end, stayed, numpy), Outcome(acceptance, error, lost, diverged)


def _select(chosen: Any, first: Point, second: Point, numpy: Any) -> Point:
    """The rows of `first` where `chosen` is true, and the rows of `second` elsewhere."""
    return Point._make(
        numpy.where(chosen[:, None] if a.ndim == 2 else chosen, a, b)
        for a, b in zip(first, second, strict=True)
    )


def run_block(
    evaluate: Evaluate,
    here: Point,
    step_size: Any,
    persistence: Any,
    noise: Noise,
    library: ArrayLibrary = NUMPY,
    adapt: Adapt | None = None,
    integrator: Callable[..., Point] = leapfrog,
) -> Visits:
    """Make one transition for each row of `noise`. With JAX as the `library`, this can be compiled."""

    def step(carry: tuple[Point, Any], noise: Noise) -> tuple[tuple[Point, Any], Visits]:
        (position, velocity, potential, gradient), size = carry
        here = Point(
            position,
            persistence * velocity + (1 - persistence**2) ** 0.5 * noise.velocity,
            potential,
            gradient,
        )
        here, outcome = transition(
            evaluate, here, size * noise.step_factor, noise.steps, noise.uniform, library, integrator
        )
        size = adapt(size, outcome.acceptance, noise.number) if adapt else size
        return (here, size), (here, outcome, size)

    return library.scan(step, (here, step_size), noise)[1]


def block_length(coordinates: int) -> int:
    """The most transitions that a kernel is given at once, for a batch with this many coordinates in all."""
    return int(np.clip(_BLOCK_VALUES // coordinates, 1, _BLOCK))


@np.errstate(all="ignore")
def at_rest(evaluate: Evaluate, z: np.ndarray) -> Point:
    """Chains at the rows of z, with no velocity yet."""
    return Point(z, np.zeros_like(z), *evaluate(z))


def in_numpy(evaluate: Evaluate, **options: Any) -> Kernel:
    """The kernel that calls `evaluate` from Python at every step. `options` are those of `run_block`."""
    return partial(run_block, evaluate, **options)


@np.errstate(all="ignore")  # a divergent trajectory overflows
def run_hmc(
    kernel: Kernel, here: Point, tuning: Tuning, transitions: int, random: np.random.Generator, every: int = 1
) -> Draws:
    """Run a batch of chains.

    Args:
        kernel: From `in_numpy`, or a compiled `run_block`. Both take the same steps.
        here: Where the chains start.
        tuning: The step size and the length of trajectories.
        transitions: How many trajectories each chain follows.
        random: The source of all the noise.
        every: One draw is kept in this many transitions, counting back from the last.

    Returns:
        The draws, and the outcome of every transition.
    """
    step_size, length = np.full(len(here.position), tuning.step_size), block_length(here.position.size)
    blocks, time = [], 0.0
    for first in range(0, transitions, length):
        noise = _noise(range(first, min(first + length, transitions)), here.position.shape, tuning, random)
        points, outcomes, sizes = kernel(here, step_size, tuning.persistence, noise)
        time += noise.steps @ (np.vstack([step_size, sizes[:-1]]) * noise.step_factor).mean(axis=1)
        here, step_size = Point._make(field[-1] for field in points), sizes[-1]
        kept = (transitions - 1 - noise.number) % every == 0
        z, velocity, potential, gradient = (field[kept] for field in points)
        blocks.append(
            (z, potential, gradient, potential + (velocity**2).sum(axis=-1) / 2, *outcomes, noise.steps)
        )
    *fields, steps = map(np.concatenate, zip(*blocks, strict=True))
    z, potential, gradient, energy, *rest = (np.ascontiguousarray(field.swapaxes(0, 1)) for field in fields)
    tuning = tuning._replace(step_size=step_size)
    return Draws(z, potential, gradient, energy, Outcome(*rest), steps, time / z.shape[1], tuning, here)


def _noise(numbers: range, shape: tuple[int, ...], tuning: Tuning, random: np.random.Generator) -> Noise:
    """Drawn one transition after another, so that the length of a block does not change the chains."""
    fewest, most = tuning.steps
    rows = [
        (
            random.standard_normal(shape),
            random.random((3, shape[0])),
            random.integers(fewest, most + 1),
            random.random(shape[0]),
        )
        for _ in numbers
    ]
    velocity, coins, steps, uniform = map(np.array, zip(*rows, strict=True))
    return Noise(velocity, step_factor(*coins.swapaxes(0, 1)), steps, uniform, np.array(numbers))
