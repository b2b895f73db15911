import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import ububu_dist as ub
from ububu_dist.density.fingerprint import fingerprint
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError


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


def test_an_unbounded_discrete_site_is_refused_by_name():
    def model():
        numpyro.sample("x", dist.Normal(numpyro.sample("count", dist.Poisson(0.5))))

    unobserved = ub.from_numpyro(model)  # it could still serve for predictions
    with pytest.raises(InputError, match='"count" is discrete'):
        ub.estimate(unobserved, inline=True)
    with pytest.raises(InputError, match='Every parameter is discrete: "count"'):
        ub.from_numpyro(numpyro.handlers.condition(model, {"x": 1.0}))


@pytest.mark.parametrize("select", [lambda y, rows: y[rows], lambda y, _: numpyro.subsample(y, 0)])
def test_a_subsampling_plate_reads_all_its_rows(select):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 10, subsample_size=3) as rows:
            numpyro.sample("y", dist.Normal(mu), obs=select(y, rows))

    target = Target(ub.from_numpyro(model, np.arange(10.0)))
    np.testing.assert_allclose(target.evaluate(np.array([2.0]))[1], 11 * 2 - 45)


def test_a_model_that_is_given_only_a_minibatch_is_told_to_pass_all_the_rows():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 10, subsample_size=3):
            numpyro.sample("y", dist.Normal(mu), obs=y)

    with pytest.raises(InputError, match=r'"rows" has all its 10 rows.*Pass all the rows'):
        ub.from_numpyro(model, np.zeros(3))


def test_a_numpyro_model_can_be_sent_to_workers():
    def model(y):
        numpyro.sample("y", dist.Normal(0, numpyro.sample("sigma", dist.HalfNormal())), obs=y)

    target = Target(ub.from_numpyro(model, np.array([0.5, -2.0])))
    copy = pickle.loads(pickle.dumps(target))
    assert fingerprint(copy).items() <= fingerprint(target).items()


FRAME = pd.DataFrame({"x": [0.0, 1.0, 3.0], "y": [0.5, 1.0, 2.0]})


def by_attribute(frame):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * frame.x.values), obs=frame.y.values)


def by_pandas_sd(x, y):
    scaled = (x / x.std()).to_numpy() * np.std([0, 1, 3], ddof=1)
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * scaled), obs=y.to_numpy())


def as_arrays(x, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * x), obs=y)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [(by_attribute, [FRAME]), (by_pandas_sd, [FRAME.x, FRAME.y]), (as_arrays, [FRAME.x, FRAME.y])],
)
def test_pandas_arguments_mean_what_they_do_in_numpyro(model, arguments):
    target = pickle.loads(pickle.dumps(Target(ub.from_numpyro(model, *arguments))))
    assert target.evaluate(np.ones(1))[1] == pytest.approx(1 + FRAME.x @ (FRAME.x - FRAME.y))


def test_a_group_code_past_the_end_is_refused():
    def model(group, y):
        effect = numpyro.sample("effect", dist.Normal().expand([3]))
        numpyro.sample("y", dist.Normal(effect[group]), obs=y)

    group, y = np.arange(300) % 3, np.random.default_rng(0).normal(size=300)
    Target(ub.from_numpyro(model, group, y))
    group[0] = 3
    with pytest.raises(InputError, match="index 3 is out of bounds"):
        ub.estimate(ub.from_numpyro(model, group, y), inline=True)


def test_a_column_for_a_vector_is_pointed_out():
    with pytest.warns(UserWarning, match="flatten it"):
        ub.from_numpyro(as_arrays, np.arange(3.0), np.ones((3, 1)))


@pytest.mark.filterwarnings("error:No site is observed")
def test_forgotten_data_is_pointed_out_when_the_model_is_fitted(capsys):
    model = ub.from_numpyro(as_arrays, np.arange(3.0), None)
    assert not capsys.readouterr().err
    ub.sample(model, 20, inline=True)
    assert "No site is observed" in capsys.readouterr().err


@pytest.mark.parametrize(
    "narrow",
    [
        lambda: dist.Normal(1.5, 1e-3),
        lambda: dist.LogNormal(1.5, 1e-3),
        lambda: dist.Gamma(1e6, 3e5),
        lambda: dist.InverseGamma(1e6, 3e5),
        lambda: dist.Beta(1e6, 3e6),
        lambda: dist.TruncatedNormal(3.0, 1e-3, low=1.0),
        lambda: dist.MultivariateNormal(np.array([1.0, 2.0]), 1e-6 * np.diag([1.0, 4.0])),
    ],
)
def test_a_narrow_priors_location_and_scale_are_its_own_on_the_unconstrained_scale(narrow):
    def model():
        numpyro.sample("u", narrow().expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(), obs=0.0)

    target = Target(ub.from_numpyro(model))
    location, scale = target.prior_rows(target.start[None])[:, 0]
    np.testing.assert_allclose(target.evaluate(location)[1] * scale, 0, atol=1e-2)
    np.testing.assert_allclose(target.evaluate(location + scale)[1] * scale, 1, atol=1e-2)
