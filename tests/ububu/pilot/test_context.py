import numpy as np
import pytest

import ububu_dist as ub
from tests.support import settings_for
from ububu_dist.density.traced.target import Target
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Diagonal
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.context import Context
from ububu_dist.ububu.pilot.variances import measure_variances
from ububu_dist.ububu.pilot.workers import PilotWorkers
from ububu_dist.ububu.worker.batch import BlowUp


@pytest.fixture(scope="module")
def context():
    model = ub.Model(
        lambda x: -x @ x / 2, np.zeros(9), observables=lambda x: {"f": x[0]}, keep_parameters=True
    )
    target, pool = Target(model), InlinePool()
    pool.share("target", target)
    return Context.open(
        PilotWorkers(pool, 0, target), target, Geometry("none", np.zeros(9), Diagonal(np.ones(9)))
    )


def test_the_gradients_of_chains_that_blow_up_are_counted(context):
    options = {
        "settings": settings_for(step_size=50.0, burn_in=500),
        "sizing": context.sizing,
        "marks": np.array([500]),
    }
    before = context.workers.gradient_evaluations
    with pytest.raises(BlowUp):
        context.measure(probes.walk, context.workers.keys(3), np.zeros((3, 9)), **options)
    assert context.workers.gradient_evaluations - before == 3 * 500


def test_a_scalar_weighs_as_much_as_a_whole_array_in_the_choice_of_step(context):
    variances = measure_variances(context, settings_for(samples=16), chains=4)
    by_output = variances.relative.mean(axis=1)
    np.testing.assert_allclose(variances.pooled, (by_output[:, :9].mean(axis=1) + by_output[:, 9]) / 2)
