import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ububu_dist.density.traced.operations import count_operations
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.ububu.worker.cost import step_cost


def cost_of(rows):
    model = regression_model("logit", Design(np.ones((rows, 50)), np.arange(rows) % 2, ["a"] * 50), 1.0)
    return step_cost(Target(model), Geometry("none", np.zeros(50), Diagonal(np.ones(50))))


def test_slicing_shared_data_in_a_loop_is_not_charged_to_each_chain():
    whole, in_blocks = cost_of(4000), cost_of(40_000)
    assert in_blocks.seconds == pytest.approx(10 * whole.seconds, rel=0.1)
    assert in_blocks.footprint <= whole.footprint


def test_a_scans_carry_is_counted_without_the_parameters_that_only_some_jax_versions_have(monkeypatch):
    def decayed(x, rows):
        return jax.lax.scan(lambda sum, row: (jnp.sin(sum) + x[0] * row[0], None), jnp.zeros(1000), rows)[0]

    plain = jax.make_jaxpr

    def without_counts(function):
        def trace(*arguments):
            traced = plain(function)(*arguments)
            for key in ("num_carry", "num_consts"):
                traced.eqns[-1].params.pop(key, None)
            return traced

        return trace

    monkeypatch.setattr(jax, "make_jaxpr", without_counts)
    loop = count_operations(decayed, np.zeros(1), np.ones((100, 1)))
    assert loop.seconds == pytest.approx(200 * count_operations(jnp.sin, np.zeros(1000)).seconds, rel=0.01)
