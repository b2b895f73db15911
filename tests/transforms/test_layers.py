"""A transport with arbitrary weights is a bijection with the determinant that it reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import random_transport
from ububu_dist.density.traced.placement import on_host
from ububu_dist.transforms.hierarchical.layers import Transport

TRANSPORT = random_transport(scalars=3, layers=[(4, True), (5, False), (4, True)])
POINTS = 2 * np.random.default_rng(1).standard_normal((6, 16))


def priors(x):
    """They depend on everything, a group's own value too, which no layer may come to see."""
    return jnp.roll(x, 1) + jnp.sin(x.sum()), 1 + jax.nn.sigmoid(x[::-1] + x)


@pytest.fixture(autouse=True)
def _in_float64():
    with on_host():
        yield


def test_the_log_determinant_is_that_of_the_jacobian():
    def both(w):
        jacobian = jax.jacfwd(lambda at: TRANSPORT.forward(at, priors)[0])(w)
        return TRANSPORT.forward(w, priors)[1], jnp.linalg.slogdet(jacobian)[1]

    reported, true = jax.jit(jax.vmap(both))(POINTS)
    assert np.ptp(true) > 1
    np.testing.assert_allclose(reported - true, -np.log(TRANSPORT.scalars.frame.diagonal()).sum(), atol=1e-9)


def test_the_inverse_undoes_it():
    def there_and_back(w):
        x, log_det = TRANSPORT.forward(w, priors)
        back, again = TRANSPORT.inverse(x, priors)
        return back, log_det - again

    back, gap = jax.jit(jax.vmap(there_and_back))(POINTS)
    np.testing.assert_allclose(back, POINTS, atol=1e-8)
    np.testing.assert_allclose(gap, 0, atol=1e-8)


def test_it_is_stored_as_plain_arrays():
    arrays = TRANSPORT.to_arrays()
    assert {array.dtype.kind for array in arrays.values()} == {"f", "i"}
    jax.tree.map(np.testing.assert_array_equal, Transport.from_arrays(arrays), TRANSPORT)
