import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import monitoring

import ububu_dist as ub
from ububu_dist.base.compiling import Effort, _is_known


def normal(seed):
    def logdensity(x, y):
        return -len(y) * x[1] - jnp.sum((y - x[0]) ** 2) * jnp.exp(-2 * x[1]) / 2

    return ub.Model(logdensity, np.zeros(2), np.random.default_rng(seed).normal(seed, 2, 400))


def test_an_entry_from_a_failed_write_does_not_stop_the_cache(tmp_path):
    (folder := tmp_path / "worker-1").mkdir()
    (folder / "half-cache").write_bytes(b"x")
    script = "import jax, ububu_dist.runtime.cache as cache; cache.use_cache('worker'); jax.jit(abs)(1.0)"
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"UBUBU_CACHE": str(tmp_path)}, check=True
    )
    assert len(list(folder.glob("*-cache"))) == len(list(folder.glob("*-atime"))) == 1


def test_new_data_of_the_same_shape_compiles_nothing_and_the_callers_settings_return(tmp_path, monkeypatch):
    monkeypatch.setenv("UBUBU_CACHE", str(tmp_path))
    before, misses = dict(jax.config.values), []

    def listen(event, **_):
        misses.extend([event] * event.endswith("compile_requests_use_cache"))
        if event.endswith("cache_hits"):
            misses.pop()

    monitoring.register_event_listener(listen)
    try:
        ub.estimate(normal(1), inline=True, seed=1, chains=8)
        first = len(misses)
        result = ub.estimate(normal(2), inline=True, seed=1, chains=8)
    finally:
        monitoring.unregister_event_listener(listen)
    assert first > 3 and len(misses) == first
    assert abs(result.mean["x"][0] - normal(2).data.mean()) < 4 * result.mcse["x"][0]
    assert jax.config.values == before


def test_an_option_that_this_xla_lacks_is_left_out_and_every_effort_computes_the_same():
    assert not _is_known("xla_cpu_no_such_option", True)
    assert _is_known("xla_backend_optimization_level", 0)
    x = np.linspace(0, 1, 50, dtype=np.float32)
    for effort in Effort:
        np.testing.assert_allclose(effort.jit(lambda at: jnp.exp(at) @ at)(x), np.exp(x) @ x, rtol=1e-5)
