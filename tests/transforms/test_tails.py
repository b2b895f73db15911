import jax.numpy as jnp
import numpy as np

import ububu_dist as ub
from ububu_dist.density.traced.target import Target
from ububu_dist.transforms.elementwise import ElementwiseView
from ububu_dist.transforms.pullback import Transported
from ububu_dist.transforms.tails import Tails


def test_shortened_tails_have_the_same_density_in_numpy_as_by_jaxs_differentiation():
    target = Target(ub.Model(lambda x: -2 * jnp.log1p(x @ x + x[0] * x[1]), np.zeros(4)))
    tails = Tails(
        np.arange(4.0), np.array([1, 2, 3, 0.5]), np.array([0.5, 0, 0, 0.5]), np.array([0, 0, 0.5, 0.5])
    )
    ours, traced = ElementwiseView(target, tails), Transported(target, tails)
    w = np.random.default_rng(0).standard_normal((5, 4))
    for found, expected in zip(ours.evaluate_rows(w), traced.evaluate_rows(w), strict=True):
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(ours.locate(w), traced.locate(w))
