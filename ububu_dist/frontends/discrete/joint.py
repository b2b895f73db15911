"""What a front end gives, so that its model's discrete parameters can be summed out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.density.model import Function, Model
from ububu_dist.density.user_code import call
from ububu_dist.errors import InputError
from ububu_dist.frontends.discrete.program import Joint


class UnsummableError(InputError):
    """A discrete parameter cannot be summed out."""


class JointModel(NamedTuple):
    """A model of continuous and discrete parameters. Its functions take both in one dict, as `params`.

    Attributes:
        model: The model. The entries of its `init` that are integers are the discrete parameters. Its
            workflow takes draws with or without those.
        terms: From `(params, data)` to the unsummed terms of the log density, under each variable's name.
        values_of: The values that a discrete parameter may take. Raises `UnsummableError` unless they are
            finitely many, whatever the continuous parameters are.
        drawn: Takes draws of the parameters, some names and a seed. Draws those variables from their priors.
        observed: For each observed variable, which of its terms are observations.
        factors: The names of the terms that belong to no variable, such as Potentials.
        is_weighted: Whether the density multiplies a variable's terms by weights.
        is_normalised: Whether a parameter's prior is known to integrate to 1.
    """

    model: Model
    terms: Function
    values_of: Callable[[str], range]
    drawn: Callable[[Any, Sequence[str], int], Mapping[str, np.ndarray]]
    observed: Callable[[], Mapping[str, Any]]
    factors: Callable[[], Sequence[str]]
    is_weighted: Callable[[str], bool]
    is_normalised: Callable[[str], bool]


def discrete_part(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in params.items() if each.dtype.kind != "f"}


def split_function(function: Function, init: Mapping[str, Any]) -> Joint:
    """A function of `(params, data)` as one of `(continuous, discrete, data)`. `init` fills in any others."""
    kind: Any = type(init)

    def joined(params: Any, values: Any, data: Any) -> Any:
        given = {**init, **params, **values}
        return call(function, kind((name, given[name]) for name in init), data)

    return joined


def unbounded(name: str, remedy: str) -> UnsummableError:
    return UnsummableError(
        f'"{name}" is discrete, and it has no fixed, finite range of integers to be summed over. {remedy}'
    )
