"""Process-wide settings, for the processes that are ours: the `ububu` command and the workers."""

import os
import subprocess
from collections.abc import Mapping

from ububu_dist.base.devices import GPU_MEMORY_SHARE
from ububu_dist.errors import InputError
from ububu_dist.runtime.cache import use_cache

_MEMORY_FRACTION, _FORMER_NAME = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_ASK_MEMORY = ("nvidia-smi", "--query-gpu=memory.free,memory.total", "--format=csv,noheader,nounits", "-i")
_ASK_SECONDS = 30  # a healthy GPU answers within a few seconds


def seconds_setting(variable: str, default: float) -> float:
    text = os.environ.get(variable) or default
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{variable}={text} is not a number of seconds. Correct it or unset it.")


def worker_environment(gpus: float) -> dict[str, str]:
    """The environment variables that a worker sets before JAX starts. Ray itself assigns the GPU."""
    if gpus:
        variables = {_MEMORY_FRACTION: f"{GPU_MEMORY_SHARE * gpus:.4f}"}
    else:
        variables = {"JAX_PLATFORMS": "cpu", "NPROC": "1", "PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}
    return variables | {key: os.environ[key] for key in ("UBUBU_CACHE", "UBUBU_DEVICE") if key in os.environ}


def configure_worker(environment: Mapping[str, str | None]) -> None:
    for key, value in environment.items():
        if value is None:
            os.environ.pop(key, None)
        else:
            os.environ[key] = value
    if _MEMORY_FRACTION in environment:
        os.environ.pop(_FORMER_NAME, None)  # with both, jaxlib refuses to start CUDA
    use_cache("worker")


def fit_gpu_memory(gpu: str) -> float:
    """Before JAX starts, limit its GPU memory to what is free. Returns the fraction of the usual amount.

    Another process may hold most of a GPU. A Python driver does so once it has used JAX on that GPU.
    """
    try:
        wanted = float(os.environ[_MEMORY_FRACTION])
        answer = subprocess.run([*_ASK_MEMORY, gpu], capture_output=True, check=True, timeout=_ASK_SECONDS)
        free, total = map(float, answer.stdout.split(b","))
    except (KeyError, OSError, ValueError, subprocess.SubprocessError):
        return 1.0
    fraction = min(wanted, GPU_MEMORY_SHARE * free / total)
    os.environ[_MEMORY_FRACTION] = f"{fraction:.4f}"
    return fraction / wanted


def configure_command(inline: bool) -> None:
    import jax

    if not inline:
        # Through JAX's config and not the environment, which the workers would inherit.
        jax.config.update("jax_platforms", "cpu")
    use_cache("driver")
