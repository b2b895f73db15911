"""Outputs that cost far more than a step are computed only now and then."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, polygamma

import ububu_dist as ub
from tests.quadrature import assert_right
from tests.support import (
    GRADIENTS,
    LOGISTIC,
    SIZING,
    assert_within,
    keys_for,
    logistic_engine,
    run,
    settings_for,
)
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.tasks import task_work


def test_many_predictions_are_thinned_and_right():
    grid = np.linspace(-2, 2, 20_000)
    model = ub.Model(
        lambda x, _: jnp.sum(6 * x - jnp.exp(x)),
        np.zeros(2),
        grid,
        lambda x, grid: {"line": x[0] + x[1] * grid},
    )
    result = ub.estimate(model, inline=True, chains=4)
    assert result.settings["thinning"] > 2
    assert_right(result, {"line": (digamma(6) * (1 + grid), np.sqrt(polygamma(1, 6) * (1 + grid**2)))})


def test_every_rung_is_observed_at_the_same_few_times():
    settings = settings_for(samples=7, thinning=3)
    batch = Batch(logistic_engine(), Schedule(settings, 1, 2), SIZING, keys_for(3))
    seen = []
    for units in (3, 6):
        batch.run_to(batch.schedule.window + units * batch.schedule.unit)
        seen.append(LOGISTIC.outputs(LOGISTIC.mode + batch.position @ LOGISTIC.matrix.T) - LOGISTIC.centre)
    batch.run_to(batch.schedule.end)
    np.testing.assert_allclose(batch.take_averages()[:, :, 0], np.mean(seen, axis=0), atol=1e-12)


@pytest.mark.parametrize("gradients", GRADIENTS)
def test_thinned_runs_with_control_variates_are_unbiased(gradients):
    lengths = {"samples": 40, "burn_in": 12, "burn_in_per_level": 6, "thinning": 4, "level_fraction": 1 / 4}
    found = run(
        logistic_engine(), settings_for(gradients, control_variates=True, replicates=24, **lengths)
    ).estimates()
    mean, sd = LOGISTIC.quadrature()
    assert_within(4, found.mean, mean, found.mcse)
    assert_within(4, found.sd, sd, found.sd_mcse)
    assert np.abs((LOGISTIC.quadrature(laplace=True)[0] - mean) / found.mcse).max() > 8


def test_a_thinned_task_goes_on_exactly_from_its_checkpoints():
    settings = settings_for(chains=2, replicates=2, samples=1500, thinning=50, control_variates=True)
    plan = Plan.draw(settings, 1, SIZING)
    state, stops = None, -1
    while state is None or isinstance(state, Checkpoint):
        state, stops = task_work(plan, plan.tasks[-1], state, seconds=0)(logistic_engine()), stops + 1
    assert stops > 1
    whole = task_work(plan, plan.tasks[-1], seconds=np.inf)(logistic_engine())
    np.testing.assert_array_equal(state.moments, whole.moments)
