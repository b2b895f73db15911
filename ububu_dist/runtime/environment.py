"""Process-wide settings, for the processes that are ours: the `ububu` command and the workers."""

import os
from collections.abc import Mapping

from ububu_dist.errors import InputError
from ububu_dist.runtime.cache import use_cache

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
    use_cache("worker")


def configure_command(inline: bool) -> None:
    import jax

    if not inline:
        # Through JAX's config and not the environment, which the workers would inherit.
        jax.config.update("jax_platforms", "cpu")
    use_cache("driver")
