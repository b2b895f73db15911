"""The whole estimator, against posteriors whose moments are known."""

import numpy as np
import pytest

from tests.support import (
    GAUSSIAN_SIZING,
    GRADIENTS,
    LOGISTIC,
    PRECISIONS,
    assert_within,
    gaussian_engine,
    logistic_engine,
    run,
    settings_for,
    standard_error,
)
from ububu_dist.multilevel.reducer import estimates

MEAN, SD = LOGISTIC.quadrature()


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
    )
    done = run(logistic_engine(), settings)
    found = done.estimates()
    alone = estimates([done.reduction().moments["0"]], done.readout.centre, done.readout.rounding)
    assert np.all(np.abs(LOGISTIC.mode - MEAN[:2]) > 10 * found.mcse[:2])
    assert_within(4, found.mean, MEAN, found.mcse)
    assert_within(4, found.sd, SD, found.sd_mcse)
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
