"""Masked latent entries that the density never reads are not parameters."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ububu_dist as ub
from tests.quadrature import assert_right
from ububu_dist.base.layout import flat_names
from ububu_dist.density.traced.target import Target

Y = np.array([0.3, np.nan, 1.4, 0.9, np.nan, 1.1])


def missing(y, likelihood, plates=(6,)):
    mean = numpyro.sample("mean", dist.Normal(0, 2))
    with numpyro.plate_stack("rows", plates):
        seen = ~jnp.isnan(y).reshape(*plates, -1).any(axis=-1)
        numpyro.sample("y", likelihood(mean), obs=y, obs_mask=seen)


def test_imputed_values_are_reported_under_their_own_rows():
    result = ub.estimate(ub.from_numpyro(missing, Y, dist.Normal), inline=True, chains=4)
    variance = 1 / (4 + 1 / 4)
    mean = variance * np.nansum(Y)
    assert_right(result, {"mean": (mean, variance**0.5), "y_unobserved": (mean, (1 + variance) ** 0.5)})
    assert result.names[-2:] == ["y_unobserved[1]", "y_unobserved[4]"]
    np.testing.assert_allclose(result.mean["y"], np.where(np.isnan(Y), mean, Y))


@pytest.mark.parametrize(
    ("arguments", "places"),
    [
        ((Y.reshape(2, 3), dist.LogNormal, (2, 3)), ["0,1", "1,1"]),
        (
            (Y.reshape(3, 2), lambda m: dist.MultivariateNormal(m, jnp.eye(2)), (3,)),
            ["0,0", "0,1", "2,0", "2,1"],
        ),
        ((np.ones(6), dist.Normal), []),
    ],
)
def test_tables_vectors_and_complete_data(arguments, places):
    target = Target(ub.from_numpyro(missing, *arguments))
    assert flat_names(target.parameters) == ["mean", *(f"y_unobserved[{place}]" for place in places)]


def test_padding_is_dropped_and_a_masked_prior_that_the_model_uses_is_kept():
    def model(y):
        used = numpyro.sample("used", dist.Normal().expand([2]).mask(False))
        numpyro.sample("z", dist.Normal(used), obs=jnp.zeros(2))
        with numpyro.plate("rows", 3), numpyro.handlers.mask(mask=jnp.arange(3) < 2):
            numpyro.sample("y", dist.Normal(numpyro.sample("padded", dist.LogNormal())), obs=y)

    target = Target(ub.from_numpyro(model, np.ones(3)))
    assert flat_names(target.parameters) == ["padded[0]", "padded[1]", "used[0]", "used[1]"]
