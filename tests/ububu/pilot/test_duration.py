"""Runs sized to `minutes`, judged by the forecast's simulation of the plans that they give."""

import pytest

from benchmarks.shapes import settings_of
from ububu_dist.job.options import Estimator
from ububu_dist.runtime.costs import GPU_COMPILE_SECONDS, Modelled
from ububu_dist.runtime.forecast import simulate
from ububu_dist.ububu.multilevel.plan import Plan, check_size
from ububu_dist.ububu.multilevel.sizing import PoolSize, Sizing
from ububu_dist.ububu.pilot.decay import Decay, steepest_level_decay
from ububu_dist.ububu.pilot.duration import Pace, explain_miss, fit_minutes

CORE = Sizing(16, 8e-5)
DIGITS, MNIST = Sizing(4096, 8e-7, 1.1e-4), Sizing(128, 1.6e-4, 1.1e-3)  # about as modelled for an A100


def fitted(sizing, workers, minutes, **keys):
    pace = Pace(sizing.best_seconds, sizing.best_seconds, sizing.seconds(1), GPU_COMPILE_SECONDS)
    return fit_minutes(settings_of(**keys), Estimator(minutes=minutes, **keys), 32**0.5, pace, workers)


@pytest.mark.parametrize(
    ("sizing", "workers", "outputs"),
    [(DIGITS, 1, 650), (DIGITS, 64, 650), (MNIST, 256, 7850), (CORE, 16, 650)],
)
def test_a_run_fills_its_workers_for_its_minutes(sizing, workers, outputs):
    settings, pool = fitted(sizing, workers, 10), PoolSize(workers, sizing)
    costs = Modelled(settings, sizing, 0, closed_form=False)
    forecasts = [simulate(Plan.draw(settings, seed, CORE, pool), costs, outputs, pool) for seed in range(3)]
    typical = sorted(forecasts, key=lambda forecast: forecast.seconds)[1]  # a rare tail may outlast any run
    assert 9 < typical.seconds / 60 < 12
    assert typical.efficiency > 0.8


def test_level_decay_rises_only_where_the_tail_would_be_the_limit_and_the_job_leaves_it_free():
    assert fitted(DIGITS, 1, 10).level_decay == 4
    assert fitted(MNIST, 256, 10).level_decay == pytest.approx(32**0.5)
    held = fitted(MNIST, 4096, 10, level_decay=4.0)
    assert held.level_decay == 4
    assert held.chains * held.replicates < fitted(MNIST, 4096, 10).chains * held.replicates


def test_the_jobs_own_keys_are_kept():
    settings = fitted(CORE, 2, 2, chains=8, samples=150)
    assert (settings.chains, settings.samples) == (8, 150)
    assert settings.replicates > 100


@pytest.mark.parametrize("keys", [{}, {"samples": 150}, {"chains": 64}])
def test_a_cheap_model_on_many_gpus_stays_within_the_limits(keys):
    settings = fitted(Sizing(1 << 14, 1e-9), 64, 60, **keys)
    check_size(settings)
    assert (settings.samples > 150) == ("samples" not in keys)


def test_a_run_far_from_its_minutes_says_why():
    def said(sizing, workers, **keys):
        pace = Pace(sizing.best_seconds, sizing.best_seconds, sizing.seconds(1))
        return explain_miss(fitted(sizing, workers, 10, **keys).changed(minutes=10), pace, workers)

    assert said(MNIST, 256) is None
    assert "too short" in said(CORE, 1, chains=100_000)
    assert "Use fewer workers" in said(MNIST, 4096, level_decay=4.0)


@pytest.mark.parametrize(("burn_in_per_level", "expected"), [(10, 32**0.5), (6, 4)])
def test_level_decay_may_rise_only_as_far_as_the_burn_in_keeps_the_variance_finite(
    burn_in_per_level, expected
):
    # The burn-in alone lets Var D_l fall by 16 a level in the first case, and by 5.3 in the second.
    settings, time = settings_of(burn_in_per_level=burn_in_per_level), 5.0
    assert steepest_level_decay(settings, time, Decay(16, 8)) == pytest.approx(expected)
