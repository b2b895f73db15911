"""Discrete parameters, against sums by hand and against a list of every combination of values."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.ops.indexing import Vindex
from scipy import special, stats

import ububu_dist as ub
from benchmarks import discrete_exact as exact
from benchmarks import discrete_models as known
from tests.quadrature import assert_right
from tests.support import assert_within
from ububu_dist.base.compiling import Effort
from ububu_dist.density.matching import LabelledAxis, PosteriorDraws
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.density.workflow import Wanted
from ububu_dist.report.html.page import render_page
from ububu_dist.store.directory import RunDirectory

Y = np.array([0.3, -1.2, 0.8, 2.0, -0.4])
COUNTS = np.array([0, 2, 0, 1, 0])
GROUPS = np.array([0, 1, 1, 2, 0])
VISITS = np.array([[0, 0], [1, 0], [0, 0], [1, 1]])
SEEN = np.array([True, False, True, True, False])
DRAWS = 4000


@pytest.fixture(scope="module")
def pm():
    return pytest.importorskip("pymc")


def point_of(model):
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda each: each + 0.4 * rng.normal(size=each.shape), model.init)


def evaluated(model, params):
    """The log density, its gradient and the outputs."""
    with on_host():
        density = Effort.LEAST.jit(jax.value_and_grad(model.logdensity))(params, model.data)
        return jax.device_get((*density, Effort.LEAST.jit(model.observables)(params, model.data)))


def groups_at(model, params, count=1, **wanted):
    draws = jax.tree.map(lambda each: np.stack([each] * count), params)
    return model.workflow.groups(draws, Wanted(**wanted), 1)[0]


def assert_frequencies(found, probabilities):
    """`found` is boolean, [draws, ...]. The tests are exact, with a false alarm rate of 1e-4 over all."""
    hits, chances = found.sum(axis=0), np.clip(probabilities, 0, 1)
    tails = np.minimum(
        stats.binom.cdf(hits, len(found), chances), stats.binom.sf(hits - 1, len(found), chances)
    )
    assert tails.min() > 1e-4 / (2 * tails.size)


@pytest.mark.parametrize("language", known.LANGUAGES)
@pytest.mark.parametrize("name", known.MODELS)
def test_the_density_and_probabilities_are_those_of_the_sum_by_hand(name, language):
    if language == "PyMC":
        pytest.importorskip("pymc_extras")
    summed, by_hand = (known.build(name, language, flag) for flag in (False, True))
    params = point_of(by_hand)
    found, expected = (evaluated(each, params) for each in (summed, by_hand))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-8)
    for key, each in expected[1].items():
        np.testing.assert_allclose(found[1][key], each, rtol=1e-8, atol=1e-10)
    y, values = known.MODELS[name][0](), expected[2]
    assert found[2].keys() == {*values, "P(z)"}
    probabilities = exact.EXACT[name].summed({key: each[None] for key, each in values.items()}, y)[1][0]
    np.testing.assert_allclose(found[2]["P(z)"], probabilities, rtol=1e-8, atol=1e-10)
    terms = groups_at(summed, params, log_likelihood=True).log_likelihood["y"].values
    np.testing.assert_allclose(terms, exact.log_likelihood(name, values, y)[None], rtol=1e-8)
    draws = jax.tree.map(lambda each: np.stack([each] * 4), params)
    constant = summed.workflow.log_constant(draws)
    assert not constant.value and not constant.notices


def test_a_pymc_series_summed_by_hand_keeps_a_finite_gradient(pm):
    target = Target(known.build("hidden Markov", "PyMC", True))
    assert np.isfinite(target.evaluate(target.start)[1]).all()


def zero_inflated():
    p, rate = sample("p", dist.Beta(1, 1)), sample("rate", dist.Gamma(2, 1))
    with plate("row", 5):
        z = sample("z", dist.Bernoulli(p))
        sample("y", dist.Poisson(rate * z), obs=COUNTS)
    numpyro.deterministic("total", z.sum())
    numpyro.deterministic("mean", p * rate)


def repeated_visits():
    p = sample("p", dist.Beta(1, 1))
    with plate("site", 4, dim=-2):
        z = sample("z", dist.Bernoulli(logits=p))
        with plate("visit", 2):
            sample("y", dist.Bernoulli(p * z), obs=VISITS)


def annotators():
    confusion = sample("confusion", dist.Dirichlet(jnp.ones((2, 2, 2))))
    with plate("item", 4, dim=-2):
        z = sample("z", dist.Categorical(jnp.array([0.3, 0.7])), infer={"enumerate": "parallel"})
        sample("y", dist.Categorical(Vindex(confusion)[np.arange(2), z, :]), obs=VISITS)


def groups_of_rows():
    mu = sample("mu", dist.Normal().expand([3]))
    z = sample("z", dist.Categorical(logits=mu).expand([3]).to_event(1))
    sample("y", dist.Normal(mu[z[GROUPS]]), obs=Y)


def two_sites_and_a_model_indicator():
    mu, k = sample("mu", dist.Normal()), sample("k", dist.DiscreteUniform(1, 3))
    with plate("row", 3):
        a = sample("a", dist.Bernoulli(logits=mu))
        sample("y", dist.Normal(a * mu + k * sample("b", dist.Bernoulli(logits=a + mu * k))), obs=Y[:3])


def nested_plates():
    mu = sample("mu", dist.Normal())
    with plate("group", 2):
        a = sample("a", dist.Bernoulli(logits=mu))
        with plate("row", 2):
            b = sample("b", dist.Bernoulli(logits=a + mu))
            sample("y", dist.Normal(a * mu + b), obs=Y[:4].reshape(2, 2))


def two_chains_with_memory():
    moves = sample("moves", dist.Dirichlet(jnp.ones((2, 2, 2))))

    def step(carry, y):
        a = sample("a", dist.Categorical(moves[carry[0], carry[1]]))
        b = sample("b", dist.Categorical(moves[0, carry[2]]))
        return (carry[1], a, b, sample("y", dist.Normal(a - b + 0.3 * carry[3]), obs=y)), None

    scan(step, (0, 1, jnp.zeros((), jnp.int32), 0.0), Y[:4])


def running_total():
    mu = sample("mu", dist.Normal())

    def step(total, y):
        total = total + sample("z", dist.Bernoulli(logits=mu - total))
        sample("y", dist.Normal(mu * total), obs=y)
        return total, None

    scan(step, 0, Y, reverse=True)


def markov_loop():
    from numpyro.contrib.funsor import markov

    moves, z = sample("moves", dist.Dirichlet(jnp.ones((2, 2)))), 0
    for at in markov(range(4)):
        z = sample(f"z_{at}", dist.Categorical(moves[z]))
        sample(f"y_{at}", dist.Normal(1.0 * z), obs=Y[at])


def multivariate_mixture():
    mu, factor = sample("mu", dist.Normal().expand([2, 2])), sample("factor", dist.LKJCholesky(2).expand([2]))
    z = sample("z", dist.Bernoulli(0.3).expand([4]))
    sample("y", dist.MultivariateNormal(mu[z], scale_tril=factor[z]), obs=1.0 * VISITS)


def selected_columns():
    slopes, z = sample("slopes", dist.Normal().expand([2])), sample("z", dist.Bernoulli(0.4).expand([2]))
    sample("y", dist.Normal(VISITS @ (slopes * z)), obs=Y[:4])


def unequal_supports():
    p = sample("p", dist.Beta(1, 1))
    size = sample("size", dist.Binomial(np.array([[2], [3], [2], [1]]), p))
    sample("y", dist.Binomial(size, p), obs=VISITS)


def latent_values_and_a_switched_mask():
    z = sample("z", dist.Bernoulli(0.3).expand([5]))
    sample("y", dist.Normal(sample("x", dist.LogNormal(z, 1.0 + z))).mask(z > 0), obs=Y)


def weighted_events():
    mu = sample("mu", dist.Normal())
    with plate("group", 2), handlers.scale(scale=np.array([1.0, 2.0])):
        z = sample("z", dist.Bernoulli(logits=mu).expand([2]).to_event(1))
        sample("unread", dist.Bernoulli(logits=mu))
    sample("y", dist.Normal(mu * z), obs=Y[:4].reshape(2, 2))


def observed_events():
    mu, z = sample("mu", dist.Normal()), sample("z", dist.Bernoulli(0.3).expand([2]).to_event(1))
    sample("y", dist.Normal(mu * z).to_event(1), obs=Y[:4].reshape(2, 2))


def flat_prior_and_a_factor():
    mu = sample("mu", dist.Normal())
    with plate("row", 5):
        z = sample("z", dist.Bernoulli(0.5).mask(False))
        numpyro.factor("known", jnp.where(SEEN & (z != COUNTS), -jnp.inf, dist.Bernoulli(0.3).log_prob(z)))
        sample("y", dist.Normal(mu * z), obs=Y)


def moves_in_one_direction():
    moves = sample("moves", dist.Gamma(2, 2).expand([3, 3])) * np.triu(np.ones((3, 3)))
    logits = jnp.log(moves)

    def step(state, y):
        state = sample("z", dist.Categorical(logits=logits[state]))
        sample("y", dist.Normal(state), obs=y)
        return state, None

    scan(step, 0, Y[:4])


def thinned_counts():
    p = sample("p", dist.Beta(1, 1))
    with plate("row", 2):
        sample(
            "y", dist.Normal(sample("kept", dist.Binomial(sample("all", dist.Binomial(2, p)), p))), obs=Y[:2]
        )


def unequal_chains():
    moves = sample("moves", dist.Dirichlet(jnp.ones((3, 3))))

    def step(carry, y):
        a = sample("a", dist.Categorical(moves[carry[0]]))
        c = sample("c", dist.Bernoulli(moves[carry[1], a]))
        sample("y", dist.Normal(a - c), obs=y)
        return (a, c), None

    scan(step, (0, 0), Y[:4])


STRUCTURES = [
    weighted_events,
    observed_events,
    flat_prior_and_a_factor,
    moves_in_one_direction,
    thinned_counts,
    unequal_chains,
    zero_inflated,
    repeated_visits,
    annotators,
    groups_of_rows,
    two_sites_and_a_model_indicator,
    nested_plates,
    two_chains_with_memory,
    running_total,
    markov_loop,
    multivariate_mixture,
    selected_columns,
    unequal_supports,
    latent_values_and_a_switched_mask,
]


def every_combination(model):
    """All the values of each discrete parameter, [combinations, ...]; and the labels of its values."""
    layout = {each.name[2:-1]: each for each in Target(model).layout if each.name.startswith("P(")}
    supports = {name: np.array(each.labels[-1], int) for name, each in layout.items()}
    entries = [
        list(itertools.product(supports[name], repeat=each.size // each.shape[-1]))
        for name, each in layout.items()
    ]
    columns = zip(*itertools.product(*entries), strict=True)
    shapes = (each.shape[:-1] for each in layout.values())
    found = zip(layout, columns, shapes, strict=True)
    return {name: np.reshape(own, (-1, *shape)) for name, own, shape in found}, supports


def assert_matches_listing(model, log_joint):
    """`log_joint` takes the parameters, and every combination of the discrete ones."""
    params = point_of(model)
    values, supports = every_combination(model)
    logs = np.asarray(log_joint(params, values))
    density, gradient, outputs = evaluated(model, params)
    np.testing.assert_allclose(density, special.logsumexp(logs), rtol=1e-7)
    way = jax.tree.map(lambda each: np.random.default_rng(1).normal(size=np.shape(each)), params)
    ahead, behind = (
        special.logsumexp(log_joint(jax.tree.map(lambda x, u, step=step: x + step * u, params, way), values))
        for step in (1e-5, -1e-5)
    )
    slope = sum(np.sum(way[name] * each) for name, each in gradient.items())
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-6)
    weights, groups = special.softmax(logs), groups_at(model, params, DRAWS, log_likelihood=True)
    for name, each in values.items():
        expected = np.tensordot(weights, each[..., None] == supports[name], 1)
        np.testing.assert_allclose(outputs[f"P({name})"], expected, atol=1e-7)
    listed, drawn = (
        np.hstack([own[name].reshape(len(own[name]), -1) for name in values])
        for own in (values, {name: each.values for name, each in groups.posterior.items()})
    )
    assert_frequencies((drawn[:, None] == listed).all(axis=-1), weights)
    prior = model.workflow.prior_model(model)[0]
    with on_host():
        likelihood = density - float(Effort.LEAST.jit(prior.logdensity)(params, prior.data))
    np.testing.assert_allclose(
        sum(each.values[0].sum() for each in groups.log_likelihood.values()), likelihood
    )


@pytest.mark.parametrize("function", STRUCTURES)
def test_a_numpyro_model_matches_a_listing_of_its_values(function):
    from numpyro.infer.util import potential_energy

    def at(params, own):
        return -potential_energy(handlers.substitute(function, own), (), {}, params)

    compiled = Effort.LEAST.jit(jax.vmap(at, (None, 0)))

    def log_joint(params, values):
        narrow = {name: each.astype(np.int32 if name == "b" else int) for name, each in values.items()}
        with on_host(), numpyro.validation_enabled(False):
            return compiled(params, narrow)

    assert_matches_listing(ub.from_numpyro(function), log_joint)


def pymc_annotators(pm):
    confusion, z = (
        pm.Dirichlet("confusion", np.ones((2, 3, 3))),
        pm.Categorical("z", [0.2, 0.3, 0.5], shape=3),
    )
    pm.Categorical("y", confusion[COUNTS % 2, z[GROUPS]], observed=COUNTS)


def pymc_abundance(pm):
    size = pm.Truncated("size", pm.Poisson.dist(pm.Gamma("rate", 2, 1)), upper=2, shape=4)
    pm.Binomial("y", size[:, None], pm.Beta("p", 1, 1), observed=VISITS)


def pymc_missing_predictor(pm):
    slope = pm.Normal("slope")
    with pytest.warns(pm.exceptions.ImputationWarning):
        x = pm.Bernoulli("x", logit_p=slope, observed=np.where(SEEN, COUNTS, np.nan))
    pm.Normal("y", slope * x, pm.HalfNormal("sigma", shape=2)[x], observed=Y)


def pymc_batch_of_chains(pm):
    chain = pytest.importorskip("pymc_extras.distributions").DiscreteMarkovChain
    moves, first = pm.Dirichlet("moves", np.ones((2, 2))), pm.Categorical.dist([0.3, 0.7])
    z = chain("z", P=moves, init_dist=first, shape=(2, 3))
    pm.Normal("y", z, observed=VISITS[1:].T)


def pymc_bounded_counts(pm):
    p = pm.Beta("p", 1, 1)
    wait = pm.Truncated("wait", pm.Geometric.dist(p), upper=3, default_transform=None)
    pm.Binomial("y", pm.Binomial("size", 4, p), p / wait, observed=COUNTS)


def pymc_two_change_points(pm):
    rates, first = pm.Exponential("rates", 1, shape=3), pm.DiscreteUniform("first", 0, 3)
    second, years = pm.DiscreteUniform("second", first + 1, 4), np.arange(5)
    later = pm.math.switch(years < second, rates[1], rates[2])
    pm.Poisson("y", pm.math.switch(years < first, rates[0], later), observed=COUNTS)


def pymc_certain_entries(pm):
    p = pm.Beta("p", 1, 1)
    z = pm.Bernoulli("z", p * (GROUPS == 2) + (GROUPS == 1))
    pm.Normal("y", z + (p * SEEN) ** p + pm.math.switch(SEEN, pm.math.log(p * SEEN), 0), observed=Y)


def pymc_linked_by_a_potential(pm):
    mu, z = pm.Normal("mu"), pm.Bernoulli("z", 0.5, shape=5)
    pm.Potential("alike", mu * pm.math.eq(z[1:], z[:-1]).sum() - z.sum() / 3 + mu)
    pm.Normal("y", mu * z, observed=Y)


@pytest.mark.parametrize(
    "add",
    [
        pymc_annotators,
        pymc_abundance,
        pymc_missing_predictor,
        pymc_batch_of_chains,
        pymc_bounded_counts,
        pymc_two_change_points,
        pymc_certain_entries,
        pymc_linked_by_a_potential,
    ],
)
def test_a_pymc_model_matches_a_listing_of_its_values(pm, add):
    with pm.Model() as model:
        add(pm)
    function = model.compile_logp(mode="FAST_COMPILE")

    def log_joint(params, values):
        own = {model.rvs_to_values[model[name]].name: each for name, each in params.items()}
        rows = (dict(zip(values, each, strict=True)) for each in zip(*values.values(), strict=True))
        return [function(own | each) for each in rows]

    assert_matches_listing(ub.from_pymc(model), log_joint)


def test_a_count_that_pymc_transforms_is_refused(pm):
    with pm.Model() as model:
        wait = pm.Truncated("wait", pm.Geometric.dist(pm.Beta("p", 1, 1)), upper=3)
        pm.Normal("y", wait, observed=Y)
    if model.rvs_to_transforms[wait] is None:
        pytest.skip("this version of PyMC leaves the count as it is")
    with pytest.raises(ub.InputError, match=r'"wait" is discrete.*default_transform=None'):
        ub.from_pymc(model)


@pytest.mark.parametrize("language", known.LANGUAGES)
def test_a_sum_over_many_rows_and_a_loop_in_each_row_do_not_link_them(language, request):
    y = np.resize(Y, 100)

    def summed():
        mu, z = sample("mu", dist.Normal()), sample("z", dist.Bernoulli(0.3).expand([100]).to_event(1))
        mean = jax.lax.scan(lambda total, _: (total + mu * z / 4, None), jnp.zeros(100), length=4)[0]
        sample("y", dist.Normal(mean).to_event(1), obs=y)

    if language == "NumPyro":
        model = ub.from_numpyro(summed)
    else:
        pm = request.getfixturevalue("pm")
        with pm.Model():
            law = pm.TruncatedNormal.dist(pm.Normal("mu") * pm.Bernoulli("z", 0.3, shape=100), lower=-50)
            pm.Potential("y", pm.logp(law, y).sum())
            model = ub.from_pymc()
    params = {"mu": np.array(0.7)}
    expected = np.log(0.7 * stats.norm.pdf(y) + 0.3 * stats.norm.pdf(y, 0.7)).sum()
    density, gradient, _ = evaluated(model, params)
    np.testing.assert_allclose(density, expected + stats.norm.logpdf(0.7))
    assert np.isfinite(gradient["mu"])
    np.testing.assert_allclose(
        groups_at(model, params, log_likelihood=True).log_likelihood["y"].values, expected
    )


def test_the_prior_of_a_discrete_parameter_leaves_out_a_factor():
    def model():
        z = sample("z", dist.Bernoulli(0.3).expand([5]))
        numpyro.factor("y", dist.Normal(sample("mu", dist.Normal()) * z).log_prob(Y))

    z = groups_at(ub.from_numpyro(model), {"mu": np.array(2.0)}, DRAWS, of_prior=True).posterior["z"]
    assert_frequencies(z.values == 1, 0.3)


def test_the_evidence_warns_of_a_discrete_prior_that_may_not_add_up_to_1():
    for function in (flat_prior_and_a_factor, weighted_events):
        notices = ub.from_numpyro(function).workflow.log_constant({"mu": np.linspace(-1, 1, 4)}).notices
        assert any(each.code == "unnormalised-prior" and '"z"' in each.message for each in notices)


def test_observations_that_share_a_change_point_are_not_held_out():
    model = known.build("change point", "NumPyro", False, known.change_data(12))
    with pytest.raises(ub.InputError, match=r'share the discrete "z".*ub.evidence'):
        ub.cross_validate(model, 3, inline=True)


def test_rows_with_their_own_discrete_entries_can_be_subsampled():
    whole = HostModel(known.build("occupancy", "NumPyro", False, known.occupancy_data(1000)))
    x = np.array([-0.5, 0.4])
    for found, expected in zip(RowsTarget(whole, {}, 0).evaluate(x), whole.evaluate(x), strict=True):
        np.testing.assert_allclose(found, expected)


def test_a_fold_leaves_its_rows_out_of_the_sum():
    y, kept = known.mixture_data(6), np.array([True, False, True, True, False, True])
    model, fewer = (known.build("mixture", "NumPyro", False, each) for each in (y, y[kept]))
    params, observations = point_of(model), model.workflow.observations(model)
    scores = evaluated(observations.scorer, params)[2]["y"]
    density = evaluated(observations.keeping(kept), params)[0]
    np.testing.assert_allclose(density, evaluated(fewer, params)[0])
    np.testing.assert_allclose(density + scores[~kept].sum(), evaluated(model, params)[0])


def test_masked_states_add_nothing_to_the_evidence():
    def padded(y, mask):
        mu = sample("mu", dist.Normal())
        with plate("row", len(y)), handlers.mask(mask=mask):
            pair = sample("pair", dist.Bernoulli(0.3).expand([2]).to_event(1))
            sample("y", dist.Normal(mu * sample("z", dist.Bernoulli(0.3)) + pair.sum(axis=-1)), obs=y)

    models = ub.from_numpyro(padded, Y, SEEN), ub.from_numpyro(padded, Y[SEEN], SEEN[SEEN])
    np.testing.assert_allclose(*(evaluated(each, {"mu": np.array(0.7)})[0] for each in models))


def test_an_impossible_value_leaves_the_second_derivatives_finite():
    for function in (zero_inflated, repeated_visits):
        model = ub.from_numpyro(function)
        with on_host():
            hessian = Effort.LEAST.jit(jax.hessian(model.logdensity))(point_of(model), model.data)
            assert all(np.isfinite(each).all() for each in jax.tree.leaves(hessian))


def test_a_quantity_that_depends_on_a_discrete_parameter_is_only_drawn():
    model = ub.from_numpyro(zero_inflated).with_labels({"row": list("abcde")})
    layout = {each.name: each for each in pickle.loads(pickle.dumps(Target(model))).layout}
    assert sorted(layout) == ["P(z)", "mean", "p", "rate"] and '"total"' in model.notes[-1]
    assert layout["P(z)"].labels == (tuple("abcde"), ("0", "1"))
    groups = groups_at(model, point_of(model), 200, predictive=True)
    z, predicted = groups.posterior["z"].values, groups.posterior_predictive["y"].values
    assert np.array_equal(groups.posterior["total"].values, z.sum(axis=1))
    assert predicted[z == 1].any() and not predicted[z == 0].any()


@pytest.mark.parametrize("language", known.LANGUAGES)
def test_a_missing_count_is_left_out_and_drawn_afterwards(language, request):
    def counts():
        rate = sample("rate", dist.Exponential())
        with plate("row", 5):
            sample("y", dist.Poisson(rate), obs=COUNTS, obs_mask=SEEN)

    if language == "NumPyro":
        model = ub.from_numpyro(counts)
    else:
        pm = request.getfixturevalue("pm")
        with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("y", pm.Exponential("rate", 1), observed=np.where(SEEN, COUNTS, np.nan))
            model = ub.from_pymc()
    params = point_of(model)
    mean = np.exp(params["rate"])
    expected = params["rate"] - mean + stats.poisson.logpmf(COUNTS[SEEN], mean).sum()
    np.testing.assert_allclose(evaluated(model, params)[0], expected)
    posterior = groups_at(model, params, DRAWS).posterior
    drawn, y = posterior["y_unobserved"].values, posterior["y"].values
    assert np.array_equal(y[:, ~SEEN], drawn) and (y[:, SEEN] == COUNTS[SEEN]).all()
    assert_frequencies(drawn[..., None] == np.arange(4), stats.poisson.pmf(np.arange(4), mean))


@pytest.mark.parametrize("language", known.LANGUAGES)
def test_new_rows_draw_their_own_states_and_fitted_rows_keep_theirs(language):
    if language == "PyMC":
        pytest.importorskip("pymc")
    values = {"psi": np.full(DRAWS, 0.6), "p": np.full(DRAWS, 0.5), "z": np.zeros((DRAWS, 5), int)}
    posterior = PosteriorDraws(values, ["y"], {"psi": [], "p": [], "z": [LabelledAxis()]}, {})
    (same, none), (new, notices) = (
        known.build("occupancy", language, False, y).workflow.predictions(posterior, 0)
        for y in (COUNTS, COUNTS[:3])
    )
    assert not same["y"].any() and not none and [each.code for each in notices] == ["unfitted"]
    assert_frequencies(new["y"] > 0, 0.6 * (1 - 0.5**known.VISITS))


@pytest.mark.parametrize(
    ("prior", "mean", "cause"),
    [
        (lambda _: dist.Poisson(3.0), lambda z: z, "no fixed, finite range.*Categorical"),
        (lambda mu: dist.Binomial((mu > 0) + 1, 0.5), lambda z: z, "no fixed, finite range"),
        (lambda _: dist.Bernoulli(0.5).expand([400]), jnp.sum, 'one term of "y".*shrinkage'),
        (lambda _: dist.Bernoulli(0.5).expand([400]), lambda z: z[:, None] * z, "entries are linked"),
        (lambda _: dist.DiscreteUniform(0, 60_000).expand([1000]), lambda z: z, "the limit is 50,000,000"),
    ],
)
def test_what_cannot_be_summed_is_refused_with_its_name(prior, mean, cause):
    def model():
        mu = sample("mu", dist.Normal())
        sample("y", dist.Normal(mu * mean(sample("z", prior(mu)))), obs=0.0)

    with pytest.raises(ub.InputError, match=f'"z".*{cause}'):
        ub.from_numpyro(model)


def test_an_occupancy_model_is_right_from_end_to_end(tmp_path):
    import arviz as az

    y = known.occupancy_data(60)
    model, grid = known.build("occupancy", "NumPyro", False, y), (np.arange(600) + 0.5) / 600
    psi, p = np.meshgrid(grid, grid)
    present = [psi * stats.binom.pmf(count, known.VISITS, p) for count in range(known.VISITS + 1)]
    logs = sum(
        np.sum(y == count) * np.log(each + (1 - psi) * (count == 0)) for count, each in enumerate(present)
    )
    weights = special.softmax(logs)
    means = {"psi": psi, "p": p, "hidden": present[0] / (present[0] + 1 - psi)}
    means = {name: np.sum(weights * each) for name, each in means.items()}
    sds = {"psi": np.sqrt(np.sum(weights * psi**2) - means["psi"] ** 2)}

    result = ub.estimate(model, tmp_path, inline=True)
    assert not result.warnings
    assert_right(result, {"psi": (means["psi"], sds["psi"])})
    assert_within(4, result.mean["P(z)"][y == 0, 1], means["hidden"], result.mcse["P(z)"][y == 0, 1])
    np.testing.assert_allclose(result.mean["P(z)"][y > 0, 1], 1)
    medians = ub.load(tmp_path).quantile(0.5)
    assert abs(medians["psi"] - means["psi"]) < sds["psi"] / 4 and np.isnan(medians["P(z)"][y == 0]).all()
    assert "psi" in render_page(RunDirectory.open(str(tmp_path)))

    evidence = ub.evidence(model, tmp_path, inline=True)
    assert not evidence.warnings
    assert_within(4, evidence.log_evidence, special.logsumexp(logs) - np.log(logs.size), evidence.mcse)

    draws = ub.sample(model, out=tmp_path, inline=True, prior_predictive=True)
    z, errors = draws.posterior["z"].values, az.mcse(draws, var_names=["z"])["z"].values
    assert z.dtype.kind == "i" and z[..., y > 0].all() and "P(z)" not in draws.prior
    assert_within(4.5, z.mean(axis=(0, 1))[y == 0], means["hidden"], errors[y == 0])
    assert_frequencies(draws.prior["z"].values.reshape(-1, len(y)) == 1, 0.5)


def test_an_unordered_series_is_in_one_labelling_and_its_evidence_counts_both(tmp_path):
    name, y = "unordered hidden Markov", known.markov_data(150)
    model = known.build(name, "NumPyro", False, y)
    result = ub.estimate(model, tmp_path, inline=True)
    means, errors = exact.posterior(name, result.mean, y, 40_000)
    assert not result.warnings
    for key, each in result.mean.items():
        assert_within(4.5, each, means[key], np.hypot(result.mcse[key], errors[key]) + 1e-6)

    evidence = ub.evidence(model, tmp_path, inline=True)
    assert not evidence.warnings
    error = np.hypot(evidence.mcse, errors["log evidence"])
    assert_within(4, evidence.log_evidence, means["log evidence"], error)

    posterior = ub.sample(model, out=tmp_path, inline=True).posterior
    mu, z = (posterior[key].values.reshape(-1, *posterior[key].shape[2:]) for key in ("mu", "z"))
    assert (mu.argmax(axis=1) == means["mu"].argmax()).all()
    values = {key: posterior[key].values.reshape(-1, *means[key].shape) for key in ("moves", "mu", "sigma")}
    chances = exact.EXACT[name].summed(values, y)[1][..., 1]
    assert_within(
        4.5, z.sum(axis=0), chances.sum(axis=0), np.sqrt(np.sum(chances * (1 - chances), axis=0) + 1)
    )
