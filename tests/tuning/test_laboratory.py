import numpy as np
import pytest

import ububu_dist as ub
from tests.support import settings_for
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.models.target import Target
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.tuning import probes
from ububu_dist.tuning.bench import Bench
from ububu_dist.tuning.laboratory import Laboratory
from ububu_dist.tuning.variances import measure_variances
from ububu_dist.whitening.basic import Diagonal


@pytest.fixture(scope="module")
def lab():
    model = ub.Model(
        lambda x: -x @ x / 2, np.zeros(9), observables=lambda x: {"f": x[0]}, keep_parameters=True
    )
    target, pool = Target(model), InlinePool()
    pool.share("target", target)
    return Laboratory.open(Bench(pool, 0), target, Geometry("none", np.zeros(9), Diagonal(np.ones(9))))


def test_the_gradients_of_chains_that_blow_up_are_counted(lab):
    options = {
        "settings": settings_for(step_size=50.0, burn_in=500),
        "sizing": lab.sizing,
        "marks": np.array([500]),
    }
    before = lab.bench.gradient_evaluations
    with pytest.raises(BlowUp):
        lab.measure(probes.walk, lab.bench.keys(3), np.zeros((3, 9)), **options)
    assert lab.bench.gradient_evaluations - before == 3 * 500


def test_a_scalar_weighs_as_much_as_a_whole_array_in_the_choice_of_step(lab):
    variances = measure_variances(lab, settings_for(samples=16), chains=4)
    by_output = variances.relative.mean(axis=1)
    np.testing.assert_allclose(variances.pooled, (by_output[:, :9].mean(axis=1) + by_output[:, 9]) / 2)
