"""The sparse Hessian, and the map that is made of it, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import ububu_dist as ub
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import Target
from ububu_dist.job.options import Estimator
from ububu_dist.transforms.maps import first_map
from ububu_dist.transforms.pullback import Transported
from ububu_dist.transforms.sparse import elimination
from ububu_dist.transforms.sparse.factor import Factor
from ububu_dist.transforms.sparse.following import follow
from ububu_dist.transforms.sparse.marginal import Laplace
from ububu_dist.transforms.sparse.pattern import colours, find_pattern
from ububu_dist.transforms.sparse.structure import find_structure
from ububu_dist.transforms.sparse.variances import variances

SIDE = 14
RANDOM = np.random.default_rng(0)
Y, GROUP = RANDOM.normal(size=SIDE**2), RANDOM.integers(50, size=SIDE**2)


def symmetric(kind, size):
    rows = np.arange(size - 1)
    if kind == "crossed":
        rows, columns = np.repeat(np.arange(200, size), 6), RANDOM.zipf(1.3, 6 * (size - 200)) % 200
    else:
        columns = rows + 1 if kind == "series" else RANDOM.integers(size, size=size - 1)
    half = sparse.csr_array((10 ** RANDOM.uniform(-1, 1, len(rows)), (rows, columns)), (size, size))
    return sparse.csr_array(half + half.T + sparse.eye_array(size))


@pytest.mark.parametrize(
    ("kind", "usual", "most"), [("series", 3, 150), ("tree", 3, 300), ("crossed", 6, 500)]
)
def test_a_pattern_is_found_from_few_products_and_its_colours_give_every_entry(kind, usual, most):
    matrix, probes = symmetric(kind, 20_000), []

    def times(vectors):
        probes.append(len(vectors))
        return vectors @ matrix, np.full(vectors.shape, 1e-9)

    pattern = find_pattern(times, 20_000, usual, RANDOM)
    assert ((pattern != (matrix != 0)).nnz, sum(probes) < most) == (0, True)
    colour, rows, columns = colours(pattern)
    products = (np.arange(colour.max() + 1)[:, None] == colour) @ matrix
    np.testing.assert_allclose(products[colour[columns], rows], matrix[rows, columns])
    assert 2 * len(rows) == matrix.nnz + 20_000


def test_a_series_takes_few_rounds_and_too_large_a_factor_is_refused(monkeypatch):
    found = elimination.eliminate(pattern := sparse.csr_array(symmetric("series", 4096) != 0))
    assert (len(found.ends) <= 8, len(found.later) < 2 * 4096) == (True, True)
    monkeypatch.setattr(elimination, "MOST_ENTRIES", 4096)
    assert elimination.eliminate(pattern) is None


def lattice(sums):
    """Gaussian given its scales: a map with a soft sum to zero, centred groups, and a level."""

    def logdensity(p):
        grid, effects = p["map"].reshape(SIDE, SIDE), p["groups"] - sums * p["groups"].mean()
        prior = jnp.sum(jnp.diff(grid) ** 2) + jnp.sum(jnp.diff(grid.T) ** 2) + p["level"] ** 2
        prior += p["map"].sum() ** 2 if sums else p["map"][0] ** 2
        prior += jnp.sum(p["groups"] ** 2) * jnp.exp(-2 * p["tau"]) + 100 * p["tau"]
        residuals = Y - p["level"] - jnp.exp(p["sigma"]) * p["map"] - effects[GROUP]
        return -(prior + residuals @ residuals + 30 * (p["tau"] ** 2 + p["sigma"] ** 2)) / 2

    def observables(p):
        return p | {name: jnp.exp(p[name]) for name in ("sigma", "tau")}

    init = {"groups": np.zeros(50), "level": 0.0, "map": np.zeros(SIDE**2), "sigma": 0.0, "tau": 0.0}
    return Target(ub.Model(logdensity, init, None, observables))


@pytest.mark.parametrize("sums", [False, True])
def test_the_map_whitens_the_field_at_any_scales_and_its_determinant_and_slopes_are_exact(sums):
    target = lattice(sums)
    host, size = target, target.dimension
    structure = find_structure(host, x := 0.1 * RANDOM.normal(size=size), RANDOM)
    assert (structure.scales.tolist(), structure.border.tolist()) == ([size - 2, size - 1], [50])
    assert len(structure.sums) == 2 * sums

    def hessian(at):
        return host.curvature(at, np.eye(size))[np.ix_(structure.latent, structure.latent)]

    factor, vector = Factor(structure.hessian(host, x), structure.elimination), RANDOM.normal(size=size - 2)
    np.testing.assert_allclose(hessian(x) @ factor.solve(vector), vector, atol=1e-4)
    assert factor.log_volume == pytest.approx(-np.linalg.slogdet(hessian(x))[1] / 2, abs=1e-4)

    laplace = Laplace(host, structure)
    field, _ = follow(laplace, *laplace.peak(laplace.given(x)))
    w = np.append([1.2, -1.7], RANDOM.normal(size=size - 2))
    with on_host():
        own = jax.tree.map(jnp.asarray, field)
        forward, slopes = jax.jit(own.forward), jax.jit(jax.jacrev(lambda at: own.forward(at)[0]))
        (x, log_det), jacobian, at_centre = jax.device_get((forward(w), slopes(w), slopes(0 * w)))
        np.testing.assert_allclose(jax.jit(own.linearised)(w)[1], at_centre @ w, atol=1e-10)
    assert log_det + field.log_volume == pytest.approx(np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(variances(field, np.abs(w)), at_centre**2 @ w**2, rtol=1e-9)
    whitening = jacobian[structure.latent, 2:]
    np.testing.assert_allclose(whitening.T @ hessian(x) @ whitening, np.eye(size - 2), atol=0.03)

    moved = w + 1e-5 * np.array([0, 1, -1])[:, None] * (direction := RANDOM.normal(size=size))
    potential, gradient = Transported(target, field).evaluate_rows(moved)
    assert gradient[0] @ direction == pytest.approx((potential[1] - potential[2]) / 2e-5, rel=1e-5)


def test_a_diagonal_field_with_no_scales_has_an_affine_map():
    sd = np.geomspace(0.1, 10, 100)
    target = Target(ub.Model(lambda x: -jnp.sum((x / sd - 1) ** 2) / 2, np.zeros(100)))
    fit = first_map(target, Estimator(precondition="sparse"), None, 0, RANDOM)
    np.testing.assert_allclose(fit.x, sd * (1 + fit.z), atol=1e-4)


def test_a_dense_hessian_is_told_from_a_few_gradients():
    target = Target(model := ub.Model(lambda z: -jnp.sum(jnp.cumsum(z) ** 2) - z @ z, np.zeros(2000)))
    assert find_structure(target, RANDOM.normal(size=2000), RANDOM) is None
    assert target.usage.gradients < 100
    with pytest.raises(ub.NumericalError, match="not sparse"):
        ub.estimate(model, precondition="sparse", inline=True)
