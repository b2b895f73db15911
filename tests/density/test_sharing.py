"""Models that differ only in their data share code, and keep their own densities."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ububu_dist as ub
from ububu_dist.density.sharing import SharedCode
from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import Estimator


def rows(count):
    random = np.random.default_rng(count)
    x, group = random.normal(size=(count, 3)), np.arange(count) % 4
    return {
        "x": x,
        "group": group,
        "y": x[:, 0] + random.normal(size=count),
        "counts": random.poisson(3, count),
        "seen": random.random(count) < 0.8,
    }


def coefficients():
    return numpyro.sample("b", dist.Normal(0, 1).expand([3]))


def normal(x, y, **_):
    sigma = numpyro.sample("sigma", dist.HalfNormal(y.std()))
    mu = numpyro.deterministic("mu", (x - x.mean(axis=0)) / x.std(axis=0) @ coefficients())
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(mu, sigma), obs=y)


def grouped_counts(x, group, counts, **_):
    effect = numpyro.sample("effect", dist.Normal(0, numpyro.sample("tau", dist.HalfNormal(1))).expand([4]))
    numpyro.sample("y", dist.NegativeBinomial2(jnp.exp(x @ coefficients() + effect[group]), 5.0), obs=counts)


def masked_logistic(x, y, seen, **_):
    logits = x @ coefficients()
    with numpyro.handlers.mask(mask=seen):
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=(y > 0).astype(int))


def categorical(x, group, **_):
    weights = numpyro.sample("w", dist.Normal(0, 1).expand([3, 4]))
    numpyro.sample("y", dist.Categorical(logits=x @ weights), obs=group)


def centred_predictor(x, y, **_):
    mu = x @ coefficients()
    numpyro.deterministic("largest", mu.max())
    numpyro.sample("y", dist.StudentT(4, mu - mu.mean()), obs=y)


def lagged(y, **_):
    b = coefficients()
    numpyro.sample(
        "y", dist.Normal(b[0] * y[1:-1] + b[1] * y[:-2] + b[2] * jnp.arange(len(y) - 2)), obs=y[2:]
    )


def mixture(y, **_):
    parts = dist.Normal(coefficients(), 1)
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(jnp.ones(3) / 3), parts), obs=y)


def multivariate(x, **_):
    factor = numpyro.sample("factor", dist.LKJCholesky(3))
    numpyro.sample("y", dist.MultivariateNormal(coefficients(), scale_tril=factor), obs=x)


def smoothed(y, **_):
    b = jax.nn.sigmoid(coefficients())
    level = jax.lax.scan(lambda level, new: (level + b[0] * (new - level), level), b[1], y)[1]
    numpyro.sample("y", dist.Normal(level, b[2]), obs=y)


def of_numpyro(model):
    return lambda data: ub.from_numpyro(model, **data)


def of_pymc(family):
    def build(data):
        import pymc as pm

        with pm.Model() as model:
            effect = pm.Normal("effect", shape=4)[data["group"]]
            mu = pm.Deterministic("mu", data["x"] @ pm.Normal("b", shape=3) + effect)
            if family == "normal":
                pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=data["y"])
            elif family == "poisson":
                pm.Poisson("y", pm.math.exp(mu), observed=data["counts"])
            else:
                pm.Bernoulli("y", logit_p=mu, observed=data["y"] > 0)
        return ub.from_pymc(model)

    return build


def closure(data):
    def logdensity(params):
        return -jnp.sum((data["y"] - data["x"] @ params["b"]) ** 2) / len(data["y"]) ** 0.1

    return ub.Model(logdensity, {"b": np.zeros(3)})


def by_hand(data):
    return ub.Model(
        lambda b, rows: -jnp.sum((rows["y"] - rows["x"] @ b) ** 2) / 2,
        np.zeros(3),
        data,
        gradient=lambda b, rows: (rows["y"] - rows["x"] @ b) @ rows["x"],
    )


NUMPYRO = (
    normal,
    grouped_counts,
    masked_logistic,
    categorical,
    centred_predictor,
    lagged,
    mixture,
    multivariate,
)
SHARING = {model.__name__: of_numpyro(model) for model in NUMPYRO}
SHARING |= {f"pymc {family}": of_pymc(family) for family in ("normal", "poisson", "bernoulli")}
SHARING |= {"closure": closure, "by hand": by_hand}


def assert_same(shared, model):
    own = Target(model)
    x = np.random.default_rng(0).normal(size=(3, own.dimension)) / 2
    for found, expected in zip(shared.target.evaluate_rows(x), own.evaluate_rows(x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(
        shared.target.outputs(x)[:, shared.real], own.outputs(x), rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(shared.target.prior_rows(x), own.prior_rows(x), rtol=1e-10)
    assert shared.layout == own.layout


@pytest.mark.parametrize("name", SHARING)
def test_groups_of_different_sizes_share_programs_and_keep_their_own_densities(name):
    code, models = SharedCode(), [SHARING[name](rows(count)) for count in (41, 97)]
    first, second = (code.checked(model, {}, Estimator()) for model in models)
    first.target.evaluate_rows(first.target.start[None])
    assert second.target.programs is first.target.programs
    assert_same(second, models[1])


def test_a_loop_over_rows_shares_code_only_between_groups_of_one_size():
    code, other = SharedCode(), rows(90) | {"y": rows(91)["y"][:90]}
    models = [ub.from_numpyro(smoothed, **data) for data in (rows(90), rows(91), other)]
    first, longer, alike = (code.checked(model, {}, Estimator()) for model in models)
    assert (
        alike.target.programs is first.target.programs,
        longer.target.programs is first.target.programs,
    ) == (
        True,
        False,
    )
    assert_same(alike, models[2])


def test_models_with_other_formulas_share_nothing():
    code = SharedCode()
    models = [ub.Model(lambda x, f=f: -jnp.sum(f(x) ** 2 + x**2), np.zeros(2)) for f in (jnp.sin, jnp.tanh)]
    for model in models:
        assert_same(code.checked(model, {}, Estimator()), model)


def test_a_callback_is_never_taken_for_that_of_another_model():
    def build(centre):
        def logdensity(x):
            shift = jax.pure_callback(lambda: np.float32(centre), jax.ShapeDtypeStruct((), np.float32))
            return -jnp.sum((x - shift) ** 2)

        return ub.Model(logdensity, np.zeros(2))

    code = SharedCode()
    found = [
        code.checked(build(centre), {}, Estimator()).target.evaluate(np.zeros(2))[0] for centre in (1, 3)
    ]
    assert found == [2, 18]


@pytest.mark.parametrize("of_data", [False, True])
def test_an_index_past_the_end_is_refused_in_a_later_group_too(of_data):
    def model(x, y, group, **_):
        b = coefficients()
        numpyro.sample("y", dist.Normal(b[0] * x[:3, 0][group] if of_data else b[group]), obs=y)

    code, data = SharedCode(), rows(50)
    code.checked(ub.from_numpyro(model, **data | {"group": data["group"] % 3}), {}, Estimator())
    with pytest.raises(ub.InputError, match="past the end"):
        code.checked(ub.from_numpyro(model, **data), {}, Estimator())


def test_a_stan_program_shares_code_whatever_its_rows_and_reports_only_the_real_ones(tmp_path):
    (path := tmp_path / "line.stan").write_text(
        """data { int N; vector[N] x; vector[N] y; } parameters { real b; }
        transformed parameters { vector[N] mu = b * x; } model { y ~ normal(mu, 1); }"""
    )
    code, found = SharedCode(), []
    for count in (41, 97):
        data = rows(count)
        model = ub.from_stan(path, {"N": count, "x": data["x"][:, 0], "y": data["y"]})
        found.append(shared := code.checked(model, {}, Estimator()))
        traced = shared.target.call(jax.jit(shared.target.derived), np.array([2.0]))
        np.testing.assert_allclose(traced[shared.real], [2, *2 * data["x"][:, 0]])
    assert found[0].target.programs is found[1].target.programs
