"""How hard XLA works on a program for a CPU. On a small model, compiling takes far longer than running."""

from collections.abc import Callable
from enum import Enum
from functools import cache
from typing import Any

import jax

# Counted seconds of running, below which the next effort up does not repay its compilation.
_BRIEF_SECONDS, _LONG_SECONDS = 0.25, 3.0


class Effort(Enum):
    """XLA's options. Beside `FULL`, `SOME` compiles in half the time, and `LEAST` in an eighth."""

    # Unoptimised code runs 2 to 4 times as slowly. So little is not worth splitting among threads.
    LEAST = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 0),
        ("xla_cpu_parallel_codegen_split_count", 1),
    )
    # The older emitters keep up in the sampler, but take 3 to 7 times as long over a likelihood's many rows.
    SOME = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 1),
        ("xla_cpu_parallel_codegen_split_count", 1),
        ("xla_cpu_prefer_vector_width", 512),
    )
    # XLA keeps to 256-bit vectors unless told; where wider ones exist, noise is a third cheaper.
    FULL = (("xla_cpu_prefer_vector_width", 512),)
    GPU = ()
    # Slow, but every value is computed once, so all its uses agree to the last digit.
    UNFUSED = (
        ("xla_disable_hlo_passes", "fusion,priority-fusion,multi_output_fusion"),
        ("xla_cpu_use_fusion_emitters", False),
    )

    @classmethod
    def worth(cls, seconds: float) -> "Effort":
        """For a program that will run this long in all. It must be counted: rounding depends on it."""
        return cls.LEAST if seconds < _BRIEF_SECONDS else cls.SOME if seconds < _LONG_SECONDS else cls.FULL

    def jit(self, function: Callable[..., Any], **keywords: Any) -> Any:
        """It must not be called from another jitted function."""
        options = {name: value for name, value in self.value if _is_known(name, value)}
        return jax.jit(function, compiler_options=options, **keywords)


@cache
def _is_known(name: str, value: Any) -> bool:
    """Options come and go between JAX's versions."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
