import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import digamma, polygamma

from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.mcmc.hmc import Chains, Dynamics, Point, run_rhmc, trajectory
from ububu_dist.ububu.kernels.noise import Moment

SHAPE = 2.0
CHAINS = 2000


def log_gamma(z):
    return jnp.sum(jnp.exp(z) - SHAPE * z), jnp.exp(z) - SHAPE


def run(step_size, mean_length, *spans, chains=slice(None)):
    """From exact draws of the logarithm of a gamma variable, which is skewed."""
    random = np.random.default_rng(0)
    position = jnp.log(random.gamma(SHAPE, size=(CHAINS, 1)))[chains]
    point = Point(
        position, jnp.asarray(random.normal(size=(CHAINS, 1)))[chains], *jax.vmap(log_gamma)(position)
    )
    keys = jnp.asarray(chain_keys(0, Stream.RHMC, 0, 0, np.arange(CHAINS)))[chains]
    dynamics, state = Dynamics(log_gamma, lambda z: z, step_size, mean_length), Chains(point, point)
    for span in spans:
        state, sums = run_rhmc(dynamics, keys, state, *np.array(span, np.uint32))
    return state, sums


def test_a_step_long_enough_to_diverge_leaves_the_target_invariant():
    _, sums = run(1.1, 3.0, (0, 600))
    assert 0.3 < sums.acceptance.sum() / sums.transitions.sum() < 0.85
    truths = (digamma(SHAPE), digamma(SHAPE) ** 2 + polygamma(1, SHAPE))
    for total, truth in zip((sums.first, sums.second), truths, strict=True):
        averages = np.asarray(total[:, 0] / sums.transitions)
        assert abs(averages.mean() - truth) < 4 * averages.std() / CHAINS**0.5


def test_each_chain_has_its_own_geometric_lengths():
    counts = np.asarray(run(0.3, 4.0, (0, 400))[1].transitions)
    variance = 400 * 0.25 * 0.75
    assert abs(counts.mean() - 100) < 4 * (variance / CHAINS) ** 0.5
    assert abs(counts.var() / variance - 1) < 4 * (2 / CHAINS) ** 0.5


def test_a_chain_depends_on_neither_its_batch_nor_the_chunks():
    whole, _ = run(0.3, 4.0, (0, 30))
    apart, _ = run(0.3, 4.0, (0, 13), (13, 30), chains=slice(5, 7))
    np.testing.assert_allclose(apart.current.position, whole.current.position[5:7], atol=1e-4)


def test_whole_trajectories_leave_a_target_with_a_wall_invariant_though_many_diverge():
    def evaluate(z):
        potential, gradient = jax.vmap(log_gamma)(z)
        return jnp.where(z[:, 0] > -1, potential, jnp.inf), gradient

    random = np.random.default_rng(0)
    exact = np.log(random.gamma(SHAPE, size=100 * CHAINS))
    exact = exact[exact > -1]
    keys = jnp.asarray(chain_keys(0, Stream.RHMC, 0, 0, np.arange(CHAINS)))
    step = jax.jit(lambda at, *state: trajectory(evaluate, keys, Moment(at, jnp.uint32(0)), state, 2.5, 3))
    position, diverged = np.full((CHAINS, 1), 2.0), 0
    for number in range(200):
        position, now = step(np.uint32(number), position, random.standard_normal((CHAINS, 1)))
        diverged += now.sum()
    assert diverged > CHAINS
    assert stats.ks_2samp(position[:, 0], exact).pvalue > 1e-3
