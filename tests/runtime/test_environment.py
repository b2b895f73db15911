import os
import subprocess
import sys

import pytest

from ububu_dist.runtime.environment import worker_environment

SHOW = """
import jax, os
from ububu_dist.runtime.environment import configure_command
configure_command(inline=False)
print(jax.config.jax_platforms, os.environ.get("JAX_PLATFORMS"), jax.config.jax_compilation_cache_dir)
"""


def test_workers_that_share_a_gpu_fit_in_it_together():
    assert 0.5 < 4 * float(worker_environment(0.25)["XLA_PYTHON_CLIENT_MEM_FRACTION"]) < 1


@pytest.mark.parametrize("cached", [True, False])
def test_the_command_stays_off_the_gpus_without_its_workers_inheriting_that(tmp_path, cached):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "UBUBU_CACHE": "" if cached else "off"}
    platforms, inherited, cache = subprocess.check_output(
        [sys.executable, "-c", SHOW], env=environment, text=True
    ).split()
    assert (platforms, inherited) == ("cpu", "None")
    assert cache.startswith(str(tmp_path)) == cached
