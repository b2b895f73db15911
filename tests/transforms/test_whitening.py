import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from ububu_dist.transforms.linear.banded import BlockTridiagonal
from ububu_dist.transforms.linear.basic import Dense, LowRank
from ububu_dist.transforms.linear.halving import Halving
from ububu_dist.transforms.linear.triangular import in_panels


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


@pytest.mark.parametrize("dimension", [256, 650, 1101])
def test_panels_multiply_by_the_triangular_matrix_in_fewer_operations(dimension):
    matrix = np.triu(np.random.default_rng(2).standard_normal((dimension, dimension)))
    panels, basis = in_panels(Dense(matrix)), np.eye(dimension)
    assert max(sum(panel.size for panel in product) for product in panels) <= 0.75 * matrix.size
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jax.vmap(panels.apply)(basis), matrix.T)
        np.testing.assert_array_equal(jax.vmap(panels.transpose)(basis), matrix)


@pytest.mark.parametrize("entry", [(299, 0), (144, 143)])
def test_a_matrix_with_an_entry_that_panels_would_drop_stays_whole(entry):
    matrix = np.eye(300)
    matrix[entry] = 1e-9
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jax.vmap(in_panels(Dense(matrix)).transpose)(np.eye(300)), matrix)


@pytest.mark.parametrize("times", [1, 2, 7, 16])
def test_halving_is_the_same_map_as_the_scan_through_time(times):
    random = np.random.default_rng(times)
    roots = random.standard_normal((times, 3, 3))
    banded = BlockTridiagonal.factorise(roots @ roots.mT + 3 * np.eye(3), -random.random((times - 1, 3)))
    vector = random.standard_normal(3 * times)
    with jax.enable_x64(True):
        halving = Halving.of(banded)
        for method in ("apply", "transpose"):
            found, expected = (jax.jit(getattr(each, method))(vector) for each in (halving, banded))
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dimension", "rank"), [(5, 0), (5, 2), (90, 3)])
def test_a_low_rank_whitening_is_its_matrix_in_every_form(dimension, rank):
    random = np.random.default_rng(3)
    basis, stretch = np.linalg.qr(random.standard_normal((dimension, rank)))[0], random.lognormal(size=rank)
    whitening, unit = LowRank(random.lognormal(size=dimension), basis, stretch), np.eye(dimension)
    matrix = whitening.scale[:, None] * (unit + basis @ np.diag(stretch - 1) @ basis.T)
    for form in (whitening, whitening.compact()):
        np.testing.assert_allclose(form.apply(unit), matrix.T, atol=1e-12)
        np.testing.assert_allclose(form.transpose(unit), matrix, atol=1e-12)
        np.testing.assert_allclose(form.variances(), (matrix @ matrix.T).diagonal())
    np.testing.assert_allclose(whitening.dual.apply(unit), np.linalg.inv(matrix), atol=1e-12)
