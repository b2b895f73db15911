"""Which of two maps is taken, where neither is to be trusted."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from ububu_dist.inference.policy import _better
from ububu_dist.job.options import Estimator
from ububu_dist.transforms.fit import Fit
from ububu_dist.ububu.pilot.candidate import Candidate, Pilot


@dataclass
class Forecasted(Candidate):
    seconds: float

    def forecast(self):
        return SimpleNamespace(needed_seconds=lambda: self.seconds)

    def ready(self, settings):
        raise NotImplementedError


def candidate(target_ess, seconds, **flaws):
    findings = SimpleNamespace(roughness=SimpleNamespace(walled=False))
    pilot = Pilot(None, None, Estimator(target_ess=target_ess), findings, None)
    return Forecasted(pilot, Fit(None, None, None, **flaws), seconds)


@pytest.mark.parametrize(
    ("target_ess", "winner", "loser"),
    [
        (None, {"seconds": 1, "hidden": 0.02}, {"seconds": 9, "hidden": 0.01}),
        (1e5, {"seconds": 9, "hidden": 0.01}, {"seconds": 1, "hidden": 0.02}),
        (None, {"seconds": 9, "hidden": 0.02}, {"seconds": 1, "diverged": 0.05}),
        (None, {"seconds": 9, "diverged": 0.05}, {"seconds": 1, "hidden": 0.1}),
    ],
)
def test_a_floor_counts_only_if_the_wanted_errors_would_show_it(target_ess, winner, loser):
    winner, loser = candidate(target_ess, **winner), candidate(target_ess, **loser)
    assert not winner.trusted() and not loser.trusted()
    assert _better(winner, loser) is winner
    assert _better(loser, winner) is winner
