"""The estimator stays unbiased through a transport that fits badly, and with kicks that are often tamed."""

from functools import cache

import numpy as np
import pytest

from tests.support import (
    LOGISTIC,
    SIZING,
    assert_within,
    engine_for,
    keys_for,
    ladder_averages,
    logistic_engine,
    random_transport,
    readout_for,
    run,
    settings_for,
    standard_error,
)
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.hierarchical.layers import Transport
from ububu_dist.transforms.interface import Traits
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.transforms.tails import Tails
from ububu_dist.ububu.controls.nonlinear import TERMS, NonlinearControls
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint
from ububu_dist.ububu.pilot.probes import jacobian_norms
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.tasks import task_work

LONG = {"samples": 100, "burn_in": 30, "burn_in_per_level": 15, "level_fraction": 1 / 4, "replicates": 32}
TAMED = {"kick_limit": 0.4, "control_variates": True}


def bent_engine():
    """Neither the transport nor the control variates have been fitted."""
    random = np.random.default_rng(2)
    directions = random.standard_normal((2, 3))
    controls = NonlinearControls(
        leading=(directions / np.linalg.norm(directions, axis=0))[:1],
        picks=np.ones((1, 3), int),
        weights=(directions / np.linalg.norm(directions, axis=0))[1:],
        driver=np.ones((1, 3)),
        warp=np.array([0.0, 0.15, -0.15]),
        coefficients=0.02 * random.standard_normal((2, TERMS, 3)),
    )
    transport = random_transport(scalars=1, layers=[(1, False)], size=0.15)
    geometry = Geometry("transport", np.zeros(2), Diagonal(np.ones(2)), transform=transport)
    return engine_for(
        LOGISTIC.model(), geometry, readout_for(np.zeros(3))._replace(curves=controls._asdict())
    )


def test_a_transform_that_follows_a_linearised_one_gets_its_own_slopes():
    class Linearised(Tails):
        traits = Traits(linearised=True)

    def norms_after(*kinds):
        plain, arrays = Geometry("transport", np.zeros(2), Diagonal(np.ones(2))), np.ones((4, 2))
        engine = engine_for(LOGISTIC.model(), plain, readout_for(np.zeros(3)))
        for kind in kinds:
            engine.receive("geometry", plain._replace(transform=kind(*arrays)))
        return jacobian_norms(engine, dtype="float64", width=2)

    np.testing.assert_array_equal(norms_after(Linearised, Tails), norms_after(Tails))


def errors_of(engine):
    found = run(
        engine, settings_for(step_size=0.4, control_variates=True, kick_limit=5.0, **LONG)
    ).estimates()
    mean, sd = LOGISTIC.quadrature()
    return np.abs([(found.mean - mean) / found.mcse, (found.sd - sd) / found.sd_mcse])


def test_an_arbitrary_transport_and_arbitrary_controls_leave_no_bias():
    assert errors_of(bent_engine()).max() < 4


def test_that_fails_without_the_log_determinant(monkeypatch):
    forward = Transport.forward
    monkeypatch.setattr(Transport, "forward", lambda *arguments: (forward(*arguments)[0], 0.0))
    assert errors_of(bent_engine()).max() > 10


def test_each_curved_term_has_mean_zero_on_a_skewed_density():
    nodes = np.linspace(-12, 12, 481)
    z = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    growth = np.exp(0.3 * z[:, 0] + 0.2 * z[:, 1])
    weights, gradient = np.exp(-(z**2).sum(axis=1) / 2 - growth), z + np.outer(growth, [0.3, 0.2])
    controls = NonlinearControls(
        np.array([[0.6]]), np.array([[1]]), np.array([[0.8]]), np.ones((1, 1)), np.array([0.15]), 0
    )
    terms = np.array(controls.terms(z, gradient, np))[..., 0]
    assert len(terms) == TERMS
    assert (np.average(terms**2, axis=1, weights=weights) > 0.3).all()
    np.testing.assert_allclose(np.average(terms, axis=1, weights=weights), 0, atol=1e-9)


@cache
def tamed_run():
    return run(logistic_engine(), settings_for(**LONG | TAMED | {"level_fraction": 1}))


def test_taming_biases_level_0_and_not_the_sum():
    done, (mean, sd) = tamed_run(), LOGISTIC.quadrature()
    found, coarse = done.estimates(), done.reduction().moments["0"]
    assert_within(4, found.mean, mean, found.mcse)
    assert_within(4, found.sd, sd, found.sd_mcse)
    second = sd**2 + (mean - LOGISTIC.centre) ** 2
    assert (np.abs(coarse.mean[1] - second) / np.sqrt(coarse.squared_error[1])).max() > 10


def test_tamed_kicks_are_counted_by_level_and_die_away():
    done = tamed_run()
    total, tamed = map(np.array, done.reduction().kicks)
    assert total.sum() == sum(done.reduction().gradient_evaluations.values())
    share = tamed / total
    assert 1 > share[0] > share[1] > share[2] > 10 * share[3]
    assert share[0] > 0.5


@pytest.mark.parametrize(("level", "ladders"), [(0, [(0, 2), (0, 4)]), (1, [(0, 2), (1, 2), (0, 4)])])
def test_a_level_is_tamed_alike_in_every_ladder(level, ladders):
    settings = settings_for(step_size=1.0, **TAMED)

    def sample(first, rungs, seed, settings=settings):
        return ladder_averages(logistic_engine(), settings, first, rungs, keys_for(4096, seed))[level - first]

    def distance(rung):
        error = np.hypot(standard_error(alone), standard_error(rung))
        return (np.abs(rung.mean(axis=0) - alone.mean(axis=0)) / error).max()

    alone = sample(level, 1, 0)
    for seed, ladder in enumerate(ladders, 1):
        assert distance(sample(*ladder, seed)) < 4.5
    # The bound of a neighbouring level would have shown.
    assert distance(sample(level, 1, 9, settings.changed(kick_limit=0.8))) > 8


def test_a_tamed_kick_keeps_its_direction_and_stops_at_the_limit():
    def change(kick_limit):
        settings = settings_for(kick_limit=kick_limit, control_variates=True, step_size=0.5)
        batch = Batch(
            logistic_engine(), Schedule(settings, 0, 1), SIZING, keys_for(1), np.array([[30.0, -8.0]])
        )
        batch.run_to(1)
        return batch.velocity[0, 0], batch.mishaps[0, 0].sum()

    (unkicked, _), (tamed, count), (whole, none) = map(change, (1e-12, 0.4, 1e6))
    kick = whole - unkicked
    np.testing.assert_allclose(tamed - unkicked, 0.4 * kick / np.abs(kick).max())
    assert (count, none) == (1, 0)


def test_the_counts_survive_checkpoints():
    plan = Plan.draw(settings_for(keep_draws=4, **TAMED), 1, SIZING)
    task = next(task for task in plan.tasks if task.term.name == "0-1")
    pieces = task_work(plan, task, seconds=0)(logistic_engine())
    assert isinstance(pieces, Checkpoint)
    while isinstance(pieces, Checkpoint):
        pieces = task_work(plan, task, pieces, seconds=0)(logistic_engine())
    assert pieces.tamed == task_work(plan, task)(logistic_engine()).tamed
    assert min(pieces.tamed) > 0
