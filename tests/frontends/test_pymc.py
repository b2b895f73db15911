import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ububu_dist as ub
from tests.quadrature import assert_right
from tests.support import derived
from ububu_dist.base.layout import flat_names, unflatten
from ububu_dist.density.fingerprint import fingerprint
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.pymc import operations
from ububu_dist.job.identity import changed_model
from ububu_dist.job.options import Resources
from ububu_dist.runtime.launch import Where, open_pool
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.precision import choose_dtype
from ububu_dist.ububu.pilot.workers import PilotWorkers

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(100, 3)), RANDOM.normal(size=100)


@pytest.fixture(scope="module")
def pm():
    """Imported late, since every process of a parallel run imports this file."""
    import pymc

    return pymc


def outputs(target, x):
    return unflatten(target.layout, derived(target, x))


def test_transforms_deterministics_and_coords_carry_over_to_estimates_and_draws(pm, tmp_path):
    counts, events = np.array([30, 12, 58]), np.array([14, 40])
    with pm.Model(coords={"kind": ["a", "b", "c"], "year": [2020, 2021]}) as model:
        pm.Multinomial("counts", 100, pm.Dirichlet("p", np.ones(3), dims="kind"), observed=counts)
        rate = pm.Gamma("rate", 2, 1, dims="year")
        pm.Poisson("events", rate, observed=pm.Data("seen", events))
        pm.Deterministic("wait", 1 / rate, dims="year")
    posterior = ub.from_pymc(model)
    result = ub.estimate(posterior, tmp_path, inline=True, quantiles=[], chains=16)
    laws = {
        "p": stats.beta(counts + 1, 102 - counts),
        "rate": stats.gamma(2 + events, scale=1 / 2),
        "wait": stats.invgamma(2 + events, scale=2),
    }
    assert_right(result, {name: (law.mean(), law.std()) for name, law in laws.items()})
    assert result.names[2:4] == ["p[c]", "rate[2020]"]
    draws = ub.sample(posterior, draws=100, chains=2, out=tmp_path, inline=True).posterior
    assert draws["rate"].sel(year=2021).mean() == pytest.approx(21, abs=1.5)
    pm.set_data({"seen": events + 1}, model=model)
    assert "density" in changed_model(
        fingerprint(Target(posterior)), fingerprint(Target(ub.from_pymc(model)))
    )


def test_a_worker_computes_in_both_precisions_and_no_global_setting_changes(pm):
    with pm.Model():
        pm.Normal("y", X @ pm.Normal("beta", shape=3), pm.HalfNormal("sigma"), observed=Y)
        target = Target(ub.from_pymc())
    assert {array.shape for array in target.arrays} == {X.shape, Y.shape}
    script = """if True:
        import os, pickle, sys, jax, numpy as np
        from ububu_dist.density.traced.placement import to_device
        target = pickle.load(sys.stdin.buffer)
        wide = target.evaluate(np.ones(4))[1]
        narrow = jax.jit(target.gradient)(np.ones(4, "f4"), to_device(target.arrays, np.float32))
        state = jax.config.jax_enable_x64, os.environ.get("XLA_FLAGS"), jax.device_count()
        pickle.dump((wide, np.asarray(narrow), state), sys.stdout.buffer)"""
    wide, narrow, state = pickle.loads(
        subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(target))
    )
    residuals = (Y - X.sum(axis=1)) / np.e
    np.testing.assert_allclose(wide, [*(1 - X.T @ residuals / np.e), np.e**2 + 99 - residuals @ residuals])
    np.testing.assert_allclose(narrow, wide, rtol=1e-4)
    assert (narrow.dtype, state) == (np.float32, (False, os.environ.get("XLA_FLAGS"), 1))


def test_priors_are_read_from_the_graph(pm):
    with pm.Model():
        s = pm.HalfNormal("s", 2)
        pm.Normal("normal", 3 * s, s, shape=2)
        pm.StudentT("t", nu=4, mu=1, sigma=s)
        pm.LogNormal("lognormal", 1, s)
        pm.Gamma("gamma", 9, s)
        pm.InverseGamma("inverse", 9, s)
        pm.Exponential("exponential", s)
        pm.HalfCauchy("cauchy", s)
        pm.ZeroSumNormal("zero", s, shape=3)
        pm.MvNormal("pair", [0, 1], s**2 * np.array([[1, 0.6], [0.6, 1]]))
        pm.Normal("ordered", 0, s, transform=pm.distributions.transforms.ordered, initval=[0, 1], shape=2)
        target = Target(ub.from_pymc())
    x = np.full(target.dimension, np.log(5))
    found = unflatten(target.parameters, target.prior_rows(x[None])[:, 0])
    expected = {
        "s": [np.log(2), 1],
        "normal": [[15, 15], [5, 5]],
        "t": [1, 5],
        "lognormal": [1, 5],
        "gamma": [np.log(9 / 5), 1 / 3],
        "inverse": [np.log(5 / 9), 1 / 3],
        "exponential": [-np.log(5), 1],
        "cauchy": [np.log(5), 1],
        "zero": [[0, 0], [5, 5]],
        "pair": [[0, 1 + 0.6 * np.log(5)], [5, 4]],
        "ordered": np.full((2, 2), np.nan),
    }
    for name, pair in expected.items():
        np.testing.assert_allclose(found[name], pair, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("mean", [-60.0, 0.3, 60.0])
def test_a_truncated_normal_has_its_gradient_far_from_its_bound_too(pm, mean):
    with pm.Model():
        pm.TruncatedNormal("y", pm.Flat("mean", initval=mean), 1, lower=0, observed=[1.0])
        target = Target(ub.from_pymc())
    slope = 1 - mean - np.exp(stats.norm.logpdf(mean) - stats.norm.logcdf(mean))
    assert target.start == [mean]
    assert -target.evaluate(target.start)[1] == pytest.approx(slope, abs=1e-3)


def test_added_special_functions_agree_with_scipy():
    orders, xs = np.meshgrid([-1, 0, 1, 2.5, 7, 40, 300], [1e-3, 0.5, 9, 130, 2e3, 1e5])
    a, b, x = np.array([[0.2, 3, 40, 900, 2], [1, 0.5, 7, 1000, 5], [0.3, 0.999, 0.2, 0.47, 1]])
    with on_host():
        np.testing.assert_allclose(
            operations.ive(orders, xs), special.ive(orders, xs), rtol=1e-8, atol=1e-290
        )
        slopes = jax.jit(jax.vmap(jax.grad(operations.betainc, (0, 1, 2))))(a, b, x)

    def covariance(logarithm, centre, law, t):
        return (logarithm(t) - centre) * np.exp(law.logpdf(t))

    for slope, logarithm, own in ((slopes[0], np.log, a), (slopes[1], lambda t: np.log1p(-t), b)):
        for at in range(len(a)):
            # The derivative in a shape is the covariance of the event with that shape's statistic.
            centre = special.digamma(own[at]) - special.digamma(a[at] + b[at])
            law, ends = stats.beta(a[at], b[at]), (0, x[at])
            exact = integrate.tanhsinh(partial(covariance, logarithm, centre, law), *ends, rtol=1e-10)
            assert slope[at] == pytest.approx(exact.integral, rel=1e-4, abs=1e-9 * (x[at] == 1))
    np.testing.assert_allclose(slopes[2], stats.beta.pdf(x, a, b), rtol=1e-7)


def test_a_hurdle_and_an_interpolated_prior_have_pymcs_density(pm):
    with pm.Model() as model:
        mean = pm.Interpolated("mean", np.array([1.0, 2, 5]), np.array([0.1, 1, 0.3]))
        pm.HurdleNegativeBinomial("y", 0.5, mean, pm.Exponential("alpha", 1), observed=[0, 3, 1])
    target, x = Target(ub.from_pymc(model)), np.array([0.3, 0.7])
    theirs = model.compile_logp(mode="FAST_COMPILE")(
        dict(zip((v.name for v in model.value_vars), x, strict=True))
    )
    assert -target.evaluate(x)[0] == pytest.approx(theirs)


def test_a_parameter_check_bounds_the_support_as_in_pymcs_own_sampler(pm):
    with pm.Model():
        pm.Bernoulli("y", pm.Normal("p", 0.5, 1), observed=[1, 1])
        target = Target(ub.from_pymc())
    assert [np.isfinite(target.evaluate(np.array([p]))[0]) for p in (0.9, 1.1)] == [True, False]


def test_masks_missing_values_and_chosen_quantities(pm):
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        b = pm.Normal("b", shape=100)
        pm.Normal("y", b[Y > 0].sum(), observed=np.array([1, np.nan]))
        pm.Deterministic("noisy", b[0] + pm.Normal.dist())
        pm.Deterministic("positive", b[0] > 0)
    target = Target(posterior := ub.from_pymc(model))
    assert list(found := outputs(target, np.arange(101.0))) == ["b", "y_unobserved", "y", "positive"]
    assert (found["y"].tolist(), '"noisy"' in posterior.notes[0]) == ([1, 100], True)
    assert flat_names(Target(ub.from_pymc(model, var_names=["positive"])).layout) == ["positive"]
    with pytest.raises(ub.InputError, match='Did you mean "positive"'):
        ub.from_pymc(model, var_names=["positiv"])


def test_starting_values_are_on_the_constrained_scale(pm):
    with pm.Model():
        pm.Dirichlet("p", np.ones(3))
        pm.Uniform("u", 2, 9, shape=2)
        posterior = ub.from_pymc()
    target = Target(posterior, {"p": [0.2, 0.3, 0.5], "u": 3})
    np.testing.assert_allclose(derived(target, target.start), [0.2, 0.3, 0.5, 3, 3])
    with pytest.raises(ub.InputError, match=r"start\.u is outside"):
        Target(posterior, {"u": 1})


def test_what_jax_cannot_run_is_refused_at_the_users_line(pm):
    import pytensor.tensor as pt
    from pytensor.compile.ops import wrap_py

    black_box = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: x)
    here = f".*{Path(__file__).name}, line"
    faults = {
        '"k" is discrete.*pm.Truncated' + here: lambda a: pm.Normal("y", a + pm.Poisson("k", 2), observed=Y),
        '"y".*has no JAX form.*wrap_jax' + here: lambda a: pm.Normal("y", black_box(a), observed=Y),
        '"d".*var_names': lambda a: pm.Deterministic("d", black_box(a)),
        '"y" is random': lambda a: pm.Simulator(
            "y", lambda rng, a, size: rng.normal(a, 1, size), a, observed=Y
        ),
    }
    for message, add in faults.items():
        with pm.Model(), pytest.raises(ub.InputError, match=f"(?s){message}"):
            add(pm.Normal("a"))
            ub.from_pymc()


@pytest.mark.parametrize("shared", [True, False])
def test_a_moved_limit_is_a_different_model_though_no_probe_reaches_it(pm, shared):
    def with_limit(limit):
        with pm.Model():
            pm.Deterministic("high", pm.Normal("mu", 0, 100) > (pm.Data("limit", limit) if shared else limit))
            return fingerprint(Target(ub.from_pymc()))

    assert changed_model(with_limit(108.0), with_limit(108.0)) is None
    assert "constants have changed" in changed_model(with_limit(108.0), with_limit(108.01))


def test_an_index_out_of_range_is_refused_as_in_pymc(pm):
    import pytensor.tensor as pt

    codes = np.array([1, 2, 3])
    for add in (
        lambda a: pm.Normal("y", a[0] * pt.as_tensor(Y[:3])[pm.Data("codes", codes)], observed=Y[:3]),
        lambda a: pm.Deterministic("y", a[pm.Data("codes", codes)]),
        lambda a: pm.Potential("y", pt.zeros(3)[pm.Data("codes", codes)].inc(a).sum()),
    ):
        with pm.Model(), pytest.raises(ub.InputError, match=r'"y" indexes past the end.*start at 0'):
            add(pm.Normal("a", shape=3))
            ub.from_pymc()


def test_a_switch_on_data_may_hide_a_log_of_zero(pm):
    dose = np.array([0.0, 1, np.e])
    with pm.Model():
        b = pm.Flat("b")
        pm.Normal("y", pm.math.switch(dose > 0, b * pm.math.log(dose), 0), observed=[5.0, 5, 5])
        pm.Poisson("n", dose * pm.math.exp(b), observed=[0, 2, 4])
        target = Target(ub.from_pymc())
    assert -target.evaluate(np.ones(1))[1] == pytest.approx(4 + 6 - np.e * (1 + np.e))


@pytest.mark.parametrize("mode", [0.0, 3.0])
def test_an_angle_has_one_turn_wherever_its_mode_is(pm, mode):
    with pm.Model():
        pm.Deterministic("near", pm.math.cos(pm.VonMises("theta", mode, 4) - mode))
        posterior = ub.from_pymc(var_names=["near"])
    result = ub.estimate(posterior, inline=True, quantiles=[])
    mean, square = special.iv(1, 4) / special.iv(0, 4), (1 + special.iv(2, 4) / special.iv(0, 4)) / 2
    assert_right(result, {"near": (mean, np.sqrt(square - mean**2))})
    started = Target(posterior, {"theta": -2.0})
    assert derived(started, started.start) == pytest.approx(np.cos(2 + mode))


def test_a_run_of_an_angle_on_the_whole_line_goes_on_there(pm, tmp_path):
    with pm.Model():
        pm.VonMises("theta", 1, 60.0)
        posterior = ub.from_pymc()
    options = {"inline": True, "quantiles": [], "replicates": 2}
    first = ub.estimate(posterior.workflow.earlier, tmp_path, **options)
    assert (
        ub.estimate(posterior, tmp_path, **options).to_dict()["quantities"] == first.to_dict()["quantities"]
    )


def test_float32_is_not_chosen_where_it_fails_a_sum_to_zero(pm):
    group = np.resize(np.arange(7), 20_000)
    with pm.Model():
        pm.Normal("y", pm.ZeroSumNormal("a", shape=7)[group], 10, observed=np.resize(Y, 20_000))
        target = Target(ub.from_pymc())
    geometry = Geometry("diagonal", np.zeros(6), Diagonal(np.full(6, 0.2)))
    with open_pool(Where(inline=True), Resources(), print) as pool:
        pool.share("target", target)
        assert (
            choose_dtype(Context.open(PilotWorkers(pool, 1, target), target, geometry), "auto")[0].dtype
            == "float64"
        )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_erfcx_has_no_gap_before_its_series(dtype):
    x = np.array([-3, 0, 7.9, 8.1, 9.3, 24.9, 26.58, 1e4], dtype)
    with jax.enable_x64(dtype == "float64"):
        found, slope = jax.vmap(jax.value_and_grad(operations.erfcx))(x)
    exact = special.erfcx(wide := x.astype(float))
    np.testing.assert_allclose(found, exact, rtol=200 * np.finfo(dtype).eps)
    np.testing.assert_allclose(slope, 2 * wide * exact - 2 / np.sqrt(np.pi), rtol=1e-2)


def test_a_bambi_model_reports_the_intercept_that_bambi_does():
    import bambi

    table = pd.DataFrame(
        {"y": Y, "x": X[:, 0] + 3, "h": np.resize(list("pqr"), 100), "g": np.resize(list("abcd"), 100)}
    )
    model = bambi.Model("y ~ x + h + (1|g)", table)
    target, bare = Target(ub.from_pymc(model)), Target(ub.from_pymc(model.backend.model))
    x = RANDOM.normal(size=target.dimension)
    found = outputs(target, x)
    assert set(found) == {"sigma", "Intercept", "x", "h", "1|g_sigma", "1|g"}
    by_hand = (
        found["Intercept"]
        + found["x"] * table.x
        + np.resize([0, *found["h"]], 100)
        + np.resize(found["1|g"], 100)
    )
    np.testing.assert_allclose(by_hand, outputs(bare, x)["mu"])
    assert ("1|g[c]" in flat_names(target.layout), "Intercept" in bare.model.notes[0]) == (True, True)


def test_a_minibatch_stands_for_all_its_rows_which_are_then_found(pm):
    x, y = np.linspace(0, 1, 80), np.arange(80, dtype=np.int32) % 5
    with pm.Model():
        some_x, some_y = pm.Minibatch(x, y, batch_size=4)
        mean, size = pm.math.exp(pm.Normal("slope", initval=0.5) * some_x), pm.Exponential("size", 1)
        pm.NegativeBinomial("y", mu=mean, alpha=size, observed=some_y, total_size=80)
        target = RowsTarget(HostModel(ub.from_pymc()))
    # The rows read the size and its log gamma, among other things. They are expanded in the size alone.
    assert (target.start[0], target.split.count, target.split.size) == (0.5, 80, 2)
    likelihood = stats.nbinom(2, 2 / (2 + np.exp(0.3 * x))).logpmf(y).sum()
    expected = likelihood + stats.norm.logpdf(0.3) - 2 + np.log(2)
    np.testing.assert_allclose(-target.evaluate(np.array([0.3, np.log(2)]))[0], expected)
