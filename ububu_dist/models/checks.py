"""Quick refusals of models that cannot be run as given."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.job import (
    MAX_DENSE_DIMENSION,
    MAX_DIMENSION,
    MAX_KEPT_VALUES,
    MAX_OUTPUTS,
    MAX_QUANTILE_OUTPUTS,
    Estimator,
)
from ububu_dist.models.gradient_check import check_split
from ububu_dist.models.identity import probe_offsets
from ububu_dist.models.model import Model
from ububu_dist.models.trees import layout_of
from ububu_dist.multilevel.layout import Layout

if TYPE_CHECKING:
    from ububu_dist.models.target import Target


def check_declaration(model: Model) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not a {type(model).__name__}. Wrap it: ub.Model(logdensity=f, init=params), "
            "or ub.from_numpyro(model, *args)."
        )
    if model.logdensity is None and (model.log_prior is None or model.log_likelihood is None):
        raise InputError("The model has no density. Give logdensity, or both log_prior and log_likelihood.")
    blocks = layout_of(model.init, {})
    for block, leaf in zip(blocks, jax.tree.leaves(model.init), strict=True):
        if (dtype := np.asarray(leaf).dtype).kind != "f":
            raise InputError(
                f"The parameter {block.name} starts as {dtype}, but parameters must be real numbers. "
                "Write 0.0 for 0, and sum discrete parameters out of the density."
            )
    dimension = sum(block.size for block in blocks)
    if dimension == 0:
        raise InputError("The model has no parameters. Give init: an array, or a dict of arrays.")
    if dimension > MAX_DIMENSION:
        raise InputError(
            f"The model has {dimension:,} parameters and the limit is {MAX_DIMENSION:,}. Use a smaller model."
        )


def check_observables(model: Model, shapes: Any) -> None:
    leaves = jax.tree.leaves(shapes)
    if model.observables and (not leaves or any(leaf.dtype.kind == "c" for leaf in leaves)):
        raise InputError("observables must return a dict of real or boolean arrays, with at least one.")


def check_priors(parameters: Layout, given: dict[str, Any]) -> None:
    shapes = {block.name: block.shape for block in parameters}
    for name, pair in given.items():
        if name not in shapes:
            raise InputError(f"priors names {name}, which is not a parameter. Use {', '.join(shapes)}.")
        try:
            location, scale = pair
            fits = np.broadcast_shapes(np.shape(location), np.shape(scale), shapes[name]) == shapes[name]
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"priors must give {name} a pair (location, scale), each of which broadcasts to its shape "
                f"{shapes[name]}."
            )


def check_target(target: "Target") -> None:
    if target.outputs > MAX_OUTPUTS:
        raise InputError(
            f"The model has {target.outputs:,} outputs and the limit is {MAX_OUTPUTS:,}. "
            "Return fewer from observables, or lower predict_rows."
        )
    for layout in (target.parameters, target.layout):
        if repeated := [name for name, count in Counter(block.name for block in layout).items() if count > 1]:
            raise InputError(f"Two of the model's arrays are both called {repeated[0]}. Rename one.")
    density = target.host.shapes(target.log_density)
    if getattr(density, "shape", None) != () or density.dtype.kind not in "fi":
        found = f"an array of shape {density.shape}" if hasattr(density, "shape") else type(density).__name__
        raise InputError(f"The log density must be a real scalar, but it returned {found}. Sum its terms.")


def check_gradient_shape(target: "Target") -> None:
    if target.host.shapes(target.gradient).shape != (target.dimension,):
        raise InputError(
            "The hand-written gradient is not shaped as the parameters. Return a matching pytree."
        )


def near_start(target: "Target") -> tuple[np.ndarray, np.ndarray]:
    """Two points, and a scale for each parameter."""
    scale = 1 + np.abs(target.start)
    offsets = np.array([probe_offsets(target.dimension, number) for number in range(2)])
    return target.start + 0.1 * scale * offsets, scale


def check_options(target: "Target", estimator: Estimator) -> None:
    if estimator.precondition == "structured" and target.model.whitening is None:
        raise InputError('precondition = "structured" needs a model that gives a whitening. Use "auto".')
    if estimator.precondition == "dense" and target.dimension > MAX_DENSE_DIMENSION:
        raise InputError(
            f"Dense whitening of {target.dimension:,} parameters needs about "
            f"{24e-9 * target.dimension**2:,.0f} GB; the limit is {MAX_DENSE_DIMENSION:,} parameters. "
            'Use precondition = "auto" or "diagonal".'
        )
    if (kept := estimator.keep_draws * target.outputs) > MAX_KEPT_VALUES:
        raise InputError(
            f"keep_draws would store {kept:,} values for every chain and level, and the limit is "
            f"{MAX_KEPT_VALUES:,}. Lower it, or report fewer outputs."
        )
    if estimator.quantiles and target.outputs > MAX_QUANTILE_OUTPUTS:
        raise InputError(
            f"The model has {target.outputs:,} quantities, and quantiles need at most "
            f"{MAX_QUANTILE_OUTPUTS:,}. Remove quantiles, or report fewer outputs."
        )
    if estimator.gradients == "svrg":
        _check_svrg(target, estimator.minibatch)


def _check_svrg(target: "Target", minibatch: int | None) -> None:
    if target.model.log_prior is None or target.model.log_likelihood is None:
        raise InputError(
            "svrg needs the prior and the likelihood apart, and this model does not give them. Add "
            'log_prior(params) and log_likelihood(params, rows) to it, or use gradients = "approx".'
        )
    if len(target.row_counts) != 1:
        raise InputError(
            "svrg cuts every array in data along its first axis, but their lengths are "
            f"{sorted(target.row_counts)}. Keep only arrays with one entry per row in data."
        )
    (rows,) = target.row_counts
    if minibatch is not None and minibatch > rows:
        raise InputError(f"minibatch = {minibatch:,} exceeds the {rows:,} rows of data. Lower it.")

    check_split(target, *near_start(target))
