"""Stan programs as `Model`s."""

import os
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from ububu_dist.base.layout import Block, Layout, unflatten
from ububu_dist.data.table import listed
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeFunction
from ububu_dist.density.routine import Routine
from ububu_dist.errors import InputError, install_remedy
from ububu_dist.frontends.stan.building import Program, build_compiled, build_source, generates
from ububu_dist.frontends.stan.coordinates import (
    LONG,
    RADIAL_POWER,
    Reordered,
    ReorderedDensity,
    StanCoordinates,
)
from ububu_dist.frontends.stan.data import Data, digest
from ububu_dist.frontends.stan.generated import SENTINEL
from ububu_dist.frontends.stan.library import Constrained, Density, Generated
from ububu_dist.frontends.stan.prior_groups import log_radial_mass
from ububu_dist.frontends.stan.priors import fixed_priors
from ububu_dist.frontends.stan.source import is_compiled
from ububu_dist.frontends.stan.starts import probe_points, start_from
from ububu_dist.frontends.stan.variables import Places, places_by_name, unconstrained_places
from ububu_dist.frontends.stan.workflow import StanWorkflow

_BOUNDING = "declare it with that bound, as in real<lower=max(y)>, in place of any reject"


def from_stan(
    program_path: str | os.PathLike[str], data: Any = None, *, generated: Sequence[str] = ()
) -> Model:
    """The posterior of a Stan program.

    Parameters and transformed parameters are reported on their constrained scale, indexed from 0.

    Args:
        program_path: A .stan file, or a library (.so or .dylib) that BridgeStan compiled.
        data: A dict, or the path of a JSON or R dump file. Leave it out if the program has no data.
        generated: The generated quantities to report too. They must use no random numbers, and need a .stan
            file.

    Returns:
        A model for `estimate`, `sample` or `predict`.

    Raises:
        InputError: stanli or BridgeStan is not installed; the program cannot be read, compiled or run; it has
            no parameters; the data does not fit it; or a name in `generated` cannot be reported.
    """
    path, generated = _checked(program_path), [generated] if isinstance(generated, str) else list(generated)
    program = (build_compiled if is_compiled(path) else build_source)(path, Data.read(data), generated)
    library, stan = program.library, program.library.model
    if not (free := unconstrained_places(stan.param_unc_names(), program.parameters)):
        raise InputError(f"{path} has no parameters, so there is no posterior. Add a parameters block.")
    names = stan.param_names(include_tp=True, include_gq=bool(generated))
    density = Density(library, 1 + stan.param_unc_num(), program.solves)
    outputs = (Generated if generated else Constrained)(library, len(names), program.solves)
    reported = places_by_name(names)
    unset = [name for name in _never_finite(outputs, stan.param_unc_num(), reported) if name not in generated]
    left_out = [name for name in program.generated if name not in generated]
    for name in (*left_out, *unset, SENTINEL):
        reported.pop(name, None)
    stated = fixed_priors(program.blocks) if program.blocks else {}
    priors = {name: pair for name, pair in stated.items() if name in free}
    parameters, places = _layout(free), _joined(free)
    ours = unflatten(parameters, np.arange(len(places)))  # each parameter's places in x
    kinds = {name: each.kind for name, each in program.parameters.items() if name in free}
    unit_vectors = [ours[name] for name, kind in kinds.items() if kind == "unit_vector"]
    zero_sums = [ours[name] for name, kind in kinds.items() if kind == "sum_to_zero_vector"]
    long = tuple(slice(at[0], at[-1] + 1) for at in zero_sums if at.ndim == 1 and at.size >= LONG)
    radial_mass = sum(log_radial_mass(at.shape, RADIAL_POWER) for at in unit_vectors)
    notes = list(_notes(path, program, left_out, unset))

    def model_in(coordinates: StanCoordinates, earlier: Model | None = None) -> Model:
        as_it_is = not (unit_vectors or coordinates.zero_sums) and (np.diff(places) > 0).all()
        routine = density if as_it_is else ReorderedDensity(density, coordinates, unit_vectors)
        return Model(
            logdensity=NativeFunction(routine, parameters),
            init=OrderedDict(unflatten(parameters, np.zeros(len(places)))),
            observables=NativeFunction(
                Reordered(outputs, coordinates, _joined(reported)), parameters, _layout(reported)
            ),
            priors=(lambda params: priors) if priors else None,
            start_from=partial(start_from, library, free, parameters, coordinates),
            notes=notes,
            hashes={"program": program.source_hash, "data": digest(library.recipe.data)},
            bounding=_BOUNDING,
            workflow=StanWorkflow(program, free, radial_mass, coordinates, earlier),
        )

    plain = model_in(StanCoordinates(places))
    return model_in(StanCoordinates(places, long), earlier=plain) if long else plain


def _layout(places: Places) -> Layout:
    return tuple(Block(name, at.shape) for name, at in places.items())


def _joined(places: Places) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *map(np.ravel, places.values())])


def _checked(program_path: Any) -> str:
    if not isinstance(program_path, str | os.PathLike) or (
        "{" in str(program_path) and not os.path.exists(program_path)
    ):
        raise InputError("from_stan takes the path of a .stan file. Save the program, and give its path.")
    path = os.path.expanduser(program_path)
    if not all(map(find_spec, ("bridgestan",) if is_compiled(path) else ("bridgestan", "stanli"))):
        raise InputError(f"A Stan program needs stanli and BridgeStan. {install_remedy('stan')}")
    return path


def _notes(path: str, program: Program, left_out: list[str], unset: list[str]) -> Iterator[str]:
    if with_nan := program.data.with_nan():
        yield f"{path}: the data has NaN in {listed(with_nan)}. Stan does not leave such values out."
    if left_out:
        how = "" if is_compiled(path) else " To estimate any that are not random, list them in `generated`."
        yield f"{path}: only plain draws have the generated quantities {listed(left_out)}.{how}"
    if program.blocks and not generates(program.library):
        for name in program.blocks.transformed:
            yield f'{path}: left out "{name}", which stanli cannot report. Compute it from plain draws.'
    if unset:
        yield f"{path}: left out {listed(unset)}, of which Stan leaves some entries NaN or infinite."


def _never_finite(outputs: Routine, dimension: int, places: Places) -> list[str]:
    """The outputs with an entry that is never finite, as when a program fills one triangle of a matrix."""
    never = np.ones(outputs.size, bool)
    for point in probe_points(dimension):
        never &= ~np.isfinite(outputs(point[None])[0][0])
        if not never.any():
            break
    return [] if never.all() else [name for name, at in places.items() if never[at].any()]
