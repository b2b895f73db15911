from dataclasses import replace

import pytest

from tests.ububu.multilevel.synthetic import chain_values, plan_for, result_for
from ububu_dist.base.notices import Notice
from ububu_dist.report.terminal import render
from ububu_dist.report.verdict import verdict

HEAVY_TAIL = Notice("heavy-tail", "Use a lighter-tailed prior.")
FALLBACK = Notice("fallback", "There is a wall.")


def made_up(*notices, unfinished=None, noise=1.0, **settings):
    plan = plan_for(**settings)
    values = chain_values(plan)
    for term in values.values():
        term += (noise - 1) * (term - term.mean(axis=0))
    # The tasks from replicate `unfinished` on are missing.
    missing = [task.id for task in plan.tasks if unfinished is not None and task.replicates[0] >= unfinished]
    return result_for(plan, values, missing, notices=notices, out="runs/a")


@pytest.mark.parametrize("notices", [(), (Notice("cpu-fallback", "Install CUDA."),)])
def test_an_unbiased_run_can_be_used(notices):
    result = made_up(*notices)
    sound, headline, (bias, precision) = verdict(result)
    assert (sound, headline) == (True, "These numbers can be used.")
    assert bias.startswith("Unbiased")
    assert f"{result.to_pandas()[['ess_mean', 'ess_sd']].min(axis=None):,.0f}" in precision


def test_a_fallback_can_be_used_as_ordinary_mcmc():
    sound, headline, (bias, _) = verdict(made_up(FALLBACK, leapfrog_steps=4))
    assert not sound
    assert headline.startswith("These numbers can be used, with the same care as those of ordinary MCMC")
    assert bias.startswith("Not unbiased: the run fell back")


def test_a_capped_run_names_the_cap():
    sound, headline, (bias, _) = verdict(made_up(max_level=6))
    assert not sound
    assert "without max_level" in headline
    assert bias.startswith("Not unbiased: max_level = 6")


@pytest.mark.parametrize("other", [{}, {"leapfrog_steps": 4}, {"max_level": 6}, {"unfinished": 3}])
def test_a_failed_check_comes_before_any_other_reservation(other):
    sound, headline, (bias, _) = verdict(made_up(HEAVY_TAIL, **other))
    assert not sound
    assert headline.startswith("Do not rely on these numbers")
    assert "(heavy-tail)" in headline
    assert bias.startswith("Not ")


def test_a_partial_run_is_provisional_and_a_failed_one_says_that_it_stopped():
    result = made_up(unfinished=3)
    sound, headline, (bias, _) = verdict(result)
    assert not sound
    assert headline.startswith("These numbers are provisional. The run is unfinished")
    assert bias.startswith("Not yet known to be unbiased")
    assert "stopped with an error" in verdict(replace(result, status="failed")).headline
    assert verdict(made_up(unfinished=0)).headline.startswith("There is no estimate yet.")


def test_a_low_ess_is_called_rough_even_if_the_run_did_not_warn():
    result = made_up(noise=30)
    assert not result.warnings
    sound, headline, (bias, _) = verdict(result)
    assert not sound
    assert "rough" in headline and "Extend the run" in headline
    assert bias.startswith("Unbiased")


@pytest.mark.parametrize("case", [{}, {"leapfrog_steps": 4}, {"unfinished": 3}, {"unfinished": 0}])
def test_the_terminal_gives_the_verdict_within_its_width(case):
    result = made_up(HEAVY_TAIL, **case)
    text, judged = render(result), verdict(result)
    assert " ".join([judged.headline, *judged.details]) in text.replace("\n", " ")
    assert "A replicate is" in text
    assert max(map(len, text.splitlines())) <= 100
