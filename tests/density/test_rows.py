"""Finding a model's rows, and sampling them."""

import jax
import numpy as np
import pytest

from tests import tall_models
from tests.fixtures.write import rows as group_model
from ububu_dist.density.build import checked_density
from ububu_dist.density.rows.passes import POINTS, Passes
from ububu_dist.density.rows.strata import Sizes, Strata
from ububu_dist.density.rows.target import RowsTarget
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.target import Target
from ububu_dist.errors import InputError
from ububu_dist.job.options import Estimator


@pytest.mark.parametrize("model", tall_models.IN_ROWS)
def test_blocks_of_rows_add_up_to_the_density_as_it_is_written(model, monkeypatch):
    monkeypatch.setattr("ububu_dist.density.rows.split._BLOCK_ROWS", (64, 64))  # the last block is partial
    monkeypatch.setattr(RowsTarget, "_compare_with", lambda *_: None)
    whole = HostModel(tall_models.built(model, 300))
    target, x = RowsTarget(whole), np.random.default_rng(1).normal(size=whole.dimension)
    assert target.split.count >= 299 and target.split.size <= whole.dimension
    for own, expected in zip(target.evaluate(x), whole.evaluate(x), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-7)


def test_rows_that_do_not_add_up_are_not_used(monkeypatch):
    monkeypatch.setattr("ububu_dist.density.rows.sums._weighted", lambda weight, rows: 1.001 * weight * rows)
    with pytest.raises(InputError, match="do not add up"):
        checked_density(group_model(), {}, Estimator(gradients="svrg"))


@pytest.mark.parametrize(
    ("model", "reason"),
    [(tall_models.centred_predictor, "centred"), (tall_models.running_total, "other rows")],
)
def test_rows_that_depend_on_all_the_others_get_exact_gradients_and_a_reason(model, reason):
    said, built = [], tall_models.built(model, 100_000)
    assert not checked_density(built, {}, Estimator(), said.append).in_blocks
    assert len(said) == 1 and reason in said[0]
    with pytest.raises(InputError, match=f"svrg cannot.*{reason}"):
        checked_density(built, {}, Estimator(gradients="svrg"))


def test_a_pass_gives_the_exact_derivatives_and_keeps_the_data_in_their_own_dtypes(monkeypatch):
    monkeypatch.setattr("ububu_dist.density.rows.split._BLOCK_ROWS", (256, 256))
    monkeypatch.setattr("ububu_dist.density.rows.passes._STRETCH_BLOCKS", 6)
    target, whole, shown = RowsTarget(HostModel(group_model())), Target(group_model()), []
    passes, x = Passes(target, show=lambda _, share: shown.append(share)), np.array([-1, -0.8, -0.9, 0.1])
    theta, order = target.shared_rows(x[None])[1][0], [1, 2, 3, 0]  # θ has its dense part first
    quadratic = passes.derivatives(theta).quadratic()
    hessian = quadratic.columns[np.ix_(order, order)] + np.diag([1, 1, 1, 0])
    np.testing.assert_allclose(hessian, whole.curvature(x, np.eye(4)), atol=1e-9)
    assert shown == [0.25, 0.5, 0.75, 1]
    points = x + 0.1 * np.random.default_rng(0).normal(size=(POINTS, 4))
    priors, thetas = target.shared_rows(points)
    expanded = priors + [quadratic(each - theta, np) for each in thetas]
    np.testing.assert_allclose(expanded + passes.remainders(theta, thetas)[0], whole.evaluate_rows(points)[0])
    assert [each.dtype for each in jax.tree.leaves(target.host_arrays())] == ["float32", "int64", "int8"]


@pytest.mark.parametrize(("listed", "strata"), [(20, 12), (20, 40), (100, 12), (100, 100), (20, 100)])
def test_every_row_has_an_expected_weight_of_one_and_a_large_row_is_always_drawn(listed, strata, monkeypatch):
    monkeypatch.setattr("ububu_dist.density.rows.strata._RANKED", listed)
    each = np.random.default_rng(0).exponential(size=100) * np.where(np.arange(100) == 77, 1e3, 1)
    halves = (Sizes.of(np.arange(100)[own], each[own], 0.0, 50) for own in (slice(50), slice(50, None)))
    sizes = Sizes.plus(*halves)
    sampler, expected = Strata.of(sizes.ranked, sizes.edges(strata), 100), np.zeros(100)
    for stratum, length in enumerate(sampler.lengths):
        for uniform in (np.arange(length) + 0.5) / length:
            rows, weights = sampler.draw(np.full(len(sampler.lengths), uniform), np)
            expected[rows[stratum]] += weights[stratum] / length
            assert (rows[0], weights[0]) == (77, 1)
    np.testing.assert_allclose(expected, 1)
