import os
import subprocess
import sys

import pytest

from ububu_dist.runtime.environment import configure_worker, fit_gpu_memory, worker_environment

SHOW = """
import jax, os
from ububu_dist.runtime.environment import configure_command
configure_command(inline=False)
print(jax.config.jax_platforms, os.environ.get("JAX_PLATFORMS"), jax.config.jax_compilation_cache_dir)
"""


def test_workers_that_share_a_gpu_fit_in_it_together():
    assert 0.5 < 4 * float(worker_environment(0.25)["XLA_CLIENT_MEM_FRACTION"]) < 1


def test_a_worker_holds_only_the_name_for_its_memory_that_jaxlib_wants(monkeypatch):
    from jaxlib.xla_client import generate_pjrt_gpu_plugin_options

    monkeypatch.setattr(os, "environ", {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.3", "UBUBU_CACHE": "off"})
    configure_worker(worker_environment(0.5))
    assert generate_pjrt_gpu_plugin_options()["memory_fraction"] == 0.45


@pytest.mark.parametrize("cached", [True, False])
def test_the_command_stays_off_the_gpus_without_its_workers_inheriting_that(tmp_path, cached):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "UBUBU_CACHE": "" if cached else "off"}
    platforms, inherited, cache = subprocess.check_output(
        [sys.executable, "-c", SHOW], env=environment, text=True
    ).split()
    assert (platforms, inherited) == ("cpu", "None")
    assert cache.startswith(str(tmp_path)) == cached


@pytest.mark.parametrize(
    ("answer", "fraction"), [("echo 40000, 40000", 0.9), ("echo 10000, 40000", 0.225), ("exit 9", 0.9)]
)
def test_a_worker_asks_only_for_the_gpu_memory_that_is_free(tmp_path, monkeypatch, answer, fraction):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{answer}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    for name, value in worker_environment(1).items():
        monkeypatch.setenv(name, value)
    assert fit_gpu_memory("0") == pytest.approx(fraction / 0.9)
    assert float(os.environ["XLA_CLIENT_MEM_FRACTION"]) == fraction
