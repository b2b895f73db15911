"""Models with a solver, a callback or a custom derivative, which JAX differentiates only in reverse."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental import io_callback
from jax.experimental.ode import odeint
from scipy import stats

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from ububu_dist.density.traced.target import Target
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator

TIMES = np.linspace(0.5, 4, 6)
AMOUNTS = 1 / (1 + 0.7 * TIMES) + 0.03 * np.random.default_rng(0).normal(size=6)
SMALL = {"chains": 4, "replicates": 16}


def closed_form(rate):
    """The solution of y' = -rate·y² from 1."""
    return 1 / (1 + rate * TIMES)


def moments():
    def log_density(rate):
        likelihood = stats.norm.logpdf(AMOUNTS, closed_form(rate), 0.03).sum(axis=1, keepdims=True)
        return stats.lognorm.logpdf(rate, 1) + likelihood

    return grid_moments(log_density, lambda rate: {"path": closed_form(rate)}, rate=(0.3, 1.3, 1000))


def reaction(solve, report_path=True):
    def model(y):
        path = solve(numpyro.sample("rate", dist.LogNormal()))
        if report_path:
            numpyro.deterministic("path", path)
        numpyro.sample("y", dist.Normal(path, 0.03), obs=y)

    return ub.from_numpyro(model, AMOUNTS)


def by_odeint(tolerance):
    times = np.append(0, TIMES)
    return lambda rate: odeint(lambda y, _, k: -k * y**2, 1.0, times, rate, rtol=tolerance, atol=tolerance)[
        1:
    ]


def by_diffrax(rate):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, y, k: -k * y**2),
        diffrax.Bosh3(),
        *(0.0, 4.0, 0.1, 1.0, rate),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
        max_steps=64,
    ).ys


def by_callback(forward=closed_form, call=jax.pure_callback, dtype=None, **options):
    def pull(rate, cotangent):
        return -(cotangent * TIMES * closed_form(rate[..., None]) ** 2).sum(axis=-1)

    @jax.custom_vjp
    def solve(rate):
        shape = jax.ShapeDtypeStruct((6,), dtype or rate.dtype)
        return call(lambda each: forward(each[..., None]), shape, rate, **options)

    def backward(rate, cotangent):
        return (call(pull, jax.ShapeDtypeStruct((), dtype or rate.dtype), rate, cotangent, **options),)

    solve.defvjp(lambda rate: (solve(rate), rate), backward)
    return solve


def batch_at(model, rates):
    """The gradients of a batch of chains."""
    return Target(model).evaluate_rows(np.log(rates)[:, None])[1][:, 0]


@pytest.mark.long
def test_odeint_is_right_and_only_the_outputs_that_need_it_lose_their_control_variates():
    result = ub.estimate(reaction(by_odeint(1e-5)), inline=True, **SMALL)
    assert_right(result, moments())
    assert (result.calibration.readout.mean_coefficient != 0).tolist() == [False] * 6 + [True]


@pytest.mark.long
def test_diffrax_is_right():
    assert_right(
        ub.estimate(reaction(by_diffrax, report_path=False), inline=True, **SMALL),
        {"rate": moments()["rate"]},
    )


def test_a_solver_that_gives_up_fails_its_own_chain_and_no_other():
    potential, gradient = Target(reaction(by_diffrax)).evaluate_rows(np.log([[0.7], [1e9], [0.6]]))
    assert np.isfinite(potential).tolist() == [True, False, True]
    np.testing.assert_allclose(gradient[::2, 0], batch_at(reaction(closed_form), [0.7, 0.6]), rtol=0.02)


def test_a_solver_with_no_limit_of_its_own_is_given_one():
    stiff = reaction(
        lambda rate: odeint(lambda y, t, k: k * (jnp.cos(t) - y), 1.0, np.append(0, TIMES), rate)[1:]
    )
    assert np.isnan(Target(stiff).evaluate(np.array([30.0]))[0])


def test_a_solvers_tolerance_is_mentioned_only_where_it_matters():
    def roughness(tolerance):
        return explore(Target(reaction(by_odeint(tolerance))), Estimator(), 0).roughness

    assert roughness(1e-6).notices == ()
    (notice,) = roughness(1e-2).notices
    assert (notice.code, "tolerances" in notice.message) == ("gradient-mismatch", True)


def test_a_parameter_is_reported_without_the_solver():
    target = Target(reaction(by_odeint(1e-6), report_path=False))
    assert "while" in target.trace(target.potential).operations
    assert "while" not in target.trace(target.derived).operations


def test_a_custom_vjp_needs_no_forward_mode():
    solve = jax.custom_vjp(closed_form)
    solve.defvjp(lambda k: (solve(k), k), lambda k, cotangent: (-(cotangent * TIMES) @ solve(k) ** 2,))
    assert_right(ub.estimate(reaction(solve), inline=True, **SMALL), moments())


@pytest.mark.parametrize("inline", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_callback_written_for_one_chain_is_right(inline):
    assert_right(ub.estimate(reaction(by_callback()), inline=inline, workers=1, **SMALL), moments())


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"vmap_method": "sequential"}, 1e-12),
        ({"vmap_method": "broadcast_all"}, 1e-12),
        ({"vmap_method": "expand_dims"}, 1e-12),
        ({"call": io_callback}, 1e-12),
        ({"forward": lambda rate: closed_form(rate.at[0].add(0))}, 1e-12),
        ({"dtype": jnp.float32}, 1e-4),
    ],
)
def test_callbacks_as_people_write_them_give_a_batch_its_gradients(options, tolerance):
    rates = np.linspace(0.4, 0.6, 32)
    expected = batch_at(reaction(closed_form), rates)
    np.testing.assert_allclose(batch_at(reaction(by_callback(**options)), rates), expected, rtol=tolerance)


def failing_above(limit):
    def forward(rate):
        if rate > limit:
            raise ArithmeticError("the simulation diverged")
        return closed_form(rate)

    return reaction(by_callback(forward))


def test_a_callbacks_exception_is_shown_at_its_line_if_it_matters(capfd):
    with pytest.raises(ub.InputError, match=r"(?s)simulation diverged.*test_solvers.py, line \d+"):
        Target(failing_above(-1))
    fault = explore(Target(failing_above(0.72)), Estimator(), 0).roughness.fault
    assert "wall in rate" in fault
    assert "simulation diverged" in fault
    assert np.isfinite(batch_at(failing_above(5), [0.7, 9.0])).tolist() == [True, False]
    assert pickle.loads(pickle.dumps(Target(failing_above(0.72)))).opaque
    assert "Traceback" not in capfd.readouterr().err


def test_a_callback_with_no_derivative_is_told_how_to_get_one():
    with pytest.raises(ub.InputError, match=r"(?s)no derivative.*custom_vjp"):
        Target(reaction(lambda k: jax.pure_callback(closed_form, jax.ShapeDtypeStruct((6,), k.dtype), k)))


def test_a_slow_callback_is_costed_by_its_time(monkeypatch):
    clock = [0.0]

    def slow(rate):
        clock[0] += 0.03
        return closed_form(rate)

    monkeypatch.setattr("time.perf_counter", lambda: clock[0])
    assert Target(reaction(by_callback())).gradient_seconds() < 1e-4
    assert 0.007 < Target(reaction(by_callback(slow))).gradient_seconds() < 0.07
