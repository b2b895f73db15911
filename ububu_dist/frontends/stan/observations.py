"""A Stan program's `log_lik` as a model's outputs, and the program with some of its weights set to 0."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ububu_dist.base.layout import Block
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeFunction
from ububu_dist.density.routine import Routine
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.building import Program, library_for
from ububu_dist.frontends.stan.coordinates import Reordered, ReorderedDensity, StanCoordinates
from ububu_dist.frontends.stan.data import digest
from ububu_dist.frontends.stan.library import Density, Generated, Library, plainly
from ububu_dist.frontends.stan.starts import probe_points
from ububu_dist.frontends.stan.variables import places_by_name
from ububu_dist.job.faults import suggest

LOG_LIK = "log_lik"
_POINTS = 4  # at which the weights are checked
_ROUNDING = 1e-9  # relative to the size of the terms
_HOW = (
    "Write the likelihood as target += {0}[n] * normal_lpdf(y[n] | ...), with your own density, and set "
    "log_lik[n] to the same term without {0}[n]."
)


def log_lik_function(model: Model, program: Program, coordinates: StanCoordinates) -> NativeFunction:
    """A `Model`'s `observables`, which gives only `log_lik`."""
    library = library_for(program, [LOG_LIK] if LOG_LIK in program.generated else [])
    names = library.model.param_names(include_tp=True, include_gq=True)
    if (places := places_by_name(names).get(LOG_LIK)) is None:
        raise InputError(
            "The program has no log_lik, so its observations are unknown. Add it to the generated "
            "quantities, with each observation's log likelihood."
        )
    routine = Reordered(Generated(library, len(names), program.solves), coordinates, places.ravel())
    return NativeFunction(routine, _density_of(model).parameters, (Block(LOG_LIK, places.shape),))


def finite_points(model: Model, log_lik: NativeFunction) -> np.ndarray:
    """A few fixed points, [point, dimension], where the density and every entry of `log_lik` are finite."""
    density = _density_of(model).routine
    points = (
        point
        for point in probe_points(density.size - 1)
        if np.isfinite(density(point[None])[0][0, 0]) and np.isfinite(log_lik.routine(point[None])[0]).all()
    )
    return np.array(list(itertools.islice(points, _POINTS)))


def weighting(
    model: Model, program: Program, name: str, log_lik: NativeFunction, points: np.ndarray
) -> Callable[[np.ndarray], Model]:
    """An `Observations.keeping`, which multiplies the data `name` by its argument.

    Raises:
        InputError: `name` is not the weight of each term of `log_lik`, as tested at `points`.
    """
    data, whole = program.data, _density_of(model)
    if name not in data.values:
        raise InputError(
            f'weights names "{name}", which is not in the program\'s data. {suggest(name, data.values)}'
        )
    weights, (block,) = np.asarray(data.values[name]), log_lik.layout or ()
    if weights.shape != block.shape:
        raise InputError(
            f'The weights "{name}" have shape {weights.shape}, and log_lik has {block.shape}. Give each '
            "observation one weight, and one entry of log_lik."
        )

    def keeping(kept: np.ndarray) -> Model:
        own = data._replace(values={**data.values, name: weights * np.reshape(kept, weights.shape)})
        text = (own if program.blocks else own.with_integers()).as_json()
        try:
            library = Library(program.library.recipe._replace(data=text))
        except RuntimeError as error:
            raise InputError(
                f'The program cannot be built when some of the weights "{name}" are 0: {plainly(error)} '
                "Declare them with <lower=0>."
            ) from None
        if library.model.param_unc_num() != whole.routine.size - 1:
            raise InputError(f'The number of parameters depends on the weights "{name}". {_HOW.format(name)}')
        return replace(with_density(model, library), hashes={**model.hashes, "data": digest(text)})

    if len(points) < 2:
        raise InputError(
            f'The weights "{name}" cannot be checked, since no point was found where the density and all of '
            "log_lik are finite. Set every entry of log_lik, and declare each parameter's bounds."
        )
    terms, full = log_lik.routine(points)[0] * weights.ravel(), whole.routine(points)[0][:, 0]
    half = np.argsort(probe_offsets(weights.size, 0)) % 2 == 0
    for kept in (half, ~half):
        gaps = full - _density_of(keeping(kept)).routine(points)[0][:, 0] - terms[:, ~kept].sum(axis=1)
        if not np.ptp(gaps) <= _ROUNDING * (1 + np.abs(full).max() + np.abs(terms).sum(axis=1).max()):
            raise InputError(
                f'Setting some of the weights "{name}" to 0 does not remove just their terms of log_lik from '
                f"the density: the difference varies by {np.ptp(gaps):.2g} nats. {_HOW.format(name)}"
            )
    return keeping


def with_density(model: Model, library: Library) -> Model:
    """The model with the density of another library, which has the same parameters."""
    whole = _density_of(model)
    return replace(
        model, logdensity=replace(whole, routine=_on_library(whole.routine, library)), workflow=Workflow()
    )


def _density_of(model: Model) -> NativeFunction:
    if not isinstance(model.logdensity, NativeFunction):
        raise InputError("The model's logdensity is not its Stan program's. Make that change in the program.")
    return model.logdensity


def _on_library(routine: Routine, library: Library) -> Routine:
    if isinstance(routine, ReorderedDensity):
        return replace(routine, routine=_on_library(routine.routine, library))
    return Density(library, routine.size, routine.solves)
