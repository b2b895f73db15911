"""`ub.sample` on one program, as a user's script would call it."""

import importlib
import re
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.wait import summary


def warning_codes(posterior: Any) -> list[str]:
    return re.findall(r"^Warning \[([a-z-]+)\]", posterior.attrs["warnings"], re.MULTILINE)


def measure(program: Path, began: float) -> dict[str, Any]:
    """`began` is when the process was started. ArviZ's import is left out, since Stan's time has none."""
    importing = time.time()
    importlib.import_module("arviz")
    began += time.time() - importing
    import ububu_dist as ub

    posterior = ub.sample(ub.from_stan(program, program.with_suffix(".json")), seed=1).posterior
    seconds, used_jax = time.time() - began, "jax" in sys.modules
    found = summary.of_draws(
        {name: posterior[name].to_numpy() for name in summary.declared(program) & set(posterior)}
    )
    return {
        "seconds": seconds,
        "ess": summary.worst_ess(found),
        "warnings": warning_codes(posterior),
        "jax": used_jax,
        "summary": found,
    }
