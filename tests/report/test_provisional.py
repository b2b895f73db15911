import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console

import ububu_dist as ub
from ububu_dist.report.provisional import HEADING

MODEL = ub.Model(lambda p: -(((p["[bold]a"] - 50) / 2) ** 2) / 2, {"[bold]a": 0.0})
BRIEF = {"inline": True, "chains": 2, "replicates": 2}


def assert_table(text):
    mean, sd = text.split(HEADING)[1].split("[bold]a")[1].split()[:2]
    np.testing.assert_allclose([float(mean), float(sd)], [50, 2], atol=1)


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_shown_the_warm_ups_table(monkeypatch, terminal):
    screen = Console(file=io.StringIO(), force_terminal=terminal, force_interactive=terminal, width=120)
    monkeypatch.setattr("ububu_dist.report.voice.Console", lambda **_: screen)
    ub.estimate(MODEL, **BRIEF)
    assert (HEADING in screen.file.getvalue()) == terminal
    if terminal:
        assert_table(screen.file.getvalue())


def test_a_notebook_is_shown_it_until_there_is_a_result(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")  # as its kernel does
    monkeypatch.setenv("TERM", "xterm-color")
    shown = []
    display = SimpleNamespace(Pretty=str, display=lambda *_, **__: SimpleNamespace(update=shown.append))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    ub.estimate(MODEL, **BRIEF)
    assert_table(next(text for text in shown if HEADING in text))
    assert any(text.startswith("Sampling") for text in shown)
    assert (shown[0], shown[-1]) == ("Finding the posterior", "")
    assert "\x1b" not in capsys.readouterr().err
