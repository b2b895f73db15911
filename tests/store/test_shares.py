"""How distribution functions are stored, and how users read them back."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy.special import ndtri

import ububu_dist as ub
from tests.support import assert_within
from tests.synthetic import chain_shares, fill, make_run
from ububu_dist.base.layout import Block
from ububu_dist.cli import main
from ububu_dist.job.file import job_from_options
from ububu_dist.job.options import DEFAULT_QUANTILES
from ububu_dist.report.terminal import render
from ububu_dist.store.verify import verify

RELEASED = "name,mean,mcse,sd,sd_mcse,ess,sd_ess,dof,mean_mc_lower,mean_mc_upper,sd_mc_lower,sd_mc_upper"


def summary(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(["summary", *map(str, arguments)])
    return ended.value.code, *capsys.readouterr()


@pytest.fixture
def run(tmp_path):
    return fill(make_run(tmp_path, quantiles=DEFAULT_QUANTILES))


def test_the_stored_sums_give_the_chains_own_mean_and_error(run, tmp_path):
    by_term = [
        np.concatenate([chain_shares(task) for task in run.plan.tasks if task.term == term])
        for term in run.plan.terms
    ]
    found = ub.load(tmp_path).distribution
    np.testing.assert_allclose(found.below, 1 - sum(term.mean(axis=0) for term in by_term), atol=1e-12)
    variance = sum(term.var(axis=0, ddof=1) / len(term) for term in by_term)
    np.testing.assert_allclose(found.error, np.sqrt(variance), rtol=1e-6)
    assert verify(run).faults == []
    table = pandas.read_parquet(tmp_path / "results")
    assert table.shares.notna().sum() == 3 * len(run.plan.tasks) < len(table)


def test_a_partial_run_counts_the_chains_of_its_complete_replicates(tmp_path):
    run = make_run(tmp_path, quantiles=(0.5,))
    fill(run, [task for task in run.plan.tasks if task.replicates[0] < 3 or task.term.name != "0"])
    result = ub.load(tmp_path)
    assert {name: term.size for name, term in result.reduction.shares.items()} == {
        "0": 192,
        "0-1": 12,
        "tail": 3,
    }
    assert_within(4, result.quantile(0.3)["x"], ndtri(0.3), result.quantile_mcse(0.3)["x"])


@pytest.mark.parametrize("replicates", [0, 1])
def test_too_few_replicates_leave_the_errors_unknown(tmp_path, replicates):
    run = make_run(tmp_path, quantiles=(0.5,))
    fill(run, [task for task in run.plan.tasks if task.replicates[0] < replicates])
    result = ub.load(tmp_path)
    row = result.to_dict()["quantities"][0]
    assert (row["q50"] is not None, row["q50_mcse"]) == (replicates == 1, None)
    assert [notice.code for notice in result.warnings] == ["partial"]
    assert result._repr_html_().count("<img") == 3 * replicates


def test_json_and_csv_have_the_quantiles_after_the_released_columns(run, tmp_path, capsys):
    rows = list(csv.DictReader(io.StringIO(summary(capsys, tmp_path, "--csv")[1])))
    assert ",".join(rows[0]) == f"{RELEASED},q2.5,q2.5_mcse,q50,q50_mcse,q97.5,q97.5_mcse"
    first = json.loads(summary(capsys, tmp_path, "--json", "--quantile", 0.3, "--quantile", 0.07)[1])[
        "quantities"
    ][0]
    assert ",".join(first) == f"{RELEASED},q7,q7_mcse,q30,q30_mcse"
    assert first["q30"] == ub.load(tmp_path).quantile(0.3)["x"][0]
    low, high = ub.load(tmp_path).interval(of=0.3)["x"][:, 0]
    assert 3.9 < (high - low) / first["q30_mcse"] < 5


@pytest.mark.parametrize("name", ["x", "n" * 30, "東" * 15, "n" * 90])
@pytest.mark.parametrize("quantiles", [DEFAULT_QUANTILES, tuple(np.arange(1, 20) / 20)])
def test_the_table_keeps_within_100_columns_and_loses_no_quantile(tmp_path, name, quantiles):
    fill(make_run(tmp_path, (Block(name, (3,)),), quantiles=quantiles))
    text = render(ub.load(tmp_path))
    assert max(len(line) + line.count("東") for line in text.splitlines()) <= 100
    assert all(f" {100 * p:g}%" in text for p in quantiles)


def test_a_notebook_gets_marginals_and_names_stay_text(tmp_path):
    fill(make_run(tmp_path, (Block("<b>", (3,)),), quantiles=(0.1, 0.9)))
    page = ub.load(tmp_path)._repr_html_()
    assert (page.count("<img"), "80% interval" in page, "q90" in page, "<b>" in page) == (
        3,
        True,
        True,
        False,
    )


@pytest.mark.parametrize("p", [0.005, 1, 97.5, -0.5, float("nan"), "0.5", [0.5], None])
def test_a_probability_out_of_range_is_refused_with_the_range(run, tmp_path, p):
    with pytest.raises(ub.InputError, match=r"from 0\.01 to 0\.99"):
        ub.load(tmp_path).quantile(p)


def test_a_jobs_quantiles_are_checked_and_put_in_order():
    assert job_from_options(quantiles=(0.9, (1 - 0.98) / 2, 0.9)).estimator.quantiles == [0.01, 0.9]
    with pytest.raises(ub.InputError, match=r"estimator\.quantiles.*0\.025 for 2\.5%"):
        job_from_options(quantiles=[2.5, 50])


def test_a_released_run_has_none_and_says_how_to_get_them(tmp_path, capsys):
    out = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format1", tmp_path / "run")
    with pytest.raises(ub.InputError, match=r"no quantiles.*quantiles = \[0\.025"):
        ub.load(out).quantile(0.5)
    assert summary(capsys, out, "--quantile", 0.5)[0] == 2
    assert summary(capsys, out, "--csv")[1].splitlines()[0] == RELEASED
