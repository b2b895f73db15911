"""The ladder's own gradient is compared with the host's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from tests.support import SMALL_GPU, engine_for, keys_for, ladder_averages, readout_for, settings_for
from ububu_dist.base.compiling import Effort
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.ububu.worker.programs import Programs


def engine(device=None):
    model = ub.Model(lambda x: -jnp.sum(jnp.cosh(x)), np.zeros(2))
    return engine_for(
        model, Geometry("diagonal", np.zeros(2), Diagonal(np.ones(2))), readout_for(np.zeros(2)), device
    )


def averages(of):
    return ladder_averages(of, settings_for(samples=40), 0, 1, keys_for(4))


def miscompile(monkeypatch, even_unfused):
    """In one coordinate, at about one point in ten."""
    sound = Programs.gradient

    def gradient(self, operands, z):
        wrong = even_unfused or self.jit != Effort.UNFUSED.jit
        return sound(self, operands, z).at[1].add(wrong * (z[0] > 1.2))

    monkeypatch.setattr(Programs, "gradient", gradient)


@pytest.mark.parametrize("device", [None, SMALL_GPU], ids=["core", "gpu"])
def test_a_ladder_that_fusion_spoils_is_compiled_again_before_any_chain_moves(monkeypatch, device):
    expected = averages(sound := engine(device))
    miscompile(monkeypatch, even_unfused=False)
    np.testing.assert_allclose(averages(spoilt := engine(device)), expected, rtol=1e-9)
    assert [each.programs.jit == Effort.UNFUSED.jit for each in (sound, spoilt)] == [False, True]


def test_one_that_stays_wrong_is_refused(monkeypatch):
    miscompile(monkeypatch, even_unfused=True)
    with pytest.raises(ub.NumericalError, match="differs from the host's"):
        averages(engine())


def test_without_fusion_a_gaussian_process_has_its_gradient_at_every_point():
    """Each squared distance on the diagonal is rounding, whose sign decides the clip."""
    x, logs = np.random.default_rng(0).uniform(0, 100, 20), np.linspace(-1, 1, 64)

    def kernel(log_length, x):
        u = x * jnp.exp(-log_length)
        square = -2 * jnp.outer(u, u) + ((u**2)[:, None] + u**2)
        r = jnp.sqrt(5 * (jnp.where(square < 0, 0, square) + 1e-12))
        return jnp.sum((1 + r + r**2 / 3) * jnp.exp(-r))

    r = np.sqrt(5) * np.abs(x[:, None] - x) * np.exp(-logs)[:, None, None]
    with jax.enable_x64(True):
        found = Effort.UNFUSED.jit(jax.vmap(jax.grad(kernel), (0, None)))(logs, x)
    np.testing.assert_allclose(found, np.sum(r**2 * (1 + r) / 3 * np.exp(-r), axis=(1, 2)), rtol=1e-6)
