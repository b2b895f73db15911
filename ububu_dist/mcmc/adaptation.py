"""Choosing HMC's step size and the duration of its trajectories, in rounds.

Within a round the step size adapts to a mean acceptance probability. Between rounds the duration is set to
half a period of the widest direction, or shorter if trajectories keep meeting a boundary or a discontinuity.
"""

import numpy as np

from ububu_dist.mcmc.hmc import Draws, Evaluate, Tuning, at_rest, in_numpy, leapfrog, run_hmc, split_step

ACCEPTANCE = 0.8  # aimed at by a step size that the chains share, as in Stan
_OWN_ACCEPTANCE = 0.7  # and by each chain's own, which is used while chains are still far from the posterior
_FEWEST_TRAJECTORIES = 12  # in a round
_KEPT, _KEPT_VALUES = (16, 256), 1 << 22  # a round keeps this many draws of a chain, and coordinates in all
_QUARTER_TURN = np.pi / 2  # the longest useful `split_step`
# If over _EXACT of the trajectories have an energy error below _TINY_ERROR nats, and yet the acceptance is
# not _MARGIN above its aim, then boundaries or discontinuities stop the others. A shorter step cannot help.
_TINY_ERROR, _EXACT, _MARGIN = 1e-3, 0.4, 0.05
# `tune` runs between these numbers of rounds, of about this many trajectories in all. It ends once a round
# changes neither the step size nor the duration by more than this factor.
_ROUNDS, _TRAJECTORIES, _STEADY = (3, 12), 240, 1.3
TUNING_GRADIENTS = 3000  # about what that takes in all
HALVINGS = 2  # of the tuned step size, at most, while trajectories diverge
MOST_STEPS = 1024  # in a trajectory, as in Stan


def adapt(
    evaluate: Evaluate,
    z: np.ndarray,
    step_size: np.ndarray,
    duration: float,
    gradients: int,
    random: np.random.Generator,
    shared: bool = False,
    gaussian: bool = False,
    acceptance: float = ACCEPTANCE,
) -> Draws:
    """Run one round of HMC, adapting the step size after each trajectory.

    Args:
        evaluate: The density.
        z: Where the chains start, [chains, dimension].
        step_size: Each chain's first.
        duration: The integration time of the longest trajectory.
        gradients: About how many each chain takes.
        random: The source of all the noise.
        shared: Adapt all the step sizes by one factor, which settles by Robbins and Monro's rule. Otherwise
            each chain adapts its own and never settles, so that it can follow the chain downhill.
        gaussian: Use `split_step`, because the density is close to a standard Gaussian.
        acceptance: The aim of a shared step size.

    Returns:
        Up to 256 evenly spaced draws of each chain, and the adapted step sizes.
    """

    def adapted(size: np.ndarray, accepted: np.ndarray, number: int) -> np.ndarray:
        change = (accepted.mean() - acceptance) * 2 / (number + 3) if shared else accepted - _OWN_ACCEPTANCE
        return np.minimum(size * np.exp(change), _QUARTER_TURN) if gaussian else size * np.exp(change)

    most = int(np.clip(duration / np.median(step_size), 2, 2 * gradients / _FEWEST_TRAJECTORIES))
    transitions = 2 * gradients // (most + 1)
    every = -(-transitions // int(np.clip(_KEPT_VALUES // z.size, *_KEPT)))
    kernel = in_numpy(evaluate, adapt=adapted, integrator=split_step if gaussian else leapfrog)
    return run_hmc(kernel, at_rest(evaluate, z), Tuning(step_size, (1, most)), transitions, random, every)


def meets_obstacles(draws: Draws, acceptance: float = ACCEPTANCE) -> bool:
    """Whether boundaries of the support, or discontinuities, stop many of the trajectories."""
    return _exact_share(draws) > _EXACT and draws.outcomes.acceptance.mean() < acceptance + _MARGIN


def next_duration(width: float, draws: Draws, step_size: float, obstacles: bool) -> float:
    """The duration for the round after `draws`. `width` is the sd of the posterior's widest direction."""
    if not obstacles:
        return np.pi * width
    # Fewer steps avoid obstacles, where shorter steps cannot. The step size then grows again.
    factor = np.clip(_EXACT / 2 / max(_exact_share(draws), 1e-9), 0.5, 2)
    return min(np.pi * width, factor * step_size * draws.tuning.steps[1])


def _exact_share(draws: Draws) -> float:
    return float(np.mean((np.abs(draws.outcomes.error) < _TINY_ERROR) & ~draws.outcomes.lost))


def tune(
    evaluate: Evaluate,
    z: np.ndarray,
    curvatures: tuple[float, float],
    random: np.random.Generator,
    acceptance: float = ACCEPTANCE,
) -> tuple[Tuning, int]:
    """Tune HMC in coordinates that no longer change.

    Args:
        evaluate: The density.
        z: Draws from about the posterior, one for each chain.
        curvatures: Roughly the least and the greatest curvature of the potential.
        random: The source of all the noise.
        acceptance: The mean acceptance probability to aim at.

    Returns:
        The settings, with one step size for all chains; and the number of gradients that it took.
    """
    least, most = curvatures
    step_size, duration, obstacles = z.shape[1] ** -0.25 / np.sqrt(most), np.pi / np.sqrt(least), False
    trajectories, spent = max(_TRAJECTORIES // len(z), _FEWEST_TRAJECTORIES), 0
    for number in range(_ROUNDS[1]):
        duration = min(duration, MOST_STEPS * step_size)
        gradients = int(trajectories * max(duration / step_size + 1, 3) / 2)
        draws = adapt(
            evaluate, z, np.full(len(z), step_size), duration, gradients, random, True, acceptance=acceptance
        )
        before, z, step_size = (step_size, duration), draws.end.position, float(draws.tuning.step_size[0])
        spent += len(z) * int(draws.steps.sum())
        obstacles |= meets_obstacles(draws, acceptance)
        duration = next_duration(least**-0.5, draws, step_size, obstacles)
        changes = np.abs(np.log(np.divide((step_size, min(duration, MOST_STEPS * step_size)), before)))
        if number + 1 >= _ROUNDS[0] and changes.max() < np.log(_STEADY):
            break
    return Tuning(step_size, (1, int(np.clip(duration / step_size, 2, MOST_STEPS)))), spent


def widest(z: np.ndarray, random: np.random.Generator) -> float:
    """The sd along the widest direction, which is found on half of the chains and measured on the rest."""
    first, second = (np.concatenate(half - half.mean(axis=1, keepdims=True)) for half in (z[::2], z[1::2]))
    direction = random.standard_normal(z.shape[2])
    for _ in range(10):
        direction = first.T @ (first @ direction)
        direction /= np.linalg.norm(direction)
    return float(max(np.nan_to_num((second @ direction).std(), posinf=1), 1))
