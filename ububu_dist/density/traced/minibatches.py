"""Checks that a model's own `log_likelihood` can be summed over blocks of rows, for the paper's svrg."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.density.traced.gradient_check import near_start
from ububu_dist.density.traced.host import HostModel
from ububu_dist.errors import InputError


def check_svrg(target: HostModel, minibatch: int | None) -> None:
    """Raise InputError unless the model's likelihood can be split into minibatches of this size."""
    if len(target.row_counts) != 1:
        raise InputError(
            "svrg cuts every array in data along its first axis, but their lengths are "
            f"{sorted(target.row_counts)}. Keep only arrays with one entry per row in data."
        )
    check_minibatch(target, minibatch)
    check_split(target, *near_start(target))


def check_minibatch(target: HostModel, minibatch: int | None) -> None:
    if minibatch is not None and minibatch > (rows := target.row_count()):
        raise InputError(f"minibatch = {minibatch:,} exceeds the {rows:,} rows of data. Lower it.")


def check_split(target: HostModel, points: np.ndarray, scale: np.ndarray) -> None:
    """Check at each point that the gradients of the prior and of two halves of the rows sum to U's."""
    rows = target.row_count()

    @jax.jit
    def from_halves(x: Any, arrays: Any) -> Any:
        halves = jnp.array_split(jnp.arange(rows), 2)
        return target.prior_gradient(x) + sum(target.likelihood_gradient(x, arrays, half) for half in halves)

    for point in points:
        whole = target.evaluate(point)[1]
        gap = np.linalg.norm(scale * (target.call(from_halves, point) - whole))
        if gap > 1e-6 * (1 + np.linalg.norm(scale * whole)):
            raise InputError(
                "log_prior plus log_likelihood over all rows is not the log density. log_likelihood must be "
                "the sum over the rows it is given, with no rescaling, and likelihood_gradient its gradient."
            )
