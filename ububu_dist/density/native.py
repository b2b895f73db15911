"""The density of a model whose functions are all compiled outside JAX. It does not import JAX."""

import dataclasses
import time
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ububu_dist.base.layout import Layout, unflatten
from ububu_dist.density.interface import ROWS, LogDensity
from ububu_dist.density.journal import Usage
from ububu_dist.density.limits import check_layouts
from ububu_dist.density.model import Model
from ububu_dist.density.routine import LEAST_SECONDS, Routine
from ububu_dist.density.starts import find_start
from ububu_dist.density.user_code import CallbackLog
from ububu_dist.density.workflow import Workflow

_MOST_ROWS = 256  # in one call, since a routine keeps a buffer as large as its largest call


@dataclasses.dataclass(frozen=True, eq=False)
class NativeFunction:
    """A routine in the role of a `Model`'s `logdensity` or `observables`. Only a call imports JAX.

    Attributes:
        routine: It gives the outputs or, if there is no `layout`, the log density followed by its gradient.
        parameters: The order in which the routine takes the parameters.
        layout: The names and shapes of the outputs.
    """

    routine: Routine
    parameters: Layout
    layout: Layout | None = None

    def __call__(self, params: Mapping[str, Any]) -> Any:
        from ububu_dist.density.traced import primitive

        x = primitive.joined([params[block.name] for block in self.parameters])
        if self.layout is None:
            return primitive.with_gradient(self.routine)(x)
        return OrderedDict(unflatten(self.layout, primitive.call_native(self.routine, x)))


def is_native(model: Model) -> bool:
    """Whether a model is as a native front end made it, with none of its functions replaced by the user."""
    functions = model.logdensity, model.observables
    added = model.gradient, model.hessian, model.whitening, model.log_prior, model.keep_parameters
    return (
        all(isinstance(each, NativeFunction) for each in functions)
        and isinstance(model.init, OrderedDict)
        and not any(added)
    )


def _labelled(layout: Layout, labels: Mapping[str, Sequence[Sequence[str]]]) -> Layout:
    """The layout with the labels that fit it. A parameter, such as a simplex, may not fit its output's."""
    axes = {name: tuple(tuple(map(str, axis)) for axis in own) for name, own in labels.items()}
    return tuple(
        block._replace(labels=own)
        if (own := axes.get(block.name)) and tuple(map(len, own)) == block.shape
        else block
        for block in layout
    )


class NativeDensity(LogDensity):
    """It calls the model's routines directly, at a quarter of the cost of going through JAX."""

    traced: Any = None  # the same model as JAX functions, once `to_jax` has made them

    def __init__(self, model: Model, start: Mapping[str, Any] | None = None) -> None:
        """`model` must pass `is_native`. `start` has starting values by name."""
        assert isinstance(model.logdensity, NativeFunction) and isinstance(model.observables, NativeFunction)
        self.model, self.workflow, self.callbacks, self.usage = model, model.workflow, CallbackLog(), Usage()
        self.parameters = _labelled(model.logdensity.parameters, model.labels)
        self.layout = _labelled(model.observables.layout or (), model.labels)
        check_layouts(self.parameters, self.layout)
        self.opaque, self.native, self.reports_parameters = True, True, False
        self.solves = model.logdensity.routine.solves
        self.events = np.zeros(model.observables.routine.size, bool)
        self.origin = self.start = self._flattened(model.init)
        self.start = find_start(self, start or {})

    def evaluate_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = -self._counted(x, partial(self._call, self.model.logdensity))
        return found[:, 0], found[:, 1:]

    def outputs(self, x: np.ndarray) -> np.ndarray:
        return self._call(self.model.observables, x)

    def prior_rows(self, x: np.ndarray) -> np.ndarray:
        """A native model states only priors that are fixed numbers."""
        stated = self.model.priors(self.params(x[0])) if self.model.priors else {}
        pairs = [stated.get(block.name, (np.nan, np.nan)) for block in self.parameters]
        fixed = np.repeat(pairs, [block.size for block in self.parameters], axis=0).T
        return np.repeat(fixed[:, None], len(x), axis=1)

    def prior_draws(self, given: Mapping[str, Any], count: int) -> np.ndarray:
        """A native model's `start_from` takes a whole number in place of a JAX key."""
        assert self.model.start_from is not None
        return np.array([self._flattened(self.model.start_from(given, seed)) for seed in range(count)])

    def params(self, x: Any) -> Any:
        return OrderedDict(unflatten(self.parameters, x))

    def counted_seconds(self, of_outputs: bool = False) -> float:
        return LEAST_SECONDS

    def call_seconds(self) -> float:
        return 2 * self.row_seconds()

    def _time_once(self, x: np.ndarray, of_outputs: bool) -> float:
        began = time.perf_counter()
        self._call(self.model.observables if of_outputs else self.model.logdensity, np.tile(x, (ROWS, 1)))
        return (time.perf_counter() - began) / ROWS / 2  # halved, since costs are stated for float32

    def _call(self, function: Any, x: np.ndarray) -> np.ndarray:
        if len(x) > _MOST_ROWS:
            return np.concatenate(
                [self._call(function, x[at : at + _MOST_ROWS]) for at in range(0, len(x), _MOST_ROWS)]
            )
        results, failure = function.routine(x)
        self.callbacks.latest = failure or self.callbacks.latest
        return results

    def _flattened(self, params: Mapping[str, Any]) -> np.ndarray:
        return np.concatenate([np.ravel(params[block.name]) for block in self.parameters], dtype=float)

    def __getstate__(self) -> dict[str, Any]:
        """The front end's knowledge of the data stays on the driver."""
        model = dataclasses.replace(self.model, workflow=Workflow())
        return vars(self) | {"model": model, "workflow": model.workflow, "traced": None}
