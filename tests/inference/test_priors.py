"""The constants that the evidence needs: those that Stan drops, and the integrals of the priors."""

import re

import jax
import numpy as np
import pytest
from scipy import stats

import ububu_dist as ub
from tests.support import derived
from ububu_dist.density.traced.target import Target

FUNCTIONS = """functions {
  real own_lpdf(real x, real s) { return -0.5 * square(x / s) - log(s) - 0.5 * log(2 * pi()); }
  real both_lpmf(array[] int k, int first, int last, real a) { return std_normal_lpdf(a) - sum(k) * a; }
  void half_lp(real x) { x ~ normal(0, 3); }
  real part_lpmf(array[] int k, int first, int last, real rate) { return poisson_lupmf(k | rate); } }"""
HALF = stats.halfnorm(0, 3).logpdf


def measured(notices):
    """The logs of the integrals that warnings give."""
    found = (re.search(r"its integral is (-?[\d.]+\d)", each.message) for each in notices)
    return [float(each[1]) for each in found if each]


def joint(tmp_path, parameters, model, transformed=""):
    """The whole log density at a point, less its Jacobian; the parameters there; and any warnings."""
    data = f"{FUNCTIONS} data {{ array[2] int k; real three; }} parameters {{ {parameters} }}"
    (tmp_path / "m.stan").write_text(f"{data} transformed parameters {{ {transformed} }} model {{ {model} }}")
    target = Target(ub.from_stan(tmp_path / "m.stan", {"k": [2, 5], "three": 3}))
    (tmp_path / "m.stan").write_text(f"parameters {{ {parameters} }}")
    x = np.linspace(-0.4, 0.5, 4 * target.dimension).reshape(4, -1)
    constant = target.workflow.log_constant(target.params(x))
    value = Target(ub.from_stan(tmp_path / "m.stan")).evaluate(x[0])[0] - target.evaluate(x[0])[0]
    return value + constant.value, derived(target, x[0]), constant.notices


@pytest.mark.parametrize(
    ("parameters", "model", "exact"),
    [
        (
            "real<lower=0> s;",
            "s ~ gamma(3, 2); k ~ poisson(s) T[1, ];",
            lambda s: (
                stats.gamma(3, 0, 0.5).logpdf(s)
                + stats.poisson(s).logpmf([2, 5]) @ [0.5, 0.5] * 2
                - 2 * np.log1p(-np.exp(-s))
            ),
        ),
        ("vector<lower=0>[2] s;", "s ~ normal(0, 3);", stats.halfnorm(0, 3).logpdf),
        ("vector<lower=0>[2] s;", "s ~ normal(0, 3) T[0, ];", stats.halfnorm(0, 3).logpdf),
        ("real<lower=0> s;", "target += cauchy_lupdf(s | 0, 3);", stats.halfcauchy(0, 3).logpdf),
        ("real<lower=0> s;", "s ~ cauchy(0, 3); target += log(2);", stats.halfcauchy(0, 3).logpdf),
        (
            "real<lower=0> s;",
            "target += normal_lpdf(s | 0, 3) - normal_lccdf(0 | 0, 3);",
            stats.halfnorm(0, 3).logpdf,
        ),
        (
            "array[2] real<lower=1, upper=4> s;",
            "for (n in 1:2) s[n] ~ normal(2, 1);",
            stats.truncnorm(-1, 2, 2).logpdf,
        ),
        ("vector<lower=1, upper=4>[2] s;", "", stats.uniform(1, 3).logpdf),
        ("simplex[3] s;", "", stats.dirichlet([1, 1, 1]).logpdf),
        ("vector<lower=[0, 1]', upper=[3, 3]'>[2] s;", "", stats.uniform([0, 1], [3, 2]).logpdf),
        ("vector<lower=0>[8] s;", "s ~ std_normal();", stats.halfnorm.logpdf),
        ("vector<lower=0>[40] s;", "s ~ cauchy(0, 1);", stats.halfcauchy.logpdf),
        ("real<lower=0> a, b;", "{a, b} ~ normal(0, 3);", HALF),
        ("real<lower=0> a, b;", "{a, b} ~ normal(0, 3) T[0, ];", HALF),
        (
            "real<lower=0> a, b;",
            "a ~ normal(0, 3); b ~ normal(0, 3); target += -normal_lccdf(0 | 0, 3);",
            HALF,
        ),
        ("real<lower=0> s;", "s ~ own(three);", HALF),
        ("real<lower=0> s;", "half_lp(s);", HALF),
        ("real<lower=0> s;", "target += normal_lpdf(s | 0, three) - normal_lccdf(0 | 0, three);", HALF),
        ("real<lower=0> s;", "s ~ normal(0, 3); if (three > 0) target += -normal_lccdf(0 | 0, 3);", HALF),
        (
            "real<lower=0> s;",
            "s ~ normal(0, 3); target += poisson_lpmf(k | s) - normal_lccdf(0 | 0, 3);",
            lambda s: HALF(s) + stats.poisson(s).logpmf([2, 5]).sum(),
        ),
        (
            "real m, z;",
            "m ~ std_normal(); z ~ normal(m, 1); target += 2 * normal_lccdf(three | m, 1);",
            lambda x: stats.norm([0, x[0]]).logpdf(x).sum() + 2 * stats.norm(x[0]).logsf(3),
        ),
        ("real<lower=0> s;", "if (three > 5) s ~ exponential(1); else s ~ normal(0, 3);", HALF),
        ("real<lower=0> s;", "s ~ weibull(2, 3);", stats.weibull_min(2, 0, 3).logpdf),
        ("real s;", "target += -0.5 * s^2 - 0.5 * log(2 * pi());", stats.norm.logpdf),
        ("real<lower=0> s;", "log(s) ~ normal(0, 1); target += -log(s);", stats.lognorm(1).logpdf),
        (
            "real<lower=0> s;",
            "s ~ normal(0, 3); target += log(0.5) + poisson_lpmf(k | log(2) * s);",
            lambda s: HALF(s) + np.log(0.5) + stats.poisson(np.log(2) * s).logpmf([2, 5]).sum(),
        ),
        (
            "real<lower=0> s;",
            "s ~ normal(0, 3); target += reduce_sum(part_lupmf, k, 1, s);",
            lambda s: HALF(s) + stats.poisson(s).logpmf([2, 5]).sum(),
        ),
        (
            "real<lower=0, upper=100> s;",
            "s ~ gamma(0.001, 0.001);",
            lambda s: stats.gamma(0.001, 0, 1000).logpdf(s) - stats.gamma(0.001, 0, 1000).logcdf(100),
        ),
        (
            "vector[50] s;",
            "s[1] ~ normal(0, 2); for (n in 2:50) s[n] ~ normal(s[n - 1], 2);",
            lambda s: stats.norm(0, 2).logpdf(np.diff(s, prepend=0)),
        ),
        (
            "real m; vector<lower=0>[2] s;",
            "m ~ std_normal(); target += normal_lpdf(s | m, 1) - 2 * normal_lccdf(0 | m, 1);",
            lambda x: stats.norm.logpdf(x[0]) + stats.truncnorm(-x[0], np.inf, x[0]).logpdf(x[1:]).sum(),
        ),
    ],
)
def test_stans_constants_are_restored_and_a_bounded_prior_is_normalised(tmp_path, parameters, model, exact):
    value, at, notices = joint(tmp_path, parameters, model)
    assert (value, notices) == (pytest.approx(np.sum(exact(at))), [])


def test_brmss_running_sum_of_priors_is_read_term_by_term(tmp_path):
    lprior = """real lprior = 0; lprior += normal_lpdf(a | 0, 3);
        lprior += normal_lpdf(b | 0, 3) - 1 * normal_lccdf(0 | 0, 3);"""
    value, at, notices = joint(tmp_path, "real<lower=0> a, b;", "target += lprior;", lprior)
    assert (value, notices) == (pytest.approx(HALF(at[:2]).sum()), [])


@pytest.mark.parametrize(
    ("parameters", "model", "code"),
    [
        ("real a;", "k ~ poisson_log(a);", "improper-prior"),
        ("vector[3] a;", "a[2:3] ~ normal(a[1:2], 1);", "improper-prior"),
        ("real a;", "if (three > 5) a ~ normal(0, 1); k ~ poisson_log(a);", "improper-prior"),
        ("real<lower=0> a;", "target += -log(a); k ~ poisson(a);", "improper-prior"),
        ("real a;", 'a ~ normal(0, 1); if (a < -2) reject("low");', "unnormalised-prior"),
        ("real s, a;", "s ~ normal(1, 1); a ~ normal(0, s + 1);", "unnormalised-prior"),
        ("real a;", "a ~ normal(0, 1); target += 3; k ~ poisson_log(a);", "unchecked-term"),
        ("vector[2] a;", "a ~ normal(0, 1); 0 ~ normal(sum(a), 0.5);", "unchecked-term"),
        ("real a;", "a ~ normal(0, 1); target += reduce_sum(both_lpmf, k, 1, a);", "unchecked-term"),
        ("real a;", "a ~ normal(0, 1); target += -square(three - a);", "unchecked-term"),
        ("vector<lower=0, upper=3>[2] a;", "a[1] ~ uniform(0, 3);", "unnormalised-prior"),
        ("real a;", "target += -a * a;", "unnormalised-prior"),
        ("ordered[2] a;", "a ~ normal(0, 1);", "unnormalised-prior"),
        ("real m; vector<lower=0>[2] a;", "m ~ normal(0, 1); a ~ normal(m, 1);", "unnormalised-prior"),
    ],
)
def test_a_stan_prior_that_may_not_integrate_to_one_is_warned_of(tmp_path, parameters, model, code):
    assert [notice.code for notice in joint(tmp_path, parameters, model)[2]] == [code]


@pytest.mark.parametrize(
    ("parameters", "model", "exact"),
    [
        ("vector[4] b;", "b ~ normal(0, 1); sum(b) ~ normal(0, 0.1);", stats.norm(0, 4.01**0.5).logpdf(0)),
        ("real a, b;", "a ~ normal(b / 2, 1); b ~ normal(a / 3, 1);", np.log(6 / 5)),
        (
            "real a, b;",
            "a ~ double_exponential(b / 2 + 2, 1); b ~ double_exponential(a / 2 + 2, 1);",
            np.log(4 / 3),
        ),
        ("real a;", "a ~ normal([0, 1]', 1);", stats.norm(0, 2**0.5).logpdf(1)),
        ("real a;", "real lp = normal_lpdf(a | 0, 1); target += lp; target += lp;", -np.log(4 * np.pi) / 2),
    ],
)
def test_the_warning_gives_the_integral_of_a_prior_that_is_stated_twice(tmp_path, parameters, model, exact):
    assert measured(joint(tmp_path, parameters, model)[2]) == pytest.approx([exact], abs=0.015)


def test_constants_that_differ_between_branches_are_refused(tmp_path):
    with pytest.raises(ub.InputError, match="depend on the parameters"):
        joint(tmp_path, "real a;", "if (a > 0) a ~ normal(0, 1); else a ~ normal(0, 2);")


def constant_of(model):
    draws = jax.tree.map(
        lambda start: np.random.default_rng(0).uniform(0.1, 0.5, (3, *start.shape)), model.init
    )
    return model.workflow.log_constant(draws)


def test_pymcs_priors_are_measured_where_it_does_not_normalise_them():
    import pymc as pm

    with pm.Model():
        pm.HalfFlat("flat")
        pm.Uniform("cut", 0, 5, default_transform=pm.distributions.transforms.Interval(1, 2), initval=1.5)
        pm.LKJCorr("factor", n=2, eta=2)
        pm.HalfNormal("sound", default_transform=pm.distributions.transforms.log_exp_m1)
        pm.Potential("penalty", -(pm.Normal("plain") ** 2))
        cut, factor, improper, unchecked = constant_of(ub.from_pymc()).notices
    assert measured([cut]) == pytest.approx([np.log(1 / 5)], abs=0.005)
    assert ('"factor"' in factor.message, 'for "flat",' in improper.message) == (True, True)
    assert (unchecked.code, '"penalty"' in unchecked.message) == ("unchecked-term", True)


def test_numpyros_priors_are_measured_under_any_mask_or_scale():
    import numpyro
    import numpyro.distributions as dist

    def model():
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()).expand([2]))
        numpyro.sample("masked", dist.Normal().expand([2]).mask(False).to_event(1))
        numpyro.sample("sound", dist.Normal().expand([2]).mask(np.array([True, False])))
        numpyro.sample("boxed", dist.ImproperUniform(dist.constraints.interval(0, 3), (), ()))
        with numpyro.handlers.scale(scale=2):
            numpyro.sample("squared", dist.Normal())

    found = constant_of(ub.from_numpyro(model))
    assert found.value == pytest.approx(-np.log(3))
    assert measured(found.notices) == pytest.approx([-np.log(4 * np.pi) / 2], abs=0.005)
    assert 'for "flat", "masked",' in found.notices[1].message and len(found.notices) == 2
