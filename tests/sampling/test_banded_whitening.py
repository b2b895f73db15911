import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from ububu_dist.whitening.banded import BlockTridiagonal


@pytest.mark.parametrize(("times", "series"), [(1, 3), (4, 1), (5, 3)])
def test_block_tridiagonal_equals_a_dense_cholesky(times, series):
    random = np.random.default_rng(1)
    roots = random.standard_normal((times, series, series))
    blocks = roots @ roots.mT + 2.5 * np.eye(series)
    links = random.uniform(-1.2, 1.2, (times - 1, series))
    hessian = block_diag(*blocks) + np.diag(links.ravel(), series) + np.diag(links.ravel(), -series)
    by_series = np.arange(times * series).reshape(times, series).T.ravel()
    matrix = np.linalg.inv(np.linalg.cholesky(hessian)).T[by_series]

    whitening, basis = BlockTridiagonal.factorise(blocks, links), np.eye(times * series)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.vmap(whitening.apply)(basis), matrix.T, atol=1e-13)
        np.testing.assert_allclose(jax.vmap(whitening.transpose)(basis), matrix, atol=1e-13)
    np.testing.assert_allclose(whitening.variances(), np.linalg.inv(hessian).diagonal()[by_series])
