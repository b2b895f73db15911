"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import ububu_dist as ub
from tests.support import assert_within
from ububu_dist.job.file import load_job
from ububu_dist.job.options import Estimator, Resources
from ububu_dist.job.specs import LinearSpec, SoccerSpec, StanSpec
from ububu_dist.models.target import Target
from ububu_dist.multilevel.layout import flat_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def run_examples(page, capsys):
    """The last one's names."""
    for block in blocks(ROOT / page, "python"):
        exec(block, names := {"__name__": "__main__"})
        assert capsys.readouterr().out
    return names


@pytest.mark.parametrize("page", ["README.md", "docs/your-model.md"])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(page, capsys)


@pytest.mark.parametrize(("page", "name"), [("stan.md", "relative_risk"), ("pymc.md", "1|region[north]")])
def test_the_front_ends_examples_build_their_models(page, name, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(ub, "estimate", lambda model, **_: flat_names(Target(model).layout))
    for block in blocks(ROOT / "docs" / page, "python"):
        exec(block, {})
    assert name in capsys.readouterr().out


def test_the_page_on_checking_prefers_the_model_that_made_its_data(capsys):
    names = run_examples("docs/checking.md", capsys)
    x, y, axis = names["x"], names["y"], np.linspace(-1, 3, 201)
    level = stats.norm(0, 2).logpdf(axis)[:, None]
    joint = level + stats.poisson(np.exp(axis[:, None, None] + axis[:, None] * x)).logpmf(y).sum(axis=2)
    exact = special.logsumexp(joint + stats.norm.logpdf(axis), b=0.02) - special.logsumexp(joint[:, 50])
    assert_within(4, names["log_bayes_factor"], exact, np.hypot(names["level"].mcse, names["trend"].mcse))
    assert names["az"].compare(names["fits"]).index[0] == "trend"


@pytest.mark.long
def test_draws_of_centred_eight_schools_agree_with_its_estimates_and_feed_a_plot(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    run_examples("docs/hierarchies.md", capsys)
    names, result = run_examples("docs/draws.md", capsys), ub.load("runs/schools")
    az, idata = names["az"], names["idata"]
    assert idata.posterior.attrs["warnings"] == ""
    for name, draws in ((name, each.to_numpy()) for name, each in idata.posterior.data_vars.items()):
        assert az.rhat(idata)[name].max() < 1.01
        assert_within(4, draws.mean(axis=(0, 1)), result.mean[name], az.mcse(idata)[name].values)
        for p in (0.025, 0.5, 0.975):
            error = np.hypot(az.mcse(idata, method="quantile", prob=p)[name], result.quantile_mcse(p)[name])
            assert_within(4, np.quantile(draws, p, axis=(0, 1)), result.quantile(p)[name], error.values)


def test_the_readme_goes_from_a_table_to_a_report(tmp_path):
    (tmp_path / "visits.toml").write_text(blocks(ROOT / "README.md", "toml")[0])
    shutil.copy(ROOT / "jobs" / "data" / "visits.csv", tmp_path)
    (commands,) = (block for block in blocks(ROOT / "README.md", "sh") if block.startswith("ububu run"))
    for line in commands.splitlines():
        subprocess.run(
            [sys.executable, "-m", "ububu_dist", *shlex.split(line, comments=True)[1:]],
            cwd=tmp_path,
            check=True,
        )
    assert "beta[age]" in (tmp_path / "runs" / "visits" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", ["job-file.md", "your-model.md", "stan.md"])
def test_job_examples_load(page, tmp_path):
    shutil.copytree(ROOT / "jobs", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("mnist"))
    (job,) = blocks(ROOT / "docs" / page, "toml")
    (tmp_path / "example.toml").write_text(job)
    assert load_job(tmp_path / "example.toml").model.kind in job


def test_every_job_key_is_documented():
    page = (ROOT / "docs" / "job-file.md").read_text(encoding="utf-8")
    keys = {
        key
        for section in (Estimator, Resources, LinearSpec, SoccerSpec, StanSpec)
        for key in section.model_fields
    }
    assert [key for key in keys if f"`{key}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / file if file else page
        assert linked.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
