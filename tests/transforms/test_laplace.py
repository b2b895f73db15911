import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ububu_dist as ub
from tests.fixtures.maps import Walk
from ububu_dist.density.limits import check_options
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError, NumericalError
from ububu_dist.frontends.builtin.gaussian import gaussian_model
from ububu_dist.job.options import Estimator
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.transforms.linear.laplace import laplace_geometry
from ububu_dist.transforms.linear.mode import descend


def geometry_of(model, **options):
    return laplace_geometry(target := Target(model), Estimator(**options), target.start)


def test_a_badly_scaled_nearly_collinear_regression_gets_its_exact_laplace_fit():
    random = np.random.default_rng(0)
    year = 2000 + random.random(100)
    design = np.stack([np.ones(100), year, 1e-5 * random.standard_normal(100)], axis=1)
    y = year + random.standard_normal(100)
    geometry = geometry_of(ub.Model(lambda b: -0.5 * jnp.sum((y - design @ b) ** 2), np.zeros(3)))
    sd = np.sqrt(geometry.whitening.variances())
    assert np.all(np.abs(geometry.centre - np.linalg.lstsq(design, y)[0]) < 1e-5 * sd)
    whitened = design @ geometry.whitening.matrix
    np.testing.assert_allclose(whitened.T @ whitened, np.eye(3), atol=1e-5)


def test_the_search_leaves_a_saddle_point():
    geometry = geometry_of(ub.Model(lambda x: -((x[0] ** 2 - 4) ** 2) - x[1] ** 2, np.zeros(2)))
    np.testing.assert_allclose(np.abs(geometry.centre), [2, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("wanted", "kind", "curvatures"), [("auto", "diagonal", (1, 1)), ("none", "none", (1, 100))]
)
def test_a_diagonal_hessian_needs_no_dense_whitening(wanted, kind, curvatures):
    geometry = geometry_of(gaussian_model(1000, 100.0), precondition=wanted)
    assert geometry.kind == kind
    np.testing.assert_allclose(geometry.curvatures, curvatures, rtol=0.05)


def test_a_model_too_large_for_dense_whitening_gets_a_diagonal_one_or_a_refusal():
    target = Target(ub.Model(lambda x: -jnp.sum((x - 1) ** 2) - jnp.sum(jnp.diff(x) ** 2), np.zeros(30_000)))
    geometry = laplace_geometry(target, Estimator(), target.start)
    assert geometry.kind == "diagonal"
    np.testing.assert_allclose(geometry.centre, 1, atol=1e-4)
    with pytest.raises(InputError, match=r"needs about 22 GB.*diagonal"):
        check_options(target, Estimator(precondition="dense"))


X = np.random.default_rng(0).standard_normal((50, 2))
IMPROPER = {
    "sum": (lambda p: -((p["a"] + p["b"]) ** 2) - p["c"] ** 2, "flat direction, in a, b:"),
    "unused": (lambda p: -(p["a"] ** 2) - p["c"] ** 2, "flat direction, in b:"),
    "product": (lambda p: -50 * (p["a"] * p["b"] - 2) ** 2 - p["c"] ** 2, "flat direction, in a, b:"),
    "unbounded": (lambda p: p["a"] - p["b"] ** 2 - p["c"] ** 2, r"no finite mode.* along a\."),
    "plateau": (lambda p: -jnp.exp(-p["a"]) - p["b"] ** 2 - p["c"] ** 2, r"no finite mode.* along a\."),
    "separable": (
        lambda p: (
            jnp.sum(jax.nn.log_sigmoid(np.sign(X[:, 0]) * (X[:, 0] * p["a"] + X[:, 1] * p["b"])))
            - p["c"] ** 2
        ),
        "no finite mode.* along a",
    ),
}


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_is_refused_with_the_parameters_involved(name):
    logdensity, message = IMPROPER[name]
    with pytest.raises(NumericalError, match=message):
        geometry_of(ub.Model(logdensity, {"a": 1.0, "b": 1.5, "c": 1.0}))


def random_walk(whitening):
    return ub.Model(
        lambda x: -2 * jnp.sum(jnp.diff(x, prepend=0) ** 2),
        np.ones(50),
        whitening=lambda x: whitening(np.full(50, 0.5)),
    )


def test_a_model_can_bring_its_own_whitening(tmp_path):
    first = ub.estimate(random_walk(Walk), tmp_path, inline=True, chains=4, replicates=4)
    assert first.settings["precondition"] == "structured"
    resumed = ub.resume(tmp_path, 6, model=random_walk(Walk), inline=True)
    np.testing.assert_allclose(resumed.sd["x"], 0.5 * np.sqrt(np.arange(1, 51)), rtol=1e-9)


def test_a_geometry_survives_pickling_and_storage():
    target = Target(random_walk(Walk))
    geometry = laplace_geometry(target, Estimator(), target.start)
    for copy in (pickle.loads(pickle.dumps(geometry)), Geometry.from_arrays(geometry.to_arrays(), target)):
        np.testing.assert_array_equal(copy.whitening.variances(), geometry.whitening.variances())
        np.testing.assert_array_equal(copy.centre, geometry.centre)


@pytest.mark.parametrize("coordinate", [0, 17, 49])
def test_a_whitening_with_one_wrong_variance_is_refused(coordinate):
    class Careless(Walk):
        def variances(self):
            return np.cumsum(self.scale**2) * (1 + 1e-4 * (np.arange(50) == coordinate))

    with pytest.raises(InputError, match="variances are not the diagonal"):
        geometry_of(random_walk(Careless))


def test_a_whitening_whose_apply_is_wrong_only_in_a_narrow_coordinate_is_refused():
    class Careless(Diagonal):
        def apply(self, z):
            return self.scale * z * np.array([1, 2])

    scale = np.array([1e3, 1e-4])
    model = ub.Model(
        lambda x: -jnp.sum((x / scale) ** 2) / 2, np.zeros(2), whitening=lambda x: Careless(scale)
    )
    with pytest.raises(InputError, match="not the transpose"):
        geometry_of(model)


def test_a_cheap_descent_holds_blas_to_one_thread_and_gives_the_callers_threads_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    target, seen = Target(ub.Model(lambda x: -jnp.sum((x - 3) ** 2), np.zeros(2))), set()
    start, evaluate = target.start, target.evaluate
    monkeypatch.setattr(target, "evaluate", lambda x: seen.update(threads()) or evaluate(x))
    with threadpool_limits(2, "blas"):
        np.testing.assert_allclose(descend(target, start), 3)
        assert (min(seen), threads()) == (1, {2})
