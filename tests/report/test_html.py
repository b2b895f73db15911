import base64
import re
import shutil
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from ububu_dist.cli import main
from ububu_dist.job.options import Settings
from ububu_dist.report.html.convergence import convergence
from ububu_dist.report.html.glossary import SETTINGS
from ububu_dist.report.verdict import verdict
from ububu_dist.store.directory import RunDirectory

NAMES = ["<script>alert(1)</script>", "=1+1", "a,b", "Málaga", r"$\frac{$", "$x_1$", "東京", '"&amp;']
SMALL = {"inline": True, "chains": 32, "samples": 10, "control_variates": False}
SECTIONS = [
    "Estimates",
    "Marginal distributions",
    "Levels",
    "Cost and variance by term",
    "Error against work",
    "Workers",
]


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        with pytest.raises(SystemExit, match="0"):
            main(["report", str(run)])
        self.source = (run / "report.html").read_text(encoding="utf-8")
        self.texts, self.plots, self.links = {}, {}, []
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.texts.setdefault(tag, [])
        given = dict(attributes)
        self.links += [given[key] for key in ("src", "href") if key in given]
        if tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(given["src"].partition(",")[2]))
            self.plots[given["alt"]] = [text.text for text in drawing.findall(".//{*}text")]

    def handle_data(self, data):
        if data.strip():
            self.texts[self.lasttag].append(data)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Four replicates, extended to eight, with the first four's files noted."""
    out = tmp_path_factory.mktemp("report") / "<b>run"
    model = ub.Model(lambda x: -jnp.sum(jnp.cosh(x)), init=np.zeros(len(NAMES)), labels={"x": [NAMES]})
    ub.estimate(model, out, replicates=4, max_level=6, **SMALL)
    (out.parent / "first").write_text("\n".join(file.name for file in (out / "results").iterdir()))
    ub.resume(out, 8, model=model, inline=True)
    return out


def cut_back(run, to, kept):
    shutil.copytree(run, to)
    for file in (to / "results").iterdir():
        if file.name not in kept:
            file.unlink()
    return to


def test_the_page_is_self_contained_with_the_verdict_first(run):
    page, result = Page(run), ub.load(run)
    assert page.texts["h2"] == ["Verdict", *SECTIONS, "Settings"]
    assert list(page.plots) == SECTIONS
    assert all(link.startswith("data:") for link in page.links)
    judged = verdict(result)
    assert page.texts["p"][:3] == [judged.headline, *judged.details]
    assert page.texts["p"][4] == str(result.warnings[0])
    mean, mcse, sd = map(float, page.texts["td"][1:4])
    assert [mean, sd] == pytest.approx([result.mean["x"][0], result.sd["x"][0]], abs=mcse)
    assert mcse == pytest.approx(result.mcse["x"][0], rel=0.05)


def test_the_methods_own_words_are_folded_away_or_defined(run):
    source = Page(run).source.split("<body>")[1]
    shown = re.sub(r'<img .*?>|<p class="warning">.*?</p>', "", source.split("<details>")[0])
    assert not re.search(r"\b(terms?|levels?|kicks?|tamed|tail)\b", shown)
    assert "A replicate is" in next(line for line in shown.splitlines() if "replicate" in line)
    assert SETTINGS.keys() == {"seed", *Settings.model_fields}


def test_names_stay_text_in_the_tables_and_the_plots(run):
    page, names = Page(run), {f"x[{name}]" for name in NAMES}
    assert names <= set(page.texts["td"])
    assert names <= set(page.plots["Estimates"])
    assert not {"script", "b"} & page.texts.keys()
    assert not any("mathdefault" in text for texts in page.plots.values() for text in texts)


def test_a_partial_run_shows_its_complete_replicates(run, tmp_path):
    partial = cut_back(run, tmp_path / "run", (run.parent / "first").read_text().split())
    page = Page(partial)
    assert any(text.startswith("Partial") and "4 of 8 replicates" in text for text in page.texts["p"])
    assert list(page.plots) == SECTIONS


def test_a_run_with_no_results_says_so(run, tmp_path):
    page = Page(cut_back(run, tmp_path / "run", []))
    assert page.texts["p"][0].startswith("There is no estimate yet.")
    assert not page.plots


def test_a_run_that_failed_in_its_set_up_shows_the_cause(tmp_path):
    with pytest.raises(ub.UbubuError) as failure:
        ub.estimate(ub.Model(lambda x: jnp.sum(x), init=np.zeros(2)), tmp_path, inline=True)
    assert str(failure.value) in Page(tmp_path).texts["p"][1]


def test_error_against_work_is_what_shorter_runs_report(run, tmp_path):
    whole = ub.load(run)
    shorter = ub.load(cut_back(run, tmp_path / "run", (run.parent / "first").read_text().split()))
    found = convergence(whole, RunDirectory.open(run).results())
    for row, result in ((2, shorter), (-1, whole)):
        np.testing.assert_allclose(found.errors[row] * whole.estimates.sd, result.estimates.mcse)
        assert found.gradients[row] == pytest.approx(sum(result.reduction.gradient_evaluations.values()))


@pytest.mark.long
def test_many_quantities_leave_the_page_small_and_keep_the_worst(tmp_path):
    model = ub.Model(lambda x: -jnp.sum(x**2) / 2, init=np.zeros(20_000))
    result = ub.estimate(model, tmp_path, replicates=3, **SMALL | {"chains": 4})
    page = Page(tmp_path)
    assert len(page.source) < 400_000
    assert (
        page.texts["td"][0] == result.names[np.nanargmin(np.fmin(result.ess["x"], result.estimates.sd_ess))]
    )


def test_a_missing_matplotlib_names_the_install_command(run, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(SystemExit, match="1"):
        main(["report", str(run)])
    assert 'pip install "ububu-dist[report]"' in capsys.readouterr().err


def test_the_page_says_what_was_fitted_and_how_the_data_was_read(tmp_path):
    (tmp_path / "t.csv").write_text("<i>dose,y\n1,no\n3,yes\n,no\n3,no\n1,yes\n")
    keys = 'kind = "logistic"\ndata = "t.csv"\nresponse = "y"\nstandardize = true\ndrop_missing = true\n'
    (tmp_path / "job.toml").write_text(f"[model]\n{keys}")
    ub.run(tmp_path / "job.toml", tmp_path / "run", replicates=2, **SMALL)
    page = Page(tmp_path / "run")
    assert page.texts["td"][page.texts["td"].index("kind") + 1] == "logistic"
    for note in ("dropped 1 row", '"yes" is 1', 'standardised "<i>dose" 2 ± 1'):
        assert any(note in text for text in page.texts["p"])
