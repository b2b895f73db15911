"""The call `ub.predict`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ububu_dist.density.matching import LabelledAxis, PosteriorDraws
from ububu_dist.density.model import HOW_TO_WRAP, Model
from ububu_dist.errors import InputError
from ububu_dist.report.voice import Voice

_AXES = ("chain", "draw")


def predict(draws: Any, model: Model, seed: int = 0) -> dict[str, np.ndarray]:
    """Draw a fitted model's outcomes on new data, once for each posterior draw.

    An entry of a parameter is matched by its label where both models have coords, and otherwise by its
    position. Entries that the draws lack, such as the effects of new groups, are drawn from their prior.

    Args:
        draws: The container that `sample` returned.
        model: The fitted model on the new data, from `from_numpyro`, `from_pymc` or `from_stan`. In NumPyro,
            pass None for the outcome. In PyMC and Stan, pass any valid values of the right shape.
        seed: Of the random numbers.

    Returns:
        Each outcome and deterministic value, as [chain, draw, ...]. For Stan, these are the transformed
        parameters and the generated quantities. Any warnings are printed to stderr.

    Raises:
        InputError: The draws do not fit the model, or new entries cannot be drawn exactly from their prior.
        ModelCodeError: The model raised an exception.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"predict takes the draws, then a Model, not a {type(model).__name__}. {HOW_TO_WRAP}"
        )
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed = {seed!r:.40} cannot be. Give a whole number that is not negative.")
    posterior = getattr(draws, "posterior", None)
    arrays = {
        name: each.transpose(*_AXES, ...)
        for name, each in getattr(posterior, "data_vars", {}).items()
        if set(_AXES) <= set(each.dims) and each.size
    }
    if not arrays:
        raise InputError(
            f"draws is a {type(draws).__name__} with no posterior of chains and draws. Give what ub.sample "
            "returned."
        )
    size = next(iter(arrays.values())).shape[:2]
    given = PosteriorDraws(
        {name: each.values.reshape(-1, *each.shape[2:]) for name, each in arrays.items()},
        list(getattr(getattr(draws, "observed_data", None), "data_vars", ())),
        {name: [_fitted_axis(each, dim) for dim in each.dims[2:]] for name, each in arrays.items()},
        {name: _new_axes(model, name) for name in (*model.labels, *model.dims)},
    )
    # A stream of its own, so that the noise of the predictions is not that of the draws' own groups.
    own = int(np.random.SeedSequence(int(seed)).generate_state(1)[0])
    found, notices = model.workflow.predictions(given, own)
    Voice().notices(notices)
    return {name: each.reshape(*size, *each.shape[1:]) for name, each in found.items()}


def _fitted_axis(array: Any, dim: str) -> LabelledAxis:
    """An axis of the draws. If it has ArviZ's default name and numbers, it has no name and no labels."""
    labels, is_named = array.indexes.get(dim), not dim.startswith(f"{array.name}_dim_")
    is_bare = labels is None or (not is_named and list(labels) == list(range(len(labels))))
    return LabelledAxis(dim if is_named else None, None if is_bare else labels)


def _new_axes(model: Model, name: str) -> Sequence[LabelledAxis]:
    if name not in model.dims:
        return [LabelledAxis(None, labels) for labels in model.labels[name]]
    found = ((dim, model.coords.get(dim or "")) for dim in model.dims[name])
    # A range stands for an axis that has only a length.
    return [LabelledAxis(dim, None if isinstance(labels, range) else labels) for dim, labels in found]
