"""The whole estimator, against posteriors whose moments and quantiles are known."""

import numpy as np
import pytest

from tests.support import (
    GAUSSIAN_SIZING,
    GRADIENTS,
    LOGISTIC,
    PRECISIONS,
    SIZING,
    assert_within,
    gaussian_engine,
    keys_for,
    logistic_engine,
    run,
    settings_for,
    standard_error,
)
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.reducer import estimates
from ububu_dist.ububu.worker.batch import Batch

MEAN, SD = LOGISTIC.quadrature()
PROBABILITIES = (0.025, 0.3, 0.5, 0.975)
QUANTILES = LOGISTIC.quantiles(PROBABILITIES)


def by_replicate(done):
    """Each term's estimates, as [replicates, moment, outputs]."""
    shape = (done.plan.settings.replicates, 2, len(done.readout.centre))
    terms = {term.name: np.zeros(shape) for term in done.plan.terms}
    for result in done.results:
        term = done.plan.tasks[result.task].term
        share = result.sizes[:, None, None] / term.copies
        terms[term.name][result.replicates] += share * result.moments[:, :2]
    return terms


@pytest.mark.parametrize("richardson", [0, 1 / 4])
@pytest.mark.parametrize(("chains", "replicates", "terms"), [(64, 32, 3), (4, 512, 2)])
def test_gaussian_second_moments_are_biased_at_level_0_and_not_in_the_sum(
    chains, replicates, terms, richardson
):
    settings = settings_for(
        chains=chains,
        replicates=replicates,
        richardson=richardson,
        samples=8,
        burn_in=10,
        burn_in_per_level=5,
    )
    done = run(gaussian_engine(), settings, sizing=GAUSSIAN_SIZING)
    # A replicate's Bernoulli draws move all coordinates together, so the replicate is the unit of error.
    scaled = [(values[:, 1, :-1] * PRECISIONS).mean(axis=1) for values in by_replicate(done).values()]
    level_0, total = scaled[0], sum(scaled)
    assert len(scaled) == terms
    found = done.estimates()
    spread = np.std(found.mean[:-1] / found.mcse[:-1])
    assert abs(level_0.mean() - 1) > 20 * standard_error(total)
    assert_within(4, total.mean(), 1, standard_error(total))
    assert 0.9 < spread < 1.1


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize(("chains", "replicates"), [(64, 64), (4, 1024)])
@pytest.mark.parametrize("gradients", GRADIENTS)
def test_a_skewed_posterior_matches_quadrature(gradients, chains, replicates, control_variates):
    settings = settings_for(
        gradients,
        chains=chains,
        replicates=replicates,
        control_variates=control_variates,
        level_fraction=1 / 4,
        step_size=1.0,
        samples=24,
        burn_in=8,
        burn_in_per_level=5,
        quantiles=(0.5,),
    )
    done = run(logistic_engine(), settings)
    found = done.estimates()
    alone = estimates([done.reduction().moments["0"]], done.readout.centre, done.readout.rounding)
    assert np.all(np.abs(LOGISTIC.mode - MEAN[:2]) > 10 * found.mcse[:2])
    assert_within(4, found.mean, MEAN, found.mcse)
    assert_within(4, found.sd, SD, found.sd_mcse)
    value, mcse, _ = np.stack([done.distribution().quantile(p) for p in PROBABILITIES], axis=1)
    assert_within(4, value, QUANTILES, mcse)
    if chains == 4:
        assert [term.name for term in done.plan.terms] == ["0", "tail"]
        errors = np.abs([(alone.mean - MEAN) / found.mcse, (alone.sd - SD) / found.sd_mcse])
        assert errors.max() > 8  # so it is the tail that corrects them


@pytest.mark.parametrize("gradients", ["exact", "approx"])
def test_signed_draws_are_unbiased_and_those_of_level_0_are_not(gradients):
    settings = settings_for(
        gradients,
        chains=16,
        replicates=256,
        level_fraction=1 / 4,
        step_size=1.0,
        samples=24,
        burn_in=8,
        burn_in_per_level=5,
        keep_draws=3,
        control_variates=True,
        quantiles=(0.5,),  # which shares the last test's compiled code
    )
    done = run(logistic_engine(), settings)
    weights, sums = np.zeros(256), {term.name: np.zeros((256, 2, 3)) for term in done.plan.terms}
    for result in done.results:
        draws, name = result.draws, done.plan.tasks[result.task].term.name
        powers = np.stack([draws.values - MEAN, (draws.values - MEAN) ** 2], axis=1)
        np.add.at(sums[name], draws.replicate, draws.weight[:, None, None] * powers)
        np.add.at(weights, draws.replicate, draws.weight)
    total, truth = sum(sums.values()), np.stack([0 * SD, SD**2])
    np.testing.assert_allclose(weights, 1)
    assert_within(4, total.mean(axis=0), truth, standard_error(total))
    assert np.max(np.abs(sums["0"].mean(axis=0) - truth) / standard_error(total)) > 8


@pytest.mark.parametrize(
    ("gradients", "changes"),
    [*((kind, {}) for kind in GRADIENTS), ("exact", {"thinning": 2, "level_decay": 8**0.5})],
)
def test_quantiles_are_right_at_a_step_that_makes_those_of_level_0_wrong(gradients, changes):
    lengths = {"chains": 256, "replicates": 32, "samples": 40, "burn_in": 8, "burn_in_per_level": 4}
    step_size = 1.6 if gradients == "exact" else 0.7  # the others' level 0 is the Laplace Gaussian
    settings = settings_for(
        gradients,
        step_size=step_size,
        level_fraction=1 / 4,
        control_variates=True,
        quantiles=(0.5,),
        **lengths,
    )
    done = run(logistic_engine(), settings.changed(**changes))
    whole, alone = (
        np.stack([done.distribution(terms).quantile(p) for p in PROBABILITIES], axis=1)
        for terms in (slice(None), slice(1))
    )
    assert_within(4, whole[0], QUANTILES, whole[1])
    assert np.nanmax(np.abs(alone[0] - QUANTILES) / whole[1]) > 8


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize(("gradients", "least"), [("exact", 6), ("svrg", 6), ("approx", 3.5)])
def test_the_variance_of_the_shares_falls_faster_than_the_copies_do(gradients, least, control_variates):
    settings = settings_for(
        gradients,
        samples=8,
        burn_in=8,
        burn_in_per_level=5,
        control_variates=control_variates,
        quantiles=(0.5,),
    )
    variances = []
    for level in (2, 4):
        batch = Batch(logistic_engine(), Schedule(settings, level, 2), SIZING, keys_for(1024, level))
        batch.run_to(batch.schedule.end)
        variances.append(np.diff(batch.shares(), axis=0)[0].var(axis=0).sum())
    assert np.sqrt(variances[0] / variances[1]) > least > settings.level_decay
