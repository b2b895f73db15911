import csv
import io

import pytest

import ububu_dist as ub
from tests.synthetic import fill, finished, make_run
from ububu_dist.base.layout import Block
from ububu_dist.report.cells import figure
from ububu_dist.report.csv_table import write_csv
from ububu_dist.report.progress import Progress
from ububu_dist.report.terminal import render
from ububu_dist.report.voice import Voice

AWKWARD = ("[bold]a", "=1+1", "\x1b[2J", 'b,"c"\nd')


def test_the_table_is_short_and_shows_every_array_and_the_worst_quantity(tmp_path):
    fill(make_run(tmp_path, (Block("wide", (2000,)), Block("last", ()))))
    result = ub.load(tmp_path)
    table = result.to_pandas()
    text = render(result)
    assert len(text.splitlines()) <= 25
    assert "last" in text
    assert table[["ess_mean", "ess_sd"]].min(axis=1).idxmin() in text
    assert len(render(result, every_row=True).splitlines()) > 2001


def test_names_stay_text_in_the_table_and_in_csv(tmp_path):
    fill(make_run(tmp_path, tuple(Block(name, ()) for name in AWKWARD)))
    result, stream = ub.load(tmp_path), io.StringIO()
    assert "[bold]a" in render(result)
    assert "\x1b" not in render(result)
    write_csv(result, stream)
    rows = list(csv.DictReader(io.StringIO(stream.getvalue())))
    assert [row["name"] for row in rows] == ["[bold]a", "'=1+1", "\\x1b[2J", 'b,"c"\nd']
    assert float(rows[0]["mean"]) == result.mean["[bold]a"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.234567, 0.0021, "1.2346"), (123456.7, 30, "123457"), (2e-9, 2e-9, "2.0e-09"), (float("nan"), 1, "-")],
)
def test_figures_end_at_the_second_digit_of_their_error(value, error, text):
    assert figure(value, error) == text


@pytest.mark.parametrize("terminal", [True, False])
def test_a_library_call_shows_the_live_estimate_only_on_a_terminal(tmp_path, monkeypatch, capsys, terminal):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TERM", "xterm")
    run = make_run(tmp_path)
    stored = [finished(task).result for task in run.plan.tasks]
    with Progress(Voice(), run.plan, run.calibration.readout, run.setup.layout, stored) as progress:
        progress.refresh(workers=2)
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("100%", "x[2]", "worst ESS")) if terminal else shown == ""
