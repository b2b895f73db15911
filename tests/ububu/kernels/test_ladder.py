import numpy as np
import pytest

from tests.support import (
    GAUSSIAN_SIZING,
    GRADIENTS,
    PRECISIONS,
    SIZING,
    assert_within,
    gaussian_engine,
    keys_for,
    ladder_averages,
    logistic_engine,
    settings_for,
    standard_error,
)
from tests.ububu.kernels import paper
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.worker.batch import Batch


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize(
    ("gradients", "level", "rungs"),
    [("exact", 0, 1), *((kind, *ladder) for kind in GRADIENTS for ladder in [(0, 2), (2, 2), (0, 6)])],
)
def test_ladder_equals_the_papers_coupled_chains(gradients, level, rungs, control_variates):
    # Without a draw at the end, nothing would need the last half step.
    settings = settings_for(gradients, control_variates=control_variates, friction=1.3, keep_draws=1)
    schedule, keys = Schedule(settings, level, rungs), keys_for(2)
    batch = Batch(logistic_engine(), schedule, SIZING, keys)
    for cut in (7, 8, schedule.end):
        batch.run_to(cut)
    found = batch.position, batch.velocity, batch.take_averages()
    for ours, theirs in zip(found, paper.run_ladder(schedule, keys[1]), strict=True):
        np.testing.assert_allclose(ours[:, 1], theirs, rtol=0, atol=1e-9)


def test_float32_follows_the_same_path_as_float64():
    single, double = (
        ladder_averages(logistic_engine(), settings_for(dtype=dtype), 1, 3, keys_for(64))
        for dtype in ("float32", "float64")
    )
    assert 1e-9 < np.abs(single - double).max() < 1e-4


def second_moments(settings, level):
    """E x² over the window on the Gaussian, by the linear recursion of (x, v)'s covariance."""
    h = settings.step_size / 2**level
    move = np.array(paper.step_u(*np.eye(2), h / 2, settings.friction, np.zeros(2)))
    noise = np.array(paper.step_u(0, 0, h / 2, settings.friction, np.eye(2)))
    kick = np.eye(2) - h * PRECISIONS[:, None, None] * np.array([[0, 0], [1, 0]])
    covariance, by_unit = np.diag([0.0, 1.0]), []
    for _ in range(settings.burn_in + level * settings.burn_in_per_level + settings.samples):
        for _ in range(2**level):
            covariance = kick @ (move @ covariance @ move.T + noise @ noise.T) @ kick.mT
            covariance = move @ covariance @ move.T + noise @ noise.T
        by_unit.append(covariance[:, 0, 0])
    return np.mean(by_unit[-settings.samples :], axis=0)


@pytest.mark.parametrize(("level", "rungs"), [(0, 1), (0, 2), (1, 3)])
def test_level_means_on_a_gaussian_follow_the_covariance_recursion(level, rungs):
    # So short a burn-in leaves the start in the answer.
    settings = settings_for(burn_in=0, samples=2)
    averages = ladder_averages(gaussian_engine(), settings, level, rungs, keys_for(256), GAUSSIAN_SIZING)
    for rung, chains in enumerate(averages[:, :, 1, :-1]):
        ratios = (chains / second_moments(settings, level + rung)).reshape(256, 4, -1).mean(axis=2)
        assert_within(4, ratios.mean(axis=0), 1, standard_error(ratios))


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize(("gradients", "fall"), [("exact", 16), ("svrg", 8), ("approx", 4)])
def test_level_variances_fall_at_the_strong_order(gradients, fall, control_variates):
    settings = settings_for(gradients, control_variates=control_variates, burn_in=20, burn_in_per_level=2)
    averages = ladder_averages(logistic_engine(), settings, 3, 4, keys_for(256))
    values = averages[:, :, 0] - (0.9 * averages[:, :, 2] if control_variates else 0)
    differences = np.diff(values, axis=0)
    squares = ((differences - differences.mean(axis=1, keepdims=True)) ** 2).sum(axis=2)
    variances = squares.mean(axis=1)
    log_fall = np.log(variances[0] / variances[2]) / 2
    error = standard_error(squares[0] / variances[0] - squares[2] / variances[2]) / 2
    assert 4 * error < np.log(2)  # enough to tell the three orders apart
    assert_within(4, log_fall, np.log(fall), error)
