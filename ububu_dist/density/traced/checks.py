"""Quick checks of a model's declaration, and of the shapes that its functions return."""

from typing import Any

import jax
import numpy as np

from ububu_dist.base.layout import Layout
from ububu_dist.density.model import HOW_TO_WRAP, Model
from ububu_dist.density.traced.trees import layout_of
from ububu_dist.errors import InputError
from ububu_dist.job.specs import MAX_DIMENSION


def check_declaration(model: Model) -> None:
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, not a {type(model).__name__}. {HOW_TO_WRAP}")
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


def check_density(density: Any) -> None:
    if getattr(density, "shape", None) != () or density.dtype.kind not in "fi":
        found = f"an array of shape {density.shape}" if hasattr(density, "shape") else type(density).__name__
        raise InputError(f"The log density must be a real scalar, but it returned {found}. Sum its terms.")


def check_gradient_shape(gradient: Any, dimension: int) -> None:
    if gradient.shape != (dimension,):
        raise InputError(
            "The hand-written gradient is not shaped as the parameters. Return a matching pytree."
        )
