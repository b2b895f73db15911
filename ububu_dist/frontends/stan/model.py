"""Stan programs as `Model`s."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ububu_dist.data.table import listed
from ububu_dist.density.model import Model
from ububu_dist.density.traced.primitive import Routine, Shortcut, call_native
from ububu_dist.errors import InputError, install_remedy
from ububu_dist.frontends.stan.building import Program, build_compiled, build_source, generates
from ububu_dist.frontends.stan.data import Data, digest
from ububu_dist.frontends.stan.generated import SENTINEL
from ububu_dist.frontends.stan.library import Constrained, Density, Generated
from ububu_dist.frontends.stan.prior_groups import log_radial_mass
from ububu_dist.frontends.stan.priors import fixed_priors
from ububu_dist.frontends.stan.source import is_compiled
from ububu_dist.frontends.stan.starts import probe_points, start_from
from ububu_dist.frontends.stan.variables import Places, pick, places_by_name, unconstrained_places
from ububu_dist.frontends.stan.workflow import StanWorkflow
from ububu_dist.frontends.stan.zero_sums import LONG, in_entries

_RADIAL_POWER = 8  # |x| is then about 3 ± 0.7. More would make a thin shell where the direction is vague.
_BOUNDING = "declare it with that bound, as in real<lower=max(y)>, in place of any reject"


def from_stan(
    program_path: str | os.PathLike[str], data: Any = None, *, generated: Sequence[str] = ()
) -> Model:
    """The posterior of a .stan file, or of a library from BridgeStan. `data` is a dict or a file.

    Parameters and transformed parameters are reported on their constrained scale, indexed from 0. So are the
    generated quantities that `generated` names, which must use no random numbers.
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
    order = np.argsort(np.concatenate([at.ravel() for at in free.values()]))
    directions = [
        name for name, each in program.parameters.items() if each.kind == "unit_vector" and name in free
    ]
    stated = fixed_priors(program.blocks) if program.blocks else {}
    priors = {name: pair for name, pair in stated.items() if name in free}

    radial_mass = sum(log_radial_mass(free[name].shape, _RADIAL_POWER) for name in directions)

    def flat(params: Mapping[str, Array]) -> Array:
        vector = jnp.concatenate([jnp.ravel(value) for value in params.values()])
        return vector if (np.diff(order) > 0).all() else vector[order]

    def logdensity(params: Mapping[str, Array]) -> Array:
        return _with_gradient(density)(flat(params)) + sum(_outwards(params[name]) for name in directions)

    def observables(params: Mapping[str, Array]) -> Any:
        return pick(call_native(outputs, flat(params)), reported)

    def positions(size: int, places: Places) -> np.ndarray:
        return np.concatenate(
            [np.zeros(0, int), *map(np.ravel, jax.tree.leaves(pick(np.arange(size), places)))]
        )

    ours = positions(len(order), free)
    vars(observables)["shortcut"] = Shortcut(outputs, np.argsort(ours), positions(outputs.size, reported))
    if not directions:
        vars(logdensity)["shortcut"] = Shortcut(density, np.argsort(ours), np.append(0, 1 + ours))
    model = Model(
        logdensity=logdensity,
        init=pick(np.zeros(len(order)), free),
        observables=observables,
        priors=(lambda params: priors) if priors else None,
        start_from=partial(start_from, library, free),
        notes=list(_notes(path, program, left_out, unset)),
        hashes={"program": program.source_hash, "data": digest(library.recipe.data)},
        bounding=_BOUNDING,
        workflow=StanWorkflow(program, free, radial_mass),
    )
    zero_sums = [name for name, each in program.parameters.items() if each.kind == "sum_to_zero_vector"]
    long = [name for name in zero_sums if name in free and free[name].ndim == 1 and free[name].size >= LONG]
    return in_entries(model, long) if long else model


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


def _outwards(vectors: Array) -> Array:
    """A unit vector is x/|x|, so the law of |x| is free to choose. Stan's own leaves a funnel at zero."""
    return _RADIAL_POWER / 2 * jnp.sum(jnp.log(jnp.sum(vectors**2, axis=-1)))


def _with_gradient(density: Routine) -> Callable[[Array], Array]:
    @jax.custom_jvp
    def log_density(x: Array) -> Array:
        return call_native(density, x)[0]

    @log_density.defjvp
    def _(point: tuple[Array], direction: tuple[Array]) -> tuple[Array, Array]:
        found = call_native(density, *point)
        return found[0], jnp.sum(found[1:] * direction[0])

    return log_density


def _never_finite(outputs: Routine, dimension: int, places: Places) -> list[str]:
    """A program may fill only part of a transformed parameter, such as one triangle of a matrix."""
    never = np.ones(outputs.size, bool)
    for point in probe_points(dimension):
        never &= ~np.isfinite(outputs(point[None])[0][0])
        if not never.any():
            break
    return [] if never.all() else [name for name, at in places.items() if never[at].any()]
