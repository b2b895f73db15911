"""How much XLA optimises a program. For a small model, compiling takes far longer than running."""

from collections.abc import Callable
from enum import Enum
from functools import cache
from typing import Any

import jax

# Below these run times, the next level of optimisation takes longer to compile than the time that it saves.
_BRIEF_SECONDS, _LONG_SECONDS = 0.25, 3.0


class Effort(Enum):
    """Sets of XLA options. `SOME` compiles in half the time that `FULL` takes, and `LEAST` in an eighth."""

    # The code runs 2 to 4 times slower. Compiling is too brief to be worth splitting among threads.
    LEAST = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 0),
        ("xla_cpu_parallel_codegen_split_count", 1),
    )
    # XLA's older code generator is as fast in the sampler, but 3 to 7 times slower over many rows of data.
    SOME = (
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 1),
        ("xla_cpu_parallel_codegen_split_count", 1),
        ("xla_cpu_prefer_vector_width", 512),
    )
    # XLA defaults to 256-bit vectors. On a CPU with wider ones, random numbers cost a third less.
    FULL = (("xla_cpu_prefer_vector_width", 512),)
    # XLA would build Triton kernels for matrix products and for sums along rows. On an H100 they take most of
    # the time of compiling. The products are no faster than cuBLAS's; the sums speed only a transport map.
    GPU = (("xla_gpu_enable_triton_gemm", False), ("xla_disable_hlo_passes", "triton-softmax-rewriter"))
    # Slow, but every value is computed once, so all its uses agree to the last digit.
    UNFUSED = (
        ("xla_disable_hlo_passes", "fusion,priority-fusion,multi_output_fusion"),
        ("xla_cpu_use_fusion_emitters", False),
    )

    @classmethod
    def worth(cls, seconds: float) -> "Effort":
        """The effort that suits a program which will run for `seconds` in total.

        `seconds` must come from operation counts and not from a clock, because the effort changes rounding.
        """
        return cls.LEAST if seconds < _BRIEF_SECONDS else cls.SOME if seconds < _LONG_SECONDS else cls.FULL

    def jit(self, function: Callable[..., Any], **keywords: Any) -> Any:
        """`jax.jit` with these options. The result must not be called from another jitted function."""
        options = {name: value for name, value in self.value if _is_known(name, value)}
        return jax.jit(function, compiler_options=options, **keywords)


@cache
def _is_known(name: str, value: Any) -> bool:
    """Whether the installed JAX accepts this compiler option. The options differ between versions."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
