"""Which map a model gets, and the posteriors that are refused whatever the map."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from benchmarks import normal_hierarchy, posteriordb
from benchmarks.coverage import Repeater
from tests.support import LOGISTIC, assert_within
from tests.transforms.test_laplace import IMPROPER
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError, NumericalError
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator
from ububu_dist.transforms.hierarchical.roles import assign_roles
from ububu_dist.transforms.maps import TRANSPORT


def choice_for(model, **options):
    return Repeater(model, **options).tune(0)


def roles_of(model):
    """Roles need only rough draws."""
    target, random = Target(model), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return assign_roles(target, 0.3 * random.standard_normal((128, target.dimension)), random)


@pytest.mark.parametrize(
    ("change", "options", "kind"),
    [
        ({}, {}, "low-rank"),
        ({"well_behaved": True}, {}, "dense"),
        ({"well_behaved": True}, {"precondition": "low-rank"}, "low-rank"),
        *(({}, {"precondition": kind}, kind) for kind in ("none", "diagonal", "dense")),
    ],
)
def test_each_affine_map_is_named_in_the_settings_and_gives_the_right_answer(change, options, kind):
    result = Repeater(dataclasses.replace(LOGISTIC.model(), **change), chains=16, **options).run(0)
    mean, sd = LOGISTIC.quadrature()
    assert (result.settings["precondition"], result.warnings) == (kind, ())
    assert_within(4, result.estimates.mean, mean, result.estimates.mcse)
    assert_within(4, result.estimates.sd, sd, result.estimates.sd_mcse)


@pytest.mark.long
def test_a_transport_is_fitted_only_for_a_run_long_enough_to_repay_it(shared_data):
    model = posteriordb.load(shared_data, "eight_schools")[0]
    kinds = [choice_for(model, **size).settings.precondition for size in ({}, {"target_ess": 1e6})]
    assert kinds == ["low-rank", "transport"]


def test_a_hessian_whitens_more_directions_than_the_low_rank_metric_holds():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]
    factor = rotation * np.geomspace(1, 30, 200)
    model = ub.Model(lambda x, factor: -jnp.sum((x @ factor) ** 2) / 2, np.zeros(200), factor)
    tuned = choice_for(model, target_ess=1e8, quantiles=[])
    assert tuned.settings.precondition == "dense"
    np.testing.assert_allclose(np.linalg.svd(factor.T @ tuned.geometry.whitening.matrix)[1], 1, atol=1e-3)


def test_inexact_gradients_and_a_forced_whitening_need_a_mode_and_say_what_does_not():
    model = normal_hierarchy.as_bare_density(*normal_hierarchy.WEAK)
    for options in ({"gradients": "approx"}, {"precondition": "dense"}):
        with pytest.raises(NumericalError, match=r'precondition = "auto"'):
            choice_for(model, **options)
    with pytest.raises(InputError, match=r'applies only to gradients = "exact"'):
        ub.estimate(model, gradients="approx", precondition="transport", inline=True)


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_is_still_refused(name):
    logdensity, message = IMPROPER[name]
    with pytest.raises(NumericalError, match=message):
        choice_for(ub.Model(logdensity, {"a": 1.0, "b": 1.5, "c": 1.0}))


@pytest.mark.long
def test_a_flat_prior_on_a_log_scale_makes_a_funnel_of_infinite_mass():
    y, errors = normal_hierarchy.WEAK

    def logdensity(p):
        squares = (p["theta"] * jnp.exp(-p["log_tau"])) ** 2 + ((y - 1 - p["theta"]) / errors) ** 2
        return -jnp.sum(squares / 2 + p["log_tau"])

    with pytest.raises(NumericalError, match=r"log_tau.*proper priors"):
        choice_for(ub.Model(logdensity, {"log_tau": 0.0, "theta": np.zeros(10)}))


def test_two_intercepts_above_a_hierarchy_are_a_flat_direction():
    def model(y):
        both = numpyro.sample("both", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        theta = numpyro.sample(
            "theta", dist.Normal(both.sum(), numpyro.sample("tau", dist.HalfNormal())).expand([10])
        )
        numpyro.sample("y", dist.Normal(theta, 1), obs=y)

    with pytest.raises(NumericalError, match=r"flat direction, in both\[0\], both\[1\]:"):
        choice_for(ub.from_numpyro(model, normal_hierarchy.WEAK[0]))


def test_a_transport_does_not_hide_a_distant_mode():
    def skewed(x):
        return 2 * x - jnp.exp(x)

    model = ub.Model(lambda x: jnp.logaddexp(skewed(x), skewed(x - 40)), 0.0)
    found = explore(Target(model), Estimator(precondition="transport"), 0)
    np.testing.assert_allclose(np.sort(found.warp.mixture.centres[:, 0]), [0.42, 40.42], atol=0.2)


@pytest.mark.parametrize("noise", [0.3, 0.7])
def test_the_variance_in_the_part_of_a_funnel_that_the_warm_up_never_enters_is_computed(noise):
    y, errors = normal_hierarchy.simulate(10, noise)
    fit = explore(Target(normal_hierarchy.as_bare_density(y, errors)), Estimator(), 0).fit
    assert fit.x[:, -1].min() > -2
    # Given τ the data are Gaussian, which leaves one integral.
    log_tau = np.linspace(-15, 3, 1000)
    covariances = [np.diag(errors**2 + np.exp(2 * each)) + normal_hierarchy.MEAN_SD**2 for each in log_tau]
    log_mass = np.array([stats.multivariate_normal(cov=each).logpdf(y) for each in covariances])
    mass = np.exp(log_mass + log_tau - np.exp(2 * log_tau) / 2 / normal_hierarchy.SCALE_SD**2)
    squares = mass * (log_tau - np.average(log_tau, weights=mass)) ** 2
    # The profile holds μ fixed, though its sd shrinks with τ, and so overestimates the share.
    exact = squares[log_tau < -2.3].sum() / squares.sum()
    assert exact - 1e-9 < fit.hidden < 2 * exact + 1e-9


def test_a_transport_reports_the_variance_of_earlier_draws_that_it_cannot_reach():
    target, random = Target(ub.Model(lambda x: -x @ x / 2, np.zeros(2))), np.random.default_rng(0)
    before = explore(target, Estimator(), 0).fit
    assert TRANSPORT.fit(target, before, random).hidden == 0
    x = np.vstack([before.x, [9.0, 0.0]])  # one that chains in the Gaussian's own map would never reach
    share = 81 / (81 + len(before.x) * before.x[:, 0].var())
    assert TRANSPORT.fit(target, before._replace(x=x), random).hidden == pytest.approx(share, rel=0.05)


def test_the_prior_of_a_bare_density_is_inferred_exactly():
    roles = roles_of(normal_hierarchy.as_bare_density(*normal_hierarchy.WEAK))
    (layer,) = roles.layers
    assert (roles.scalars.tolist(), layer.members.tolist()) == ([11, 10], list(range(10)))
    x = np.append(np.zeros(10), [0.7, -9.0])
    np.testing.assert_allclose(layer.inferred.at(x[None])[:, 0].T, [[0.7, -9.0]] * 10, atol=1e-9)


def test_nested_and_correlated_groups_come_after_their_parents():
    def model():
        tau = numpyro.sample("tau", dist.HalfNormal().expand([2]))
        top = numpyro.sample("top", dist.Normal(0, tau[0]).expand([9]))
        factor = tau[1] * jnp.array([[1.0, 0], [0.5, 1]])
        pair = numpyro.sample("pair", dist.MultivariateNormal(top[:7, None] * jnp.ones(2), scale_tril=factor))
        numpyro.sample("y", dist.Normal(pair, 1), obs=np.zeros((7, 2)))

    roles = roles_of(ub.from_numpyro(model))  # in the order pair, tau, top
    assert sorted(roles.scalars) == [14, 15]
    expected = [range(16, 25), range(0, 14, 2), range(1, 14, 2)]
    assert [(layer.members.tolist(), layer.declared) for layer in roles.layers] == [
        (list(each), True) for each in expected
    ]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"thetas": (0, 1)}, "not a parameter. Use x"),
        ({"x": (np.zeros(2), 1)}, r"its shape \(4,\)"),
        ({"x": 1.0}, "a pair"),
    ],
)
def test_priors_that_do_not_fit_the_parameters_are_refused(priors, message):
    with pytest.raises(InputError, match=message):
        choice_for(ub.Model(lambda x: -x @ x, np.zeros(4), priors=lambda x: priors))


@pytest.mark.long
def test_a_funnel_that_the_fit_cuts_off_is_warned_about(monkeypatch):
    # Priors that are fitted, and not inferred, are too inexact at small τ, so the sd of log τ comes out low.
    monkeypatch.setattr(
        "ububu_dist.transforms.hierarchical.roles.infer_priors", lambda *arguments: ([], np.arange(12) >= 10)
    )
    tuned = choice_for(normal_hierarchy.as_bare_density(*normal_hierarchy.WEAK), precondition="transport")
    assert "funnel" in dict(tuned.calibration.notices)


@pytest.mark.long
def test_collinear_groups_are_whitened_given_their_scale():
    random = np.random.default_rng(0)
    features = random.standard_normal((40, 8)) + 30 * random.standard_normal((40, 1))
    y = features @ random.standard_normal(8) + random.standard_normal(40)

    def ridge(p):
        squares = jnp.sum((p["beta"] * jnp.exp(-p["log_tau"])) ** 2) + jnp.sum(
            (y - features @ p["beta"]) ** 2
        )
        return -8 * p["log_tau"] - (squares + p["log_tau"] ** 2) / 2

    init = {"beta": np.zeros(8), "log_tau": 0.0}
    model = ub.Model(ridge, init, priors=lambda p: {"beta": (0.0, jnp.exp(p["log_tau"]))})
    fit = explore(Target(model), Estimator(precondition="transport"), 0).fit
    assert (fit.geometry.kind, fit.doubts) == ("transport", ())
    np.testing.assert_allclose(np.linalg.eigvalsh(np.cov(fit.z.T)), 1, atol=0.6)
    fitted = features @ np.linalg.lstsq(features, y)[0]
    assert np.sum((fit.x[:, :8] @ features.T - fitted) ** 2, axis=1).mean() < 12  # 8 at the posterior


def test_a_fit_that_goes_astray_is_no_sign_of_an_improper_posterior(monkeypatch):
    def astray(compiled, roles, guess, random):
        scalars = guess.transport.scalars
        return guess._replace(
            transport=guess.transport._replace(scalars=scalars._replace(origin=np.full(2, 900.0)))
        )

    monkeypatch.setattr("ububu_dist.transforms.hierarchical.fitting.descend", astray)
    with pytest.raises(NumericalError, match="fit ended far from the posterior"):
        choice_for(ub.Model(lambda x: -x @ x, np.zeros(2)), precondition="transport")
