"""The user's description of a posterior."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from ububu_dist.density.labels import Coords, Dims, relabelled
from ububu_dist.density.workflow import Workflow

Function = Callable[..., Any]
HOW_TO_WRAP = (
    "Make one with ub.from_numpyro, ub.from_pymc, ub.from_stan or ub.Model(logdensity=f, init=params)."
)


@dataclass(frozen=True, eq=False)
class Model:
    """A posterior over `params`, a pytree of real, unconstrained arrays.

    The functions are written in JAX. Each takes `(params, data)`, or `params` alone if it needs no data.

    Attributes:
        logdensity: The log density, up to a constant. May be left out if both parts below are given.
        init: Where the search for the posterior starts. It also fixes the names and shapes of the parameters.
        data: A pytree of arrays, sent to each worker once. Other leaves, such as sizes, stay constants.
            The functions receive a DataFrame as a dict of its columns.
        observables: Returns a dict of the arrays to estimate, by default the parameters. Booleans give
            probabilities.
        gradient: A hand-written gradient of `logdensity`, shaped as `params`. It is checked, as JAX's own
            is, against finite differences.
        log_prior: The log prior, for the paper's form of svrg. It takes `params` alone.
        log_likelihood: With it: takes `(params, rows)`, where `rows` is `data` sliced along its first axis.
        likelihood_gradient: A hand-written gradient of `log_likelihood`.
        hessian: The Hessian of minus the log density as a NumPy matrix, over the flattened parameters.
        whitening: Builds a structured `Whitening` at `params`, over the flattened parameters.
        priors: For a hierarchy: maps a parameter's name to its prior's (location, scale) at `params`.
        start_from: For a model with constraints: takes `(values, key, data)`, and returns `params` with those
            values, by name and on the constrained scale, and the rest drawn from the prior.
        well_behaved: The density is known to be smooth and to have one mode, so neither is checked.
        keep_parameters: Report the parameters as well as the observables.
        observable_data: Passed to `observables` in place of `data`, such as test rows.
        probabilities: The names of outputs that lie from 0 to 1, and need only an absolute accuracy. They
            do not set the size of the run, since those close to 0 or 1 are very skewed.
        labels: For an output name, the labels along each of its axes: `{"beta": [["age", "dose"]]}` gives
            `beta[age]`.
        dims: For an output name, the names of its axes in ArviZ's container.
        coords: For an axis named in `dims`, the coordinates that ArviZ uses in place of its labels.
        notes: Messages for the user about how the model was read.
        hashes: A hash of each source or data file of the model, by role. A run resumes only if they match.
        hash_data: False if `data` was computed, and so may differ in its last digits between machines. A
            resumed run then recognises the model without a hash of `data`.
        bounding: How to bound a parameter in the model's own language, for error messages.
        workflow: A front end's knowledge of the data and the constants, for `sample` and `evidence`.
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
    probabilities: Sequence[str] = ()
    labels: Mapping[str, Sequence[Sequence[str]]] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    notes: Sequence[str] = ()
    hashes: Mapping[str, str] = field(default_factory=dict)
    hash_data: bool = True
    bounding: str = "write it as edge + exp(u), or by a logit between two edges, and add the Jacobian"
    workflow: Workflow = field(default_factory=Workflow)

    def with_labels(self, coords: Coords | None = None, dims: Dims | None = None) -> "Model":
        """The same model with labelled axes, in results, in ArviZ's container and for `predict`.

        Args:
            coords: For the name of an axis, the label of each entry: `{"school": ["A", "B"]}`.
            dims: For a variable, the names of its axes: `{"theta": ["school"]}`. In NumPyro, an axis has
                its plate's name by default.

        Returns:
            A new model, which reports `theta[A]` in place of `theta[0]`.

        Raises:
            InputError: A variable or an axis is unknown, or the labels do not fit an output's shape.
        """
        return replace(
            self, **relabelled(self, {} if coords is None else coords, {} if dims is None else dims)
        )
