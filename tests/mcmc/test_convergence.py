import arviz
import numpy as np
import pytest
import xarray
from scipy.signal import lfilter

from ububu_dist.mcmc.convergence import effective_size, mixing


def test_the_effective_size_is_that_of_an_autoregression_and_sees_chains_that_disagree():
    draws = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((8, 5000, 2)), axis=1)
    draws[0, :, 1] += 10
    mixed, apart = effective_size(draws)
    assert mixed == pytest.approx(8 * 5000 * 0.2 / 1.8, rel=0.15)
    assert apart < 20


def test_r_hat_and_the_ess_are_arvizs():
    draws = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 1000, 6)), axis=1)
    draws[0, :, 1] += 1
    draws[0, :, 2] *= 3
    draws[..., 3], draws[..., 4], draws[..., 5] = np.exp(3 * draws[..., 3]), draws[..., 4] > 1, 7
    r_hat, ess = mixing(draws)
    theirs = xarray.Dataset({"x": (("chain", "draw", "output"), draws[..., :4])})
    sizes = [arviz.ess(theirs, method=method)["x"] for method in ("bulk", "mean", "sd")]
    sizes.append(arviz.ess(theirs, method="tail", prob=(0.05, 0.95))["x"])
    np.testing.assert_allclose(r_hat[:4], arviz.rhat(theirs)["x"], atol=1e-3)
    np.testing.assert_allclose(ess[:4], np.min(sizes, axis=0), rtol=0.1)
    assert ess[4] == pytest.approx(effective_size(draws[..., 4:5])[0])
    assert np.isnan([r_hat[5], ess[5]]).all()
