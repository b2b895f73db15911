import pytest

from benchmarks.coverage import Repeater
from benchmarks.experiments.norm import norm_moments
from ububu_dist.frontends.builtin.gaussian import gaussian_model
from ububu_dist.job.specs import GaussianSpec

PAPER = {
    "precondition": "none",
    "control_variates": False,
    "step_size": 0.75,
    "friction": 1.0,
    "dtype": "float64",
}
LENGTHS = {"samples": 50, "burn_in": 15, "burn_in_per_level": 10, "level_fraction": 1 / 16}


@pytest.mark.long
def test_a_norm_that_misses_its_deep_corrections_is_never_quietly_wrong():
    truth, _ = norm_moments(GaussianSpec(kind="gaussian", dimension=2000, condition_number=4))
    repeater = Repeater(gaussian_model(2000, 4.0), chains=2, replicates=6, richardson=0.0, **PAPER, **LENGTHS)
    results = [repeater.run(seed) for seed in range(4)]
    wrong = [result for result in results if abs(result.mean["norm"] - truth) > 4 * result.mcse["norm"]]
    assert wrong, "these settings are meant to leave most runs without a deep level"
    assert all("shallow-tail" in {notice.code for notice in result.warnings} for result in wrong)
