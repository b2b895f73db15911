import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ububu_dist as ub
from ububu_dist.errors import InputError
from ububu_dist.models.target import Target


def test_constrained_and_deterministic_sites_match_their_conjugate_posteriors():
    def model(counts, choices):
        with numpyro.plate("groups", 2):
            rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
            numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        share = numpyro.sample("share", dist.Dirichlet(jnp.full(3, 2.0)))
        numpyro.sample("choices", dist.Categorical(share), obs=choices)
        numpyro.deterministic("total", rate.sum())

    result = ub.estimate(
        ub.from_numpyro(model, np.array([2, 9]), choices=np.array([0, 0, 0, 1])), inline=True, chains=16
    )
    share = np.array([5, 3, 2]) / 10
    truths = {
        "rate": (np.array([5, 12]) / 2, np.sqrt([5, 12]) / 2),
        "share": (share, np.sqrt(share * (1 - share) / 11)),
        "total": (8.5, np.sqrt(17) / 2),
    }
    assert set(result.mean) == set(truths)
    for name, (mean, sd) in truths.items():
        assert np.all(np.abs(result.mean[name] - mean) < 4 * result.mcse[name])
        assert np.all(np.abs(result.sd[name] - sd) < 4 * result.sd_mcse[name])


def test_a_model_may_look_at_the_values_of_its_arguments():
    def model(group):
        numpyro.sample("effect", dist.Normal().expand([len(np.unique(group))]))

    assert Target(ub.from_numpyro(model, np.array([0, 2, 2, 1]))).dimension == 3


def test_a_discrete_latent_site_is_refused_by_name():
    def model():
        numpyro.sample("x", dist.Normal(numpyro.sample("switch", dist.Bernoulli(0.5))))

    with pytest.raises(InputError, match='"switch" is discrete'):
        ub.from_numpyro(model)


def test_a_subsampling_plate_is_refused():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 10, subsample_size=3) as rows:
            numpyro.sample("y", dist.Normal(mu), obs=jnp.asarray(y)[rows])

    with pytest.raises(InputError, match='"rows" subsamples'):
        ub.from_numpyro(model, np.zeros(10))


def test_a_numpyro_model_can_be_sent_to_workers():
    def model(y):
        numpyro.sample("y", dist.Normal(0, numpyro.sample("sigma", dist.HalfNormal())), obs=y)

    target = Target(ub.from_numpyro(model, np.array([0.5, -2.0])))
    copy = pickle.loads(pickle.dumps(target))
    assert copy.fingerprint() == target.fingerprint()
