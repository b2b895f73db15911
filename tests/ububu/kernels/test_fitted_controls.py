"""The fitted control variates keep their means on any density, so that no fit can bias a run."""

import jax
import numpy as np
import pytest

from ububu_dist.transforms.linear.basic import Dense
from ububu_dist.ububu.controls.cubic import CubicControls
from ububu_dist.ububu.controls.polynomial import PolynomialControls
from ububu_dist.ububu.controls.quadratic import QuadraticControls
from ububu_dist.ububu.kernels.observation import Fitted, Observer


@pytest.fixture(scope="module")
def skewed():
    """Quadrature nodes, the gradient at each, and their weights."""
    nodes = np.linspace(-12, 12, 161)
    z = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    growth = np.exp(0.3 * z[:, 0] + 0.2 * z[:, 1])
    return z, z + np.outer(growth, [0.3, 0.2]), np.exp(-(z**2).sum(axis=1) / 2 - growth)


def test_polynomials_leave_the_means_of_kept_and_replaced_control_variates_alone(skewed):
    z, gradient, weights = skewed
    coefficients = np.random.default_rng(0).standard_normal((14, 4))
    polynomials = PolynomialControls.spanning(2, 4)._replace(
        coefficients=coefficients, replaced=np.array([0, 4.0])
    )
    with jax.enable_x64(True):
        found = np.array(jax.vmap(polynomials.improve)(z, gradient, 2 * gradient, 4 * z * gradient))
    np.testing.assert_allclose(np.average(found, axis=1, weights=weights), [[0, 0], [4, 4]], atol=1e-9)
    assert np.abs(found[0] - 2 * gradient).mean() > 1


@pytest.mark.parametrize(("dimension", "degree", "count"), [(1, 4, 4), (3, 4, 34), (7, 3, 119)])
def test_the_terms_are_as_many_as_the_polynomials_and_independent(dimension, degree, count):
    z = np.random.default_rng(0).standard_normal((1000, dimension))
    terms = PolynomialControls.spanning(dimension, degree).terms(z, z)
    assert terms.shape[1] == np.linalg.matrix_rank(terms) == count


def test_quadratic_control_variates_keep_their_means_under_a_dense_whitening(skewed):
    z, gradient, weights = skewed
    whitening = Dense(np.array([[1.0, 0.7], [-0.2, 0.5]]))
    slopes, squared = np.array([[[0.3, -1.0]], [[2.0, 0.5]]])
    quadratic = QuadraticControls(np.array([1]), slopes, squared, whitening.variances(), np.array([3.0]))

    def controls(offset, pull):
        return quadratic.improve(offset, pull, whitening.transpose, *jax.numpy.full((2, 2), 7.0))

    with jax.enable_x64(True):
        found = np.array(jax.vmap(controls)(whitening.apply(z), whitening.apply(gradient)))
    np.testing.assert_allclose(np.average(found, axis=1, weights=weights), [[7, 0], [7, 3]], atol=1e-9)


def test_cubic_control_variates_keep_their_means_for_any_symmetric_tensor(skewed):
    z, gradient, weights = skewed
    vectors, factor = np.random.default_rng(0).standard_normal((3, 2)), np.array([[1.0, 0.7], [-0.2, 0.5]])
    tensor = np.einsum("ni,nj,nk->ijk", vectors, vectors, vectors)
    cubic = CubicControls(np.einsum("ijj->i", tensor), np.einsum("ijk,oi,oj->ok", tensor, factor, factor))

    def bend(*offsets):
        return jax.numpy.einsum("ijk,j,k->i", tensor, *(np.linalg.inv(factor) @ each for each in offsets))

    observer = Observer(np.zeros(2), Dense(factor), True, None, None, None, bend, Fitted(skews=cubic))
    with jax.enable_x64(True):
        ((_, *found),) = jax.vmap(observer.observe)(z, gradient).observation
    found = np.array(found)
    means = np.average(found, axis=1, weights=weights)
    np.testing.assert_allclose(means, [[0, 0], (factor**2).sum(axis=1)], atol=1e-9)
    assert np.abs(found[0] - gradient @ factor.T).mean() > 1
