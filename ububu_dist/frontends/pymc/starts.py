"""Where the search for a PyMC model's posterior starts."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ububu_dist.density.starts import fitted
from ububu_dist.density.user_code import blaming_user
from ububu_dist.frontends.pymc.normalised import is_discrete, is_markov_chain

_JITTER = 1.0  # on the unconstrained scale, as in PyMC


def initial_point(model: Any, given: Mapping[str, Any] | None = None) -> OrderedDict[str, np.ndarray]:
    """PyMC's initial point, which respects any initval: unconstrained values by free variable."""
    import pytensor
    from pymc.initial_point import make_initial_point_fn

    # It runs once, so it is not worth a compiler.
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        np.errstate(all="ignore"),
        blaming_user("The PyMC model's initial point"),
    ):
        # pymc-extras cannot start a batch of Markov chains, and where a chain starts does not matter.
        chains = [each.name for each in model.free_RVs if is_markov_chain(each)]
        shapes = model.eval_rv_shapes() if chains else {}
        given = {name: np.zeros(shapes[name], int) for name in chains} | dict(given or {})
        point = make_initial_point_fn(model=model, overrides=given, return_transformed=True)(0)
    values = {each: point[model.rvs_to_values[each].name] for each in model.free_RVs}
    return OrderedDict(
        (each.name, np.asarray(own, int if is_discrete(each) else np.float64)) for each, own in values.items()
    )


class Starts:
    """A `Model`'s `start_from`. Only the driver calls it, so it is pickled without the PyMC model."""

    def __init__(self, model: Any = None) -> None:
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        return Starts, ()

    def __call__(self, given: Mapping[str, Any], key: Any) -> OrderedDict[str, Any]:
        shapes = self._model.eval_rv_shapes() if given else {}
        values = {name: np.array(fitted(name, value, tuple(shapes[name]))) for name, value in given.items()}
        point = initial_point(self._model, values)
        for (name, value), own in zip(point.items(), jax.random.split(key, len(point)), strict=True):
            if name not in given:
                point[name] = value + jax.random.uniform(own, value.shape, minval=-_JITTER, maxval=_JITTER)
        return point
