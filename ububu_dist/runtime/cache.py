"""JAX's persistent cache of compiled code."""

import os
from pathlib import Path

_CACHE_BYTES = 1 << 30


def use_cache(role: str) -> None:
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
