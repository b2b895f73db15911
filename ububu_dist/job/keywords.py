"""A job's keys as keyword arguments, for editors and type checkers."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from ububu_dist.job.options import Gradients, Precision, Preconditioner


class SetUpOptions(TypedDict, total=False):
    """Every option except `chains`, which has a different meaning in `sample`."""

    seed: int | None
    start: Mapping[str, Any] | None
    setup_from: str | os.PathLike[str] | None
    target_ess: float | None
    minutes: float | None
    replicates: int | None
    quantiles: Sequence[float] | None
    workers: int | None
    gpus_per_worker: float | None
    gradients: Literal["auto", Gradients] | None
    samples: int | None
    burn_in: int | None
    burn_in_per_level: int | None
    step_size: float | None
    friction: float | None
    level_fraction: float | None
    level_decay: float | None
    richardson: float | None
    minibatch: int | None
    anchor_every: int | None
    precondition: Literal["auto", Preconditioner] | None
    control_variates: bool | None
    dtype: Literal["auto", Precision] | None
    max_level: int | None
    keep_draws: int | None
    kick_limit: float | None
    rebound: bool | None
    thinning: int | None
    fallback: bool | Literal["always"] | None
    leapfrog_steps: int | None


class Options(SetUpOptions, total=False):
    """The keywords that `estimate`, `run`, `sample`, `evidence` and `compare` share.

    They are a job file's `seed`, `setup_from`, `[start]`, `[estimator]` and `[resources]` keys. None leaves a
    key at its default. Most runs need none, or only `target_ess`, `minutes` or `workers`.
    """

    chains: int | None
