"""The user's description of a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Model:
    """A posterior over `params`, a pytree of real, unconstrained arrays.

    The functions are written in JAX. Each takes `(params, data)`, or `params` alone if it needs no data.

    Attributes:
        logdensity: The log density, up to a constant. May be left out if both parts below are given.
        init: Where the search for the posterior starts. It also fixes the names and shapes of the parameters.
        data: A pytree of arrays, sent to each worker once. Other leaves, such as sizes, stay constants.
        observables: Returns a dict of the arrays to estimate. By default, the parameters.
        gradient: A hand-written gradient of `logdensity`, shaped as `params`.
        log_prior: For svrg: takes `params` alone.
        log_likelihood: For svrg: takes `(params, rows)`, where `rows` is `data` cut along its first axis.
        likelihood_gradient: A hand-written gradient of `log_likelihood`.
        hessian: The Hessian of minus the log density as a NumPy matrix, over the flattened parameters.
        whitening: Builds a structured `Whitening` at `params`, over the flattened parameters.
        priors: For a hierarchy: maps a parameter's name to its prior's (location, scale) at `params`.
        start_from: For a model with constraints: takes `(values, key, data)`, and returns `params` with those
            values, by name and on the constrained scale, and the rest drawn from the prior.
        well_behaved: The density is known to be smooth and to have one mode, so neither is checked.
        keep_parameters: Report the parameters as well as the observables.
        observable_data: Passed to `observables` in place of `data`, such as test rows.
        labels: For an output name, the labels along each of its axes.
    """

    logdensity: Function | None = None
    init: Any = None
    data: Any = None
    observables: Function | None = None
    _: KW_ONLY
    gradient: Function | None = None
    log_prior: Function | None = None
    log_likelihood: Function | None = None
    likelihood_gradient: Function | None = None
    hessian: Function | None = None
    whitening: Function | None = None
    priors: Function | None = None
    start_from: Function | None = None
    well_behaved: bool = False
    keep_parameters: bool = False
    observable_data: Any = None
    labels: Mapping[str, Sequence[Sequence[str]]] = field(default_factory=dict)
