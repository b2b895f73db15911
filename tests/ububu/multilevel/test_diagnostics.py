from dataclasses import replace

import numpy as np
import pytest

from tests.ububu.multilevel.synthetic import chain_values, plan_for, result_for, tail_of


def notices(plan, values, **options):
    return dict(result_for(plan, values, **options).warnings)


@pytest.mark.parametrize("replicates", [2, 4, 32])
@pytest.mark.parametrize("fall", [5, 16])
def test_sound_runs_raise_nothing(replicates, fall):
    plan = plan_for(replicates=replicates)
    for seed in range(25):
        assert notices(plan, chain_values(plan, fall, seed)) == {}


def test_a_cap_is_declared():
    plan = plan_for(max_level=5)
    found = result_for(plan, chain_values(plan)).to_dict()
    assert found["unbiased"] is False
    assert [warning["code"] for warning in found["warnings"]] == ["capped"]


def test_a_partial_run_gives_a_quoted_command_to_finish_it():
    plan = plan_for()
    found = notices(plan, chain_values(plan), missing=[tail_of(plan, 0).id], out="my run; ls")
    assert found["partial"].endswith("ububu resume 'my run; ls'")


def test_level_variances_that_fall_too_slowly_are_named():
    plan = plan_for(replicates=32)
    assert "from term 0-1 to 1-2" in notices(plan, chain_values(plan, fall=2))["slow-level-decay"]


def test_variances_at_rounding_level_need_not_fall():
    plan = plan_for(replicates=32)
    values = chain_values(plan, fall=1)
    values = {name: chains * (1 if name == "0" else 1e-9) for name, chains in values.items()}
    assert notices(plan, values, rounding=1e-8) == {}


@pytest.mark.parametrize(("gradients", "codes"), [("exact", ["slow-level-decay"]), ("svrg", [])])
def test_a_small_first_difference_is_no_fault_when_level_0_is_the_laplace_gaussian(gradients, codes):
    plan = plan_for(gradients, replicates=32)
    values = chain_values(plan)
    values["0-1"] /= 10
    assert list(notices(plan, values)) == codes


@pytest.mark.parametrize("sign", [1, -1])
def test_one_chain_that_makes_most_of_the_error_is_named(sign):
    plan = plan_for(replicates=32)
    values = chain_values(plan)
    values["tail"][5, 0, 2] = sign * 3
    assert "term tail makes most of the error of beta[1]," in notices(plan, values)["heavy-tail"]


@pytest.mark.parametrize(("move", "named"), [(0.03, False), (0.3, True)])
def test_one_chains_square_is_named_only_if_it_moves_the_sd_far(move, named):
    plan = plan_for(replicates=32)
    values = {name: 1e-3 * chains for name, chains in chain_values(plan).items()}
    values["0"][:, 1] += 4
    values["0"][5, 1, 2] += 8 * move * len(values["0"])
    assert ("heavy-tail" in notices(plan, values)) is named


def test_a_far_out_chain_that_adds_little_error_is_let_be():
    plan = plan_for(replicates=32)
    values = chain_values(plan)
    values["tail"][5, 0, 2] = 40 * values["tail"][:, 0, 2].std()
    assert notices(plan, values) == {}


def test_a_negative_variance_is_named_and_has_no_sd():
    plan = plan_for()
    values = chain_values(plan)
    values["0"][:, 1, 1] -= 5
    result = result_for(plan, values)
    assert "beta[0] is negative" in dict(result.warnings)["negative-variance"]
    assert np.isnan(result.sd["beta"]).tolist() == [True, False]


@pytest.mark.parametrize("offset", [0.0, 0.1, 1 / 3])
def test_an_output_that_never_varied_is_named(offset):
    plan = plan_for()
    values = chain_values(plan)
    for chains in values.values():
        chains[:, :, 0] = 0
    values["0"][:, :, 0] = offset, offset**2
    assert notices(plan, values)["no-variation"].startswith("mu never varied")


@pytest.mark.parametrize(("dtype", "remedy"), [("float32", '"float64"'), ("float64", "add nothing")])
def test_an_error_at_the_rounding_floor_is_named(dtype, remedy):
    plan = plan_for(dtype=dtype)
    assert remedy in notices(plan, chain_values(plan), rounding=0.1)["rounding"]


def test_a_missed_target_says_how_many_replicates_reach_it():
    values = chain_values(plan_for())
    ess = result_for(plan_for(), values).estimates.ess.min()
    assert notices(plan_for(target_ess=0.99 * ess), values) == {}
    message = notices(plan_for(target_ess=2 * ess), values, out="runs/a")["target-ess-missed"]
    assert message.endswith("ububu resume runs/a --replicates 18")


def test_a_default_run_warns_of_a_low_ess_and_not_of_digits_that_nobody_asked_for():
    plan = plan_for(dtype="float32")
    values = chain_values(plan)
    ample = replace(result_for(plan, values), default_size=True)
    noisy = {name: chains * 2 for name, chains in values.items()}
    while result_for(plan, noisy).estimates.worst_ess >= 400:
        noisy = {name: chains * 2 for name, chains in noisy.items()}
    low = replace(result_for(plan, noisy, out="runs/a"), default_size=True)
    needed = np.ceil(1.1 * plan.settings.replicates * 1000 / low.estimates.worst_ess)
    assert dict(low.warnings)["low-ess"].endswith(f"ububu resume runs/a --replicates {needed:.0f}")
    assert (ample.warnings, low.unbiased, notices(plan, noisy)) == ((), True, {})
    quiet = {name: chains * [[1e-6], [1]] for name, chains in values.items()}
    rounded = result_for(plan, quiet, rounding=3e-4)
    assert ("rounding" in dict(rounded.warnings), replace(rounded, default_size=True).warnings) == (True, ())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [1e60, 2e77, 1e100, 1e150])
def test_a_huge_but_finite_chain_is_reported_and_breaks_nothing(value):
    plan = plan_for(target_ess=1000)
    values = chain_values(plan)
    values["0"][5, :, 0] = value, value**2
    assert "heavy-tail" in notices(plan, values)


def test_a_wild_chain_is_named_however_precise_the_run():
    plan = plan_for(replicates=200)
    values = {name: 1e-3 * chains for name, chains in chain_values(plan).items()}
    values["0"][:, 1] += 4
    values["0"][5, 0, 2] = 3
    result = result_for(plan, values)
    assert result.estimates.worst_ess > 1e8
    assert "term 0 makes most of the error of beta[1]," in dict(result.warnings)["heavy-tail"]
