import pickle

import jax
import numpy as np
import pytest

from tests.support import (
    GRADIENTS,
    LOGISTIC,
    SIZING,
    assert_within,
    engine_for,
    keys_for,
    ladder_averages,
    logistic_engine,
    readout_for,
    run,
    settings_for,
)
from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.model import Model
from ububu_dist.errors import UbubuError
from ububu_dist.frontends.builtin.gaussian import gaussian_model
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Dense, Diagonal
from ububu_dist.transforms.linear.triangular import Panels
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Checkpoint
from ububu_dist.ububu.multilevel.reducer import estimates
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker import programs
from ububu_dist.ububu.worker.lanes import Lanes
from ububu_dist.ububu.worker.tasks import task_work


@pytest.mark.parametrize(
    ("gradients", "control_variates", "dtype"),
    [("exact", False, "float32"), ("svrg", True, "float64"), ("approx", False, "float64")],
)
def test_a_checkpoint_after_every_chunk_changes_no_bit(gradients, control_variates, dtype, monkeypatch):
    monkeypatch.setattr("ububu_dist.ububu.worker.batch._MOST_TICKS", 9)
    for name in ("_FEW_TASKS", "_FEW_TASKS_EACH"):  # tasks of several batches
        monkeypatch.setattr(f"ububu_dist.ububu.multilevel.plan.{name}", 1)
    settings = settings_for(
        gradients, control_variates=control_variates, dtype=dtype, chains=40, keep_draws=2, quantiles=(0.5,)
    )
    straight = run(logistic_engine(), settings)
    assert max(len(task.chains) for task in straight.plan.tasks) > SIZING.batch
    for task, expected in zip(straight.plan.tasks, straight.results, strict=True):
        found, progress = task_work(straight.plan, task, seconds=0)(logistic_engine()), [0]
        while isinstance(found, Checkpoint):
            progress.append(found.progress)
            found = task_work(straight.plan, task, pickle.loads(pickle.dumps(found)), 0)(logistic_engine())
        assert len(progress) > 2
        assert np.all(np.diff([*progress, 1]) > 0)
        jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_going_on_from_a_checkpoint_leaves_it_fit_for_a_retry():
    plan = Plan.draw(settings_for(keep_draws=4), 1, SIZING)
    checkpoint = task_work(plan, plan.tasks[0], seconds=0)(logistic_engine())
    first, retry = (task_work(plan, plan.tasks[0], checkpoint)(logistic_engine()) for _ in range(2))
    jax.tree.map(np.testing.assert_array_equal, retry, first)


def limit_memory(monkeypatch, chains, message="RESOURCE_EXHAUSTED: while allocating a buffer"):
    """Make the ladder fail on more chains than this. Returns the widths that it is then asked for."""
    engine, widths = logistic_engine(), []
    ladder = engine.programs.ladder

    def limited(*arguments):
        widths.append(len(arguments[-2]))
        if widths[-1] > chains:
            raise jax.errors.JaxRuntimeError(message)
        return ladder(*arguments)

    monkeypatch.setattr(engine, "_widest", None)
    monkeypatch.setattr(engine.programs, "ladder", limited)
    return widths


def test_running_out_of_memory_splits_the_batch_and_changes_no_chain(monkeypatch):
    plan = Plan.draw(settings_for(), 1, SIZING)
    work = task_work(plan, plan.tasks[0])
    expected = work(logistic_engine())
    widths = limit_memory(monkeypatch, 20)
    monkeypatch.setattr(Lanes, "_compare", lambda *_: None)  # which would call each new ladder too
    for _ in range(2):
        found = work(logistic_engine())
        np.testing.assert_allclose(found.moments, expected.moments, rtol=0, atol=1e-12)
        assert found.gradient_evaluations == expected.gradient_evaluations
    assert widths == [64, 32] + [16] * 8


def test_a_chain_too_large_for_memory_is_an_error_with_a_remedy(monkeypatch):
    limit_memory(monkeypatch, 0)
    with pytest.raises(UbubuError, match=r"Even one chain .*float32"):
        run(logistic_engine(), settings_for())


def test_other_device_errors_are_not_retried(monkeypatch):
    widths = limit_memory(monkeypatch, 0, "INTERNAL: the device was lost")
    with pytest.raises(jax.errors.JaxRuntimeError):
        run(logistic_engine(), settings_for())
    assert widths == [64]


def test_a_tails_value_is_its_rungs_less_their_control_variates():
    settings = settings_for(chains=4, replicates=12, control_variates=True)
    done = run(logistic_engine(), settings, seed=5)
    task = next(task for task in done.plan.tasks if task.term.name == "tail" and task.rungs == 2)
    keys = chain_keys(5, Stream.CHAINS, np.array(task.chains), task.term.code, 0)
    coarse, fine = ladder_averages(logistic_engine(), settings, 0, 2, keys)
    y, square, linear, quadratic = np.moveaxis((fine - coarse) / (1 - 1 / 4), 1, 0)
    np.testing.assert_allclose(done.results[task.id].moments[:, 0], y - 0.9 * linear)
    np.testing.assert_allclose(done.results[task.id].moments[:, 1], square - 0.7 * quadratic - 0.2 * linear)


def test_the_laplace_level_0_of_the_parameters_needs_no_chain():
    scale = np.array([0.5, 3.0])
    model = Model(lambda x: -0.5 * (((x - 7) / scale) ** 2).sum(), np.zeros(2))
    geometry = Geometry("diagonal", np.full(2, 7.0), Diagonal(scale))
    engine = engine_for(model, geometry, readout_for(geometry.centre, scale**2))
    engine.programs = None
    plan = Plan.draw(settings_for("approx", chains=50), 1, SIZING)
    results = [task_work(plan, task)(engine) for task in plan.tasks if task.term.name == "0"]
    counts = sum(np.bincount(result.replicates, result.sizes, 4) for result in results)
    np.testing.assert_array_equal(counts, 50)
    for result in results:
        assert result.gradient_evaluations == 0
        assert np.all(result.moments[:, :5] == [[0, 0], scale**2, [0, 0], [0, 0], [0, 0]])


@pytest.mark.parametrize("control_variates", [False, True])
def test_the_laplace_level_0_is_exact_for_parameters_and_drawn_for_other_outputs(control_variates):
    settings = settings_for("svrg", replicates=32, control_variates=control_variates)
    done = run(logistic_engine(), settings)
    found = estimates([done.reduction().moments["0"]], done.readout.centre, done.readout.rounding)
    mean, sd = LOGISTIC.quadrature(laplace=True)
    np.testing.assert_allclose([found.mean[:2], found.sd[:2]], [mean[:2], sd[:2]], rtol=1e-12)
    np.testing.assert_array_equal(found.mcse[:2], 0)
    assert_within(4, found.mean[2], mean[2], found.mcse[2])
    assert_within(4, found.sd[2], sd[2], found.sd_mcse[2])
    if not control_variates:
        independent = sd[2] / np.sqrt(64 * 32 * settings.samples)
        assert_within(4, found.mcse[2] / independent, 1, np.sqrt(1 / (64 * 32)))


@pytest.mark.parametrize("gradients", GRADIENTS)
def test_gradients_are_counted_in_full_data_equivalents(gradients):
    def cost(level):
        steps = (4 + 2 + level) * 2**level
        anchors = -(-steps // 3)
        inexact = anchors + (steps - anchors) * 2 * 6 / 16 * (gradients == "svrg")
        return steps if gradients == "exact" else inexact * (level > 0)

    done = run(logistic_engine(), settings_for(gradients, replicates=64))
    assert max(task.rungs for task in done.plan.tasks) > 2
    for task, result in zip(done.plan.tasks, done.results, strict=True):
        levels = range(task.term.level, task.term.level + task.rungs)
        assert result.gradient_evaluations == len(task.chains) * sum(map(cost, levels))


def test_counted_gradients_are_the_rows_that_the_model_was_given():
    touched = []

    def log_likelihood(x, rows):
        jax.debug.callback(lambda _: touched.append(len(rows)), x)
        return -0.5 * ((x - rows) ** 2).sum()

    def likelihood_gradient(x, rows):
        return jax.grad(log_likelihood)(x, rows)

    model = Model(
        init=np.zeros(1),
        data=np.linspace(-1, 1, 16),
        log_prior=lambda x: -0.5 * x @ x,
        log_likelihood=log_likelihood,
        likelihood_gradient=likelihood_gradient,
    )
    geometry = Geometry("diagonal", np.zeros(1), Diagonal(np.array([17**-0.5])))
    engine = engine_for(model, geometry, readout_for(geometry.centre))
    for _ in range(2):  # the first also compares each compiled ladder with the host
        touched.clear()
        done = run(engine, settings_for("svrg", chains=1, replicates=2, max_level=1), sizing=Sizing(1, 1e-7))
    support_checks = 2 * 2 * 2  # the density and its gradient, once per tail and rung, which no step uses
    assert sum(done.reduction().gradient_evaluations.values()) == sum(touched) / 16 - support_checks > 0


def test_chains_move_through_panels_as_through_the_whole_matrix(monkeypatch):
    size = 256
    matrix = np.eye(size) + np.triu(np.random.default_rng(0).standard_normal((size, size))) / 64
    geometry, readout = Geometry("dense", np.zeros(size), Dense(matrix)), readout_for(np.zeros(size + 1))

    def run_through(kind):
        engine = engine_for(gaussian_model(size, 2.0), geometry, readout)
        with engine.computing("float64") as operands:
            assert isinstance(operands.whitening, kind)
        return ladder_averages(engine, settings_for(), 0, 2, keys_for(2))

    in_panels = run_through(Panels)
    monkeypatch.setattr(programs, "for_kernels", lambda whitening, _: whitening)
    np.testing.assert_allclose(in_panels, run_through(Dense), rtol=1e-9, atol=1e-12)
