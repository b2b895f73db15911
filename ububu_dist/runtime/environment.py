"""Process-wide settings, for the processes that are ours: the `ububu` command and the workers."""

import os
from collections.abc import Mapping
from pathlib import Path

from ububu_dist.errors import InputError

_CACHE_BYTES = 1 << 30
_GPU_MEMORY = 0.9


def seconds_setting(variable: str, default: float) -> float:
    text = os.environ.get(variable) or default
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{variable}={text} is not a number of seconds. Correct it or unset it.")


def worker_environment(gpus: float) -> dict[str, str]:
    """To be set before JAX starts. Ray itself pins a worker to its GPU."""
    if gpus:
        variables = {"XLA_PYTHON_CLIENT_MEM_FRACTION": f"{_GPU_MEMORY * gpus:.4f}"}
    else:
        variables = {"JAX_PLATFORMS": "cpu", "NPROC": "1", "PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}
    return variables | {key: os.environ[key] for key in ("UBUBU_CACHE",) if key in os.environ}


def configure_worker(environment: Mapping[str, str | None]) -> None:
    for key, value in environment.items():
        if value is None:
            os.environ.pop(key, None)
        else:
            os.environ[key] = value
    _use_cache("worker")


def configure_command(inline: bool) -> None:
    import jax

    if not inline:
        # Through JAX's config and not the environment, which the workers would inherit.
        jax.config.update("jax_platforms", "cpu")
    _use_cache("driver")


def _use_cache(role: str) -> None:
    """Each role has its own cache: XLA's code depends on the thread count, and JAX's key does not."""
    import jax

    choice = os.environ.get("UBUBU_CACHE", "")
    if choice.lower() in ("off", "0") or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        root = choice or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ububu-dist")
        folder = Path(root, f"{role}-{os.cpu_count() if role == 'driver' else 1}")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so another user's is not to be trusted.
        if folder.stat().st_uid != os.getuid() or not os.access(folder, os.W_OK):
            return
    except (OSError, RuntimeError):  # no home, or a read-only one
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
