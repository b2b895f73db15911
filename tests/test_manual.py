"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from scipy import special, stats

import ububu_dist as ub
from tests.support import assert_within
from ububu_dist.base.layout import flat_names
from ububu_dist.density.traced.target import Target
from ububu_dist.job.file import load_job
from ububu_dist.job.options import Estimator, Resources
from ububu_dist.job.specs import LinearSpec, SoccerSpec, StanSpec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language, section=None):
    text = page.read_text(encoding="utf-8")
    if section:
        text = text.split(f"\n## {section}\n")[1].split("\n## ")[0]
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return found


def run_examples(page, capsys, section=None):
    """The last one's names."""
    for block in blocks(ROOT / page, "python", section):
        exec(block, names := {"__name__": "__main__"})
        assert capsys.readouterr().out
    return names


@pytest.mark.parametrize(
    ("page", "section"),
    [
        ("README.md", None),
        ("docs/models.md", "NumPyro"),
        ("docs/models.md", "A log density"),
        ("docs/many-fits.md", None),
        ("docs/discrete.md", None),
        ("docs/modes.md", None),
    ],
)
def test_python_examples_run(page, section, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples(page, capsys, section)


def test_the_tutorial_runs_and_what_it_says_is_so(tmp_path):
    shutil.copy(ROOT / "docs" / "flights.csv", tmp_path)
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    claims = """
assert result.unbiased and more.unbiased and mended.unbiased
assert not (first.warnings or second.warnings)
assert not (draws.posterior.attrs["warnings"] or student_draws.posterior.attrs["warnings"])
assert not doubtful.unbiased and [warning.code for warning in doubtful.warnings] == ["heavy-tail", "low-ess"]
assert np.mean(worst <= gain.min()) < 0.01 and second.log_evidence > first.log_evidence + 5
assert comparison.index[0] == "student" and abs(comparison.elpd_diff.iloc[1]) < 2 * comparison.dse.iloc[1]
assert more.mcse["tau"] < result.mcse["tau"]
theta, error = student_draws.posterior["theta"].values, az.mcse(student_draws)["theta"].values
assert np.all(abs(theta.mean(axis=(0, 1)) - more.mean["theta"]) < 4 * np.hypot(error, more.mcse["theta"]))
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    assert not any("\x1b" in output.get("text", "") for output in outputs)


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r":: ububu_dist\.(\w+)", page)) == sorted(ub.__all__)


@pytest.mark.parametrize(
    ("section", "name"), [("Stan", "relative_risk"), ("PyMC and Bambi", "1|region[north]")]
)
def test_the_front_ends_examples_build_their_models(section, name, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(ub, "estimate", lambda model, **_: flat_names(Target(model).layout))
    for block in blocks(ROOT / "docs" / "models.md", "python", section):
        exec(block, {})
    assert name in capsys.readouterr().out


def test_the_page_on_checking_mends_a_high_pareto_k(capsys):
    exec(blocks(ROOT / "docs" / "checking.md", "python", "Cross-validation")[0], names := {})
    light, heavy = names["scores"].values()
    assert float(re.search(r"array\(([\d.]+)", capsys.readouterr().out)[1]) > 1
    assert (light.fits > 1, light.warnings, heavy.elpd > light.elpd + 10) == (True, (), True)


def test_the_page_on_checking_prefers_the_model_that_made_its_data():
    exec(blocks(ROOT / "docs" / "checking.md", "python")[0], names := {})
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
    run_examples("docs/hard-posteriors.md", capsys)
    names, result = run_examples("docs/results.md", capsys, "Plain draws"), ub.load("runs/schools")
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


@pytest.mark.parametrize(
    ("page", "section"), [("job-file.md", None), ("models.md", "In a job file"), ("models.md", "Stan")]
)
def test_job_examples_load(page, section, tmp_path):
    shutil.copytree(ROOT / "jobs", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("mnist"))
    (job,) = blocks(ROOT / "docs" / page, "toml", section)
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
