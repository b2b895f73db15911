"""The rules that keep the estimator unbiased, where they concern the chains.

Those of the plan and the reducer are in tests/ububu/multilevel.
"""

import numpy as np
import pytest

import ububu_dist as ub
from tests.support import (
    GRADIENTS,
    LOGISTIC,
    SIZING,
    assert_within,
    keys_for,
    ladder_averages,
    logistic_engine,
    run,
    settings_for,
    standard_error,
)
from ububu_dist.errors import NumericalError
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.tasks import Work, task_work


@pytest.fixture
def started(monkeypatch):
    """The key of every chain that starts, in order."""
    keys, begin = [], Batch.__init__

    def recording(self, *arguments, **options):
        begin(self, *arguments, **options)
        keys.extend(map(tuple, self.keys.tolist()))

    monkeypatch.setattr(Batch, "__init__", recording)
    return keys


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize("gradients", GRADIENTS)
@pytest.mark.parametrize(("level", "ladders"), [(0, [(0, 2), (0, 4)]), (1, [(0, 2), (1, 2), (0, 4)])])
def test_a_level_has_one_law_alone_and_as_any_rung(level, ladders, gradients, control_variates):
    # Chains this short remember their start, their burn-in and their anchors.
    settings = settings_for(gradients, control_variates=control_variates, burn_in=0, samples=1, step_size=1.0)

    def sample(first, rungs, seed):
        return ladder_averages(logistic_engine(), settings, first, rungs, keys_for(8192, seed))[level - first]

    alone = sample(level, 1, 0)
    for seed, ladder in enumerate(ladders, 1):
        rung = sample(*ladder, seed)
        error = np.hypot(standard_error(alone), standard_error(rung))
        assert_within(4.5, rung.mean(axis=0), alone.mean(axis=0), error)


def test_a_chain_that_blows_up_fails_its_task():
    with pytest.raises(NumericalError, match=r"level 0 .* step_size = 4\."):
        run(logistic_engine(), settings_for(step_size=8.0, samples=2000))


def test_one_non_finite_chain_among_sound_ones_fails_its_task(monkeypatch):
    begin = Batch.__init__

    def spoiling(self, *arguments):
        begin(self, *arguments)
        self._lanes[0].state.position[1, len(self.keys) - 1] = np.nan

    monkeypatch.setattr(Batch, "__init__", spoiling)
    plan = Plan.draw(settings_for(), 1, SIZING)
    pair = next(task for task in plan.tasks if task.term.name == "0-1")
    with pytest.raises(NumericalError, match="level 1 "):
        task_work(plan, pair)(logistic_engine())


def test_every_planned_chain_runs_once_with_a_key_of_its_own(started):
    done = run(logistic_engine(), settings_for(replicates=5, level_fraction=1 / 4))
    sizes = {name: moments.size for name, moments in done.reduction().moments.items()}
    assert sizes == {"0": 5 * 64, "0-1": 5 * 16, "1-2": 5 * 4, "tail": 5}
    assert len(set(started)) == len(started) == sum(sizes.values())


def test_a_retry_in_any_order_gives_the_same_bits():
    done = run(logistic_engine(), settings_for("svrg"))
    for task, first in reversed(list(zip(done.plan.tasks, done.results, strict=True))):
        np.testing.assert_array_equal(task_work(done.plan, task)(logistic_engine()).moments, first.moments)


@pytest.mark.parametrize("gradients", GRADIENTS)
def test_the_result_does_not_depend_on_how_chains_are_grouped(gradients):
    settings = settings_for(gradients, chains=50, replicates=24)
    whole = run(logistic_engine(), settings)
    plan = Plan.draw(settings.changed(replicates=7), 1, SIZING).extended(24)
    pieces = whole._replace(
        plan=plan, results=[task_work(plan, task)(logistic_engine()) for task in plan.tasks]
    )
    assert [task.chains for task in plan.tasks] != [task.chains for task in whole.plan.tasks]
    for name, moments in whole.reduction().moments.items():
        np.testing.assert_allclose(pieces.reduction().moments[name].values, moments.values, atol=1e-12)


def test_another_seed_shares_no_chain(started):
    for seed in (1, 2):
        run(logistic_engine(), settings_for(), seed)
    assert len(set(started)) == len(started)


@pytest.mark.parametrize("gradients", GRADIENTS)
def test_a_chain_ignores_the_others_in_its_batch(gradients):
    settings, keys = settings_for(gradients), keys_for(64)
    together = ladder_averages(logistic_engine(), settings, 1, 2, keys)
    alone = ladder_averages(logistic_engine(), settings, 1, 2, keys[37:38])
    np.testing.assert_allclose(alone[:, 0], together[:, 37], atol=1e-12)


@pytest.mark.parametrize("gradients", GRADIENTS)
def test_batch_means_vary_as_those_of_independent_chains(gradients):
    averages = ladder_averages(logistic_engine(), settings_for(gradients), 1, 2, keys_for(64 * 200))
    for values in (averages[0, :, 0, 0], averages[1, :, 0, 0] - averages[0, :, 0, 0]):
        ratio = 64 * values.reshape(200, 64).mean(axis=1).var(ddof=1) / values.var(ddof=1)
        assert_within(4, ratio, 1, np.sqrt(2 / 199))


def test_the_pilot_has_chains_of_its_own_and_its_choices_stay_frozen(started, monkeypatch, tmp_path):
    firsts, work = [], Work.__call__
    monkeypatch.setattr(Work, "__call__", lambda *both: firsts.append(len(started)) or work(*both))
    model = LOGISTIC.model()
    short = ub.estimate(model, tmp_path / "run", seed=1, inline=True, chains=64, replicates=2)
    pilot, before = set(started[: firsts[0]]), len(started)
    longer = ub.resume(tmp_path / "run", 16, model=model, inline=True)

    assert pilot
    assert pilot.isdisjoint(started[firsts[0] :])
    assert len(started) - before == 14 * sum(term.copies for term in longer.plan.terms)
    assert longer.settings == short.settings | {"replicates": 16}
    np.testing.assert_equal(longer.calibration.readout.to_arrays(), short.calibration.readout.to_arrays())
    assert_within(4, longer.estimates.mean, LOGISTIC.quadrature()[0], longer.estimates.mcse)
