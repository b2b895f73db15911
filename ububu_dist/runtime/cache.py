"""JAX's persistent cache of compiled code."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_CACHE_BYTES = 1 << 27  # room for some hundred models. JAX reads every entry's age whenever it adds one.


def use_cache(role: str) -> dict[str, Any]:
    """Turn on the cache for a "driver" or a "worker", and return the JAX settings that this replaced.

    Each role has its own folder, because XLA's code depends on the thread count and JAX's cache key does not.
    """
    import jax

    choice = os.environ.get("UBUBU_CACHE", "")
    if choice.lower() in ("off", "0") or jax.config.values["jax_compilation_cache_dir"]:
        return {}
    try:
        root = choice or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ububu-dist")
        folder = Path(root, f"{role}-{os.cpu_count() if role == 'driver' else 1}")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so another user's is not to be trusted.
        if folder.stat().st_uid != os.getuid() or not os.access(folder, os.W_OK):
            return {}
        _drop_unfinished(folder)
    except (OSError, RuntimeError):  # no home, or a read-only one
        return {}
    return _replace(
        {
            "jax_compilation_cache_dir": str(folder),
            "jax_compilation_cache_max_size": _CACHE_BYTES,
            "jax_persistent_cache_min_compile_time_secs": 0.0,
        }
    )


def _drop_unfinished(folder: Path) -> None:
    """Delete entries that a failed write left with no access time, since they stop JAX from storing more."""
    names = set(os.listdir(folder))
    for name in names:
        if name.endswith("-cache") and f"{name.removesuffix('-cache')}-atime" not in names:
            Path(folder, name).unlink(missing_ok=True)


@contextmanager
def borrowing_cache() -> Iterator[None]:
    """Use the cache within the caller's process, and restore the caller's JAX settings afterwards."""
    replaced = use_cache("driver")
    try:
        yield
    finally:
        if replaced:
            _replace(replaced)


def _replace(settings: dict[str, Any]) -> dict[str, Any]:
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads them once, at its first compilation
    return before
