"""Angles. PyMC's circular transform gives a periodic density on the whole line, which has infinite mass.

We confine each angle to an interval of length 2π by a logit. The interval is centred near the angle's mode.
"""

import copy
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize

from ububu_dist.base.compiling import Effort
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.model import Function, Model
from ububu_dist.density.traced.placement import on_host

_SEARCH_STEPS = 100
_NUDGE = 0.1  # away from the start, which may be opposite the mode, where the gradient is also zero
_GRID = np.pi / 2  # an interval's centre is rounded to this, so that all machines agree on it

Params = Mapping[str, Any]


@dataclass(eq=False)
class Turn:
    """The change of variables that confines each angle to the interval around its middle."""

    middles: Mapping[str, np.ndarray]

    def __call__(self, params: Params) -> Params:
        """PyMC's own value variables."""
        own = {name: middle + np.pi * jnp.tanh(params[name] / 2) for name, middle in self.middles.items()}
        return OrderedDict((name, jnp.asarray(own.get(name, x), x.dtype)) for name, x in params.items())

    def inverse(self, values: Params) -> Params:
        turns = {name: (values[name] - middle) / np.pi for name, middle in self.middles.items()}
        return OrderedDict(
            {**values, **{name: 2 * jnp.arctanh((each + 1) % 2 - 1) for name, each in turns.items()}}
        )

    def function(self, periodic: Function | None) -> Function | None:
        return periodic and (lambda params, data: periodic(self(params), data))

    def density(self, periodic: Function) -> Function:
        return lambda params, data: periodic(self(params), data) + self._log_jacobian(params)

    def terms(self, periodic: Function) -> Function:
        """As `density`, for a dict of terms."""
        return lambda params, data: periodic(self(params), data) | {"": self._log_jacobian(params)}

    def gradient(self, slopes: Function | None) -> Function | None:
        def gradient(params: Params, data: Any) -> Any:
            assert slopes is not None
            (at, jacobian), pull_back = jax.vjp(
                lambda given: (self(given), self._log_jacobian(given)), params
            )
            return pull_back((OrderedDict(zip(at, slopes(at, data), strict=True)), jnp.ones_like(jacobian)))[
                0
            ]

        return slopes and gradient

    def _log_jacobian(self, params: Params) -> Any:
        sides = (
            jax.nn.log_sigmoid(params[name]) + jax.nn.log_sigmoid(-params[name]) for name in self.middles
        )
        return sum((jnp.sum(each + float(np.log(2 * np.pi))) for each in sides), 0.0)


def in_one_turn(model: Model, angles: Sequence[str], summed: Model | None = None) -> Model:
    """Returns the model with each of the named parameters confined to one interval of length 2π.

    If the model has discrete parameters, the mode is that of `summed`, in which they are summed out.
    """
    assert model.logdensity is not None and model.start_from is not None
    starts, mode = model.start_from, _near_mode(summed or model)
    turn = Turn({name: _GRID * np.round(np.asarray(mode[name]) / _GRID) for name in angles})

    workflow: Any = copy.copy(model.workflow)
    workflow.earlier, workflow.turn = model, turn
    return replace(
        model,
        logdensity=turn.density(model.logdensity),
        init=OrderedDict((name, x * (name not in angles)) for name, x in model.init.items()),
        observables=turn.function(model.observables),
        gradient=turn.gradient(model.gradient),
        priors=turn.function(model.priors),
        start_from=lambda given, key: turn.inverse(starts(given, key)),
        workflow=workflow,
    )


def _near_mode(model: Model) -> Params:
    """A point near the mode. A hierarchy has no mode, but its angles converge before its scales diverge."""
    with on_host():
        start, unravel = ravel_pytree(model.init)

        @Effort.LEAST.jit
        def evaluate(x: Any, data: Any) -> Any:
            value, slopes = jax.value_and_grad(model.logdensity)(unravel(x), data)  # type: ignore[arg-type]
            return -value, -ravel_pytree(model.gradient(unravel(x), data) if model.gradient else slopes)[0]

        found = minimize(
            lambda x: jax.device_get(evaluate(x, model.data)),
            start + _NUDGE * probe_offsets(len(start), 0),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _SEARCH_STEPS},
        )
        return unravel(found.x)
