import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, polygamma

from tests.support import assert_within, standard_error
from ububu_dist.mcmc import hmc
from ububu_dist.mcmc.adaptation import adapt, tune
from ububu_dist.mcmc.hmc import Point, Tuning, at_rest, in_numpy, run_block, run_hmc, transition
from ububu_dist.ububu.kernels.ladder import JAX

SHAPE, CHAINS = 2.0, 2000


def log_gamma(z, wall=-np.inf):
    numpy = z.__array_namespace__()
    return numpy.where(z[:, 0] > wall, (numpy.exp(z) - SHAPE * z).sum(axis=1), np.inf), numpy.exp(z) - SHAPE


def run(kernel, tuning, transitions, chains=CHAINS, every=1):
    start = at_rest(log_gamma, np.full((chains, 1), 2.0))
    return run_hmc(kernel, start, tuning, transitions, np.random.default_rng(0), every)


@pytest.mark.parametrize("persistence", [0.0, 0.7])
@pytest.mark.parametrize("wall", [-np.inf, -1.0])
def test_the_target_is_invariant_though_many_trajectories_diverge_or_meet_a_wall(persistence, wall):
    exact = np.log(np.random.default_rng(1).gamma(SHAPE, size=100 * CHAINS))
    draws = run(in_numpy(lambda z: log_gamma(z, wall)), Tuning(2.5, (1, 4), persistence), 300)
    assert draws.outcomes.diverged.sum() > CHAINS
    assert (draws.outcomes.lost & ~draws.outcomes.diverged).mean() > 0.1 or wall == -np.inf
    assert stats.ks_2samp(draws.z[:, -1, 0], exact[exact > wall]).pvalue > 1e-3


def test_compiled_chains_take_the_same_steps_as_numpys():
    tuning = Tuning(2.0, (1, 4), 0.5)
    expected = run(in_numpy(log_gamma), tuning, 30, chains=6)
    with jax.enable_x64(True):
        compiled = jax.jit(lambda *given: run_block(log_gamma, *given, JAX))
        found = run(lambda *given: jax.tree.map(np.asarray, compiled(*given)), tuning, 30, chains=6)
        assert jnp.zeros(1).dtype == np.float64
    assert expected.outcomes.diverged.any()
    np.testing.assert_allclose(found.z, expected.z, atol=1e-8)
    np.testing.assert_array_equal(found.outcomes.diverged, expected.outcomes.diverged)


def test_chains_depend_on_neither_the_length_of_a_block_nor_the_thinning(monkeypatch):
    whole = run(in_numpy(log_gamma), Tuning(0.5, (1, 4)), 30, chains=3)
    monkeypatch.setattr(hmc, "_BLOCK", 7)
    thinned = run(in_numpy(log_gamma), Tuning(0.5, (1, 4)), 30, chains=3, every=4)
    np.testing.assert_array_equal(thinned.z, whole.z[:, 1::4])


@pytest.mark.parametrize("aim", [0.7, 0.9])
def test_tuning_reaches_its_acceptance_from_a_step_a_hundred_times_too_long(aim):
    def evaluate(z):
        return 1e4 * (z**2).sum(axis=1) / 2, 1e4 * z

    random = np.random.default_rng(0)
    z = random.standard_normal((8, 50)) / 100
    tuning, _ = tune(evaluate, z, (1.0, 1.0), random, aim)
    draws = run_hmc(in_numpy(evaluate), at_rest(evaluate, z), tuning._replace(steps=(1, 10)), 200, random)
    assert draws.outcomes.acceptance.mean() == pytest.approx(aim, abs=0.06)


def test_at_a_wall_tuning_shortens_the_trajectories_and_not_the_step():
    def evaluate(z):
        return np.where((z > 0).all(axis=1), (z**2).sum(axis=1) / 2, np.inf), z

    tuning, _ = tune(evaluate, np.ones((8, 2)), (1.0, 1.0), np.random.default_rng(0), 0.9)
    assert tuning.steps[1] < 10


def test_chains_have_no_step_size_bias_even_against_a_wall():
    def evaluate(z):
        """A log-gamma, and a normal that is cut at zero."""
        potential = np.exp(z[:, 0]) - 2 * z[:, 0] + np.where(z[:, 1] > 0, z[:, 1] ** 2 / 2, np.nan)
        return potential, np.column_stack([np.exp(z[:, 0]) - 2, z[:, 1]])

    segment = adapt(
        evaluate, np.ones((512, 2)), np.ones(512), 2.0, 1000, np.random.default_rng(0), shared=True
    )
    expected = [[digamma(2), np.sqrt(2 / np.pi)], [polygamma(1, 2) + digamma(2) ** 2, 1]]
    for power, moments in enumerate(expected, 1):
        by_chain = (segment.late().z ** power).mean(axis=1)
        assert_within(4, by_chain.mean(axis=0), moments, standard_error(by_chain))


def test_a_transition_that_evaluates_its_own_start_ends_as_one_that_is_given_it():
    def evaluate(z):
        return np.where(z[:, 0] < 2.5, (z**4).sum(axis=1) / 4, np.inf), z**3

    random = np.random.default_rng(0)
    z, velocity = random.uniform(-2, 2, (2, 200, 3))
    sizes, coins = random.uniform(0, 1.2, 200), random.random(200)
    given, own = (
        transition(evaluate, Point(z, velocity, *at_start), sizes, 5, coins, evaluated=evaluated)
        for at_start, evaluated in ((evaluate(z), True), ((np.zeros(200), 0 * z), False))
    )
    assert 0 < given[1].diverged.sum() < given[1].lost.sum() < 200
    np.testing.assert_equal(own, given)
