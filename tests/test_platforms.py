import subprocess
import sys

import jax
import numpy as np
import pytest

import ububu_dist as ub
from ububu_dist.density.traced.target import Target

ON_WINDOWS = """
import sys, typer, zoneinfo
sys.platform, sys.modules["fcntl"], sys.modules["resource"] = "win32", None, None
from ububu_dist.cli import main
main(["run", "job.toml", "--out", "run"])
"""


def test_windows_is_refused_in_one_line(monkeypatch):
    command = subprocess.run([sys.executable, "-c", ON_WINDOWS], capture_output=True, text=True)
    (line,) = command.stderr.splitlines()
    assert (command.returncode, "WSL" in line) == (2, True)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ub.InputError, match="WSL"):
        ub.__getattr__("estimate")


def only_these_platforms(monkeypatch, *usable):
    plain = jax.devices

    def devices(backend=None):
        if backend not in usable:
            raise RuntimeError(f"Unknown backend {backend}")
        return plain()

    monkeypatch.setattr(jax, "devices", devices)


def test_the_set_up_needs_no_cpu_back_end(monkeypatch):
    only_these_platforms(monkeypatch, None)
    assert Target(ub.Model(lambda x: -x @ x, np.zeros(2))).evaluate(np.ones(2))[0] == 2


def test_a_platform_that_cannot_start_is_explained(monkeypatch):
    only_these_platforms(monkeypatch)
    with pytest.raises(ub.InputError, match="Unset JAX_PLATFORMS"):
        Target(ub.Model(lambda x: -x @ x, np.zeros(2)))
