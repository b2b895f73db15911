import numpy as np
import pytest

from ububu_dist.geometry.geometry import Geometry
from ububu_dist.models.regression import regression_model
from ububu_dist.models.target import Target
from ububu_dist.sampling.cost import step_cost
from ububu_dist.whitening.basic import Diagonal


def cost_of(rows):
    model = regression_model("logistic", np.ones((rows, 50)), np.arange(rows) % 2, 1.0, ["a"] * 50)
    return step_cost(Target(model), Geometry("none", np.zeros(50), Diagonal(np.ones(50))))


def test_slicing_shared_data_in_a_loop_is_not_charged_to_each_chain():
    whole, in_blocks = cost_of(4000), cost_of(40_000)
    assert in_blocks.seconds == pytest.approx(10 * whole.seconds, rel=0.1)
    assert in_blocks.footprint <= whole.footprint
