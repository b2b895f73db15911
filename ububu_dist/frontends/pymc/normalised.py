"""Whether a PyMC variable's term of the density is that of a normalised distribution."""

from collections.abc import Iterator
from typing import Any

_FLAT = ("flat", "halfflat")
# Families whose density may not integrate to 1. The first four lack a constant, in PyMC 5.28 and 6.3.
_DOUBTFUL = ("icar", "car", "lkjcorr", "lkjcholeskycov", "custom", "censored", "hurdle", *_FLAT)


def is_normalised(model: Any, variable: Any) -> bool:
    """Whether a variable has a normalised PyMC density, and a transform that covers its support."""
    is_pymcs = type(variable.owner.op).__module__.startswith(("pymc.", "pytensor.", "abc"))
    doubtful = any(name.startswith(_DOUBTFUL) for name in _families(variable))
    return (is_pymcs or is_markov_chain(variable)) and not doubtful and has_usual_transform(model, variable)


def has_usual_transform(model: Any, variable: Any) -> bool:
    from pymc.distributions.transforms import _default_transform
    from pytensor.graph.basic import equal_computations

    value, inputs = model.rvs_to_values[variable], variable.owner.inputs
    transforms = model.rvs_to_transforms[variable], _default_transform(variable.owner.op, variable)
    own, usual = (value if each is None else each.backward(value, *inputs) for each in transforms)
    return equal_computations([own], [usual])


def is_flat(variable: Any) -> bool:
    return next(_families(variable)) in _FLAT


def is_discrete(variable: Any) -> bool:
    """Whether a variable takes integer values. PyMC gives some truncated counts the dtype of real numbers."""
    base = getattr(variable.owner.op, "base_rv_op", None)
    return not str(getattr(base, "dtype", variable.dtype)).startswith("float")


def is_markov_chain(variable: Any) -> bool:
    """Whether a variable is a `DiscreteMarkovChain` of pymc-extras."""
    return next(_families(variable)) == "discretemarkovchain"


def _families(variable: Any) -> Iterator[str]:
    """The family of a variable, then those of its components, such as a random walk's first point."""
    for each in (variable, *(part for part in variable.owner.inputs if part.owner and part.name is None)):
        yield type(each.owner.op).__name__.strip("_").removesuffix("RV").lower()
