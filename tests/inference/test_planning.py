import json

import cloudpickle
import numpy as np
import pytest

import ububu_dist as ub
from tests.support import SMALL_GPU
from ububu_dist.cli import main
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.inference import planning
from ububu_dist.inference.policy import explore
from ububu_dist.job.options import Estimator, Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.ububu.worker.engine import Engine

JOB = '[model]\nkind = "gaussian"\ndimension = 50\n[estimator]\nreplicates = 4\n'


class Elsewhere(InlinePool):
    """A GPU's worker, which gets and gives only copies."""

    def __init__(self):
        super().__init__()
        self._engine = Engine(SMALL_GPU)

    def share(self, key, value):
        super().share(key, cloudpickle.loads(cloudpickle.dumps(value)))

    def map(self, works):
        return cloudpickle.loads(cloudpickle.dumps(super().map(works)))


def never_on(drivers_copy, method):
    def guarded(self, *args):
        assert self is not drivers_copy
        return method(self, *args)

    return guarded


@pytest.mark.parametrize("precondition", ["dense", "low-rank"])
def test_a_large_models_mode_or_warm_up_comes_from_the_worker(monkeypatch, precondition):
    random, job = np.random.default_rng(0), Job(estimator=Estimator(precondition=precondition))
    model = regression_model("softmax", Design(random.random((50, 3)), np.arange(50) % 3, "abc", "xyz"), 1.0)
    local, target = Target(model), Target(model)
    expected = explore(local, job.estimator, 0).fit.geometry
    monkeypatch.setattr(planning, "_LARGE_SECONDS", 0)
    for name in ("evaluate", "evaluate_rows"):
        monkeypatch.setattr(Target, name, never_on(target, getattr(Target, name)))
    found = planning.find_posterior(job, target, Elsewhere(), Voice()).findings.fit.geometry
    np.testing.assert_allclose(found.centre, expected.centre, atol=1e-5)
    np.testing.assert_allclose(found.whitening.variances(), expected.whitening.variances(), rtol=1e-4)
    assert target.usage.gradients == pytest.approx(local.usage.gradients, rel=0.2)


def test_a_plan_for_a_named_gpu_is_sized_by_minutes_and_called_a_model(tmp_path, capsys):
    (job := tmp_path / "job.toml").write_text(JOB)
    with pytest.raises(SystemExit) as ending:
        main(
            [
                "plan",
                str(job),
                "--inline",
                "--json",
                "--device",
                "l4",
                "--workers",
                "4",
                "--set",
                "estimator.minutes=5",
            ]
        )
    document = json.loads(capsys.readouterr().out)
    assert (ending.value.code, document["device"]["modelled"], document["too_small"]) == (0, True, None)
    assert 4 < document["seconds"]["sampling"] / 60 < 8


def test_minutes_are_frozen_in_the_plan(tmp_path, monkeypatch):
    (job := tmp_path / "job.toml").write_text(JOB)
    first = ub.run(job, tmp_path / "run", inline=True, minutes=0.01)
    monkeypatch.setattr(planning, "time_on_many", None)
    again = ub.run(job, tmp_path / "run", inline=True, minutes=0.01)
    assert (again.settings, again.settings["minutes"]) == (first.settings, 0.01)
    longer = ub.run(job, tmp_path / "run", inline=True, replicates=first.settings["replicates"] + 1)
    assert longer.settings == first.settings | {"replicates": first.settings["replicates"] + 1}
    with pytest.raises(ub.InputError, match="replicates and minutes both"):
        ub.run(job, inline=True, minutes=1, replicates=8)
