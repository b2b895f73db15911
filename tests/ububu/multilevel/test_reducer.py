import numpy as np
import pytest
from scipy import stats

from tests.support import assert_within, readout_for
from tests.ububu.multilevel.synthetic import CENTRE, chain_values, plan_for, result_for, tail_of, task_results
from ububu_dist.ububu.multilevel.live import LiveReducer
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.reducer import estimates


def welch(terms):
    variances = np.array([term.var(axis=0, ddof=1) / len(term) for term in terms])
    denominator = sum(variance**2 / (len(term) - 1) for variance, term in zip(variances, terms, strict=True))
    return np.sqrt(variances.sum(axis=0)), variances.sum(axis=0) ** 2 / denominator, variances


def test_estimates_equal_the_formulas_on_the_chains_themselves():
    plan = plan_for()
    values = chain_values(plan, fall=3)
    found, terms = result_for(plan, values).estimates, values.values()
    first, second = sum(term.mean(axis=0) for term in terms)
    sd = np.sqrt(second - first**2)
    mcse, dof, variances = welch([term[:, 0] for term in terms])
    sd_mcse, sd_dof, _ = welch([(term[:, 1] - 2 * first * term[:, 0]) / (2 * sd) for term in terms])
    np.testing.assert_allclose(found[:7], [CENTRE + first, mcse, dof, sd, sd_mcse, sd_dof, (sd / mcse) ** 2])
    np.testing.assert_allclose(found.variance_share, (variances / mcse**2).mean(axis=1))


def test_degrees_of_freedom_are_those_of_welchs_test():
    random = np.random.default_rng(1)
    many, few = random.standard_normal((40, 2, 3)), random.standard_normal((3, 2, 3))
    found = estimates([Moments.of(many), Moments.of(few)], CENTRE, np.zeros(3))
    np.testing.assert_allclose(found.dof, stats.ttest_ind(many[:, 0], few[:, 0], equal_var=False).df)


def test_reported_errors_are_the_spread_over_repeated_runs():
    runs = 4000
    y = np.random.default_rng(1).normal(3.0, 2.0, (200, 10, runs))
    chains = np.stack([y.mean(axis=1), (y**2).mean(axis=1)], axis=1)
    found = estimates([Moments.of(chains)], np.zeros(runs), np.zeros(runs))
    for value, error in [(found.mean, found.mcse), (found.sd, found.sd_mcse)]:
        assert_within(4, value.std() / np.sqrt(np.mean(error**2)), 1, np.sqrt(1 / (2 * runs)))
    for ess in (found.ess, found.sd_ess):
        assert np.median(ess) == pytest.approx(2000, rel=0.02)


def test_no_error_is_reported_below_the_rounding_floor():
    chains = np.broadcast_to([[0.0], [4.0]], (10, 2, 3))
    found = estimates([Moments.of(chains)], CENTRE, np.full(3, 1e-6))
    np.testing.assert_array_equal([found.mcse, found.sd_mcse], 1e-6)
    assert found.rounded.all()


def test_a_partial_run_uses_only_the_complete_prefix_of_replicates():
    plan = plan_for(replicates=3).extended(4).extended(8)
    values = chain_values(plan)
    found = result_for(plan, values, missing=[tail_of(plan, 3).id])
    assert found.reduction.replicates == 3
    prefix = [values[term.name][: 3 * term.copies, 0] for term in plan.terms]
    np.testing.assert_allclose(found.estimates.mean, CENTRE + sum(term.mean(axis=0) for term in prefix))
    assert [notice.code for notice in found.warnings] == ["partial"]


def test_a_task_that_straddles_the_prefix_counts_only_up_to_it():
    plan = plan_for()
    waiting = next(task for task in plan.tasks if task.term.name == "0" and task.replicates[0] == 5)
    found = result_for(plan, chain_values(plan), missing=[waiting.id])
    assert [term["count"] for term in found.terms()] == [5 * term.copies for term in plan.terms]


@pytest.mark.parametrize(("memory", "watched"), [(1 << 20, [0, 1, 2]), (6000, [0, 2])])
def test_the_live_estimate_equals_the_final_one_at_every_stage(memory, watched, monkeypatch):
    monkeypatch.setattr("ububu_dist.ububu.multilevel.live._LIVE_BYTES", memory)
    plan = plan_for(replicates=2).extended(3).extended(8)
    values = chain_values(plan)
    results, live = task_results(plan, values), LiveReducer(plan, readout_for(CENTRE))
    assert live.watched.tolist() == watched
    arrivals = np.argsort(
        [task.replicates[0] for task in plan.tasks] + np.random.default_rng(1).random(len(results)) * 3
    )
    prefixes = set()
    for count, task in enumerate(arrivals, 1):
        live.add(results[task])
        found, final = live.estimates(), result_for(plan, values, missing=arrivals[count:].tolist())
        assert live.replicates == final.reduction.replicates
        np.testing.assert_allclose(found[:8], np.array(final.estimates[:8])[:, watched], rtol=1e-10)
        prefixes.add(live.replicates)
    assert len(prefixes) > 3
