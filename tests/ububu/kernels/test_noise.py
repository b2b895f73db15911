import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from tests.support import keys_for
from tests.ububu.kernels.paper import box_muller, random_words
from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.base.threefry import threefry
from ububu_dist.ububu.kernels import noise
from ububu_dist.ububu.kernels.noise import Moment, Use, minibatch_rows, normal_pairs, start_normals


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_random123s_known_answers(xp, key, counter, answer):
    key, counter = (xp.asarray(np.array(pair, np.uint32)[:, None]) for pair in (key, counter))
    assert tuple(int(word[0]) for word in threefry(key, counter)) == answer


def test_threefry_equals_jaxs_own():
    key, counters = np.split(np.random.default_rng(1).integers(2**32, size=(2, 501), dtype=np.uint32), [1], 1)
    np.testing.assert_array_equal(threefry(key, counters), threefry_2x32(key[:, 0], counters))


def test_every_part_of_a_chains_address_changes_its_key():
    keys = [
        chain_keys(seed, stream, np.arange(20)[:, None], term, np.arange(20)).reshape(-1, 2)
        for seed in (0, 1, 2**32, 2**63 - 1)
        for stream in Stream
        for term in (0, 1, 0xFFFF)
    ]
    assert len(np.unique(np.concatenate(keys), axis=0)) == 400 * 4 * 3 * len(Stream.__members__)


compiled_pairs = jax.jit(normal_pairs, static_argnums=(2, 3))


def normals(keys, unit, phase, dimension, dtype="float64", draw=compiled_pairs):
    with jax.enable_x64(dtype == "float64"):
        pairs = np.asarray(draw(keys, Moment(np.uint32(unit), np.uint32(phase)), dimension, np.dtype(dtype)))
    assert pairs.real.dtype == dtype
    return np.stack([pairs.real, pairs.imag]).astype(np.float64)


def assert_box_muller(found, radial, angular, dtype):
    expected = np.stack(box_muller(radial, angular))
    radius = np.hypot(*expected)
    # Rounding the uniform moves radius² by a unit in the last place, which a small radius magnifies.
    assert np.all(np.abs(found - expected) < 8 * np.finfo(dtype).eps * (radius + 1 / radius))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_normals_are_box_mullers_to_rounding(dtype):
    keys = keys_for(400)
    assert_box_muller(normals(keys, 3, 5, 500, dtype), *random_words(keys, Use.FLOW, 3, 5, range(500)), dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_extreme_words_give_finite_normals_out_to_the_stated_tail(dtype, monkeypatch):
    edges = np.array([0, 1, 2**30, 2**31 - 1, 2**31, 3 * 2**30, 2**32 - 129, 2**32 - 1], np.uint32)
    radial, angular = np.meshgrid(edges, edges)
    monkeypatch.setattr(noise, "words", lambda *_: (jnp.asarray(radial), jnp.asarray(angular)))
    found = normals(None, 0, 0, 8, dtype, draw=normal_pairs)
    assert_box_muller(found, radial, angular, dtype)
    assert np.abs(found).max() == pytest.approx(6.76, abs=0.005)


@pytest.mark.parametrize("source", ["float32", "float64", "start"])
def test_normals_are_standard_normal(source):
    keys = keys_for(400)
    pairs = start_normals(keys, 500) if source == "start" else normals(keys, 0, 0, 500, source)
    for sample in np.reshape(pairs, (2, -1)):
        assert stats.kstest(sample, "norm").pvalue > 1e-4
        for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
            assert abs(np.mean(sample**power) - mean) < 4 * np.sqrt(variance / sample.size)


def test_normals_are_independent_across_time_chains_coordinates_and_uses():
    keys = keys_for(400)
    here = normals(keys, 0, 0, 500)
    others = [normals(keys, *moment, 500) for moment in [(0, 1), (0, 4), (1, 0), (1, 1)]]
    others += [np.roll(here, 1, axis=1), np.roll(here, 1, axis=2), np.stack(start_normals(keys, 500))]
    series = np.concatenate([here, *others]).reshape(16, -1)
    correlations = np.corrcoef(np.concatenate([series, series**2]))
    different_series = np.tile(np.eye(16), (2, 2)) == 0
    assert np.abs(correlations[different_series]).max() < 4.5 / np.sqrt(series.shape[1])


@jax.jit
def minibatches(keys, phase, depth):
    step = Moment(np.uint32(2), jnp.uint32(phase))
    return jax.vmap(lambda key: minibatch_rows(key, step, jnp.uint32(depth), 12, 7, deepest=5))(keys)


@pytest.mark.parametrize("depth", [0, 3])
def test_minibatches_are_uniform_and_with_replacement(depth):
    rows = np.asarray(minibatches(keys_for(4000), 1, depth))
    assert (
        stats.chisquare(np.bincount((7 * rows[:, ::2] + rows[:, 1::2]).ravel(), minlength=49)).pvalue > 1e-4
    )


def test_a_coarse_step_takes_the_minibatch_of_a_fine_step_by_fair_coins():
    keys = keys_for(4000)

    def sources(depth, finer):
        count = 2 ** (depth - finer)
        options = np.array([minibatches(keys, count + step, finer) for step in range(count)])
        return (options == np.asarray(minibatches(keys, 1, depth))).all(axis=2)

    for depth, finer in [(1, 0), (3, 2), (3, 0)]:
        matches = sources(depth, finer)
        assert np.all(matches.sum(axis=0) == 1)
        assert stats.chisquare(matches.sum(axis=1)).pvalue > 1e-4
