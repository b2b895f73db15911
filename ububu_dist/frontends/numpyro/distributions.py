"""What a NumPyro distribution is made of: its masks, its support, and whether it integrates to 1."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp


def parts_of(distribution: Any) -> Iterator[Any]:
    """The distribution, and all those that it wraps, truncates or mixes."""
    from numpyro.distributions import Distribution

    yield distribution
    for value in vars(distribution).values():
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, Distribution):
                yield from parts_of(each)


def mask_of(distribution: Any) -> Any:
    """The mask over a distribution's batch, which is True where a term counts; or None if it has no mask."""
    import numpyro.distributions as dist

    found = None
    while isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution):
        if isinstance(distribution, dist.MaskedDistribution):
            found = distribution._mask if found is None else found & distribution._mask
        distribution = distribution.base_dist
    return found


def entry_mask(distribution: Any) -> Any:
    """The mask over the entries of a value. Under `to_event`, a mask may keep only part of an event."""
    import numpyro.distributions as dist

    found = jnp.array(True)
    while isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent):
        if isinstance(distribution, dist.MaskedDistribution):
            found &= jnp.asarray(distribution._mask, bool)[(..., *[None] * distribution.event_dim)]
        distribution = distribution.base_dist
    return found


def is_real(distribution: Any) -> bool:
    """Whether every entry may be any real number."""
    from numpyro.distributions import constraints

    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return isinstance(support, type(constraints.real))


def is_factor(distribution: Any) -> bool:
    """Whether this is the distribution of a `numpyro.factor`."""
    from numpyro.distributions import Unit

    return any(isinstance(each, Unit) for each in parts_of(distribution))


def is_flat(distribution: Any) -> bool:
    from numpyro.distributions import ImproperUniform

    return any(isinstance(each, ImproperUniform) for each in parts_of(distribution))


def is_improper(distribution: Any) -> bool:
    """Whether a distribution is flat: by its family, or by `.mask(False)`."""
    return is_flat(distribution) or mask_of(distribution) is False


def dependent_axes(distribution: Any) -> int:
    """The number of axes of one event, not counting those that `to_event` made from independent entries."""
    import numpyro.distributions as dist

    while isinstance(distribution, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution.event_dim


def is_normalised(distribution: Any) -> bool:
    """Whether a distribution integrates to 1 by construction. If not, its integral is measured."""
    import numpyro.distributions as dist

    def is_sound(part: Any) -> bool:
        if type(part) is dist.TransformedDistribution:  # the base must fill the transform's domain
            return (
                is_real(part.base_dist)
                and len(part.transforms) == 1
                and not isinstance(
                    part.transforms[0], dist.transforms.AbsTransform | dist.transforms.ComposeTransform
                )
            )
        doubtful = dist.ImproperUniform | dist.MaskedDistribution | dist.MixtureGeneral
        package, _, module = type(part).__module__.rpartition(".")
        return package == "numpyro.distributions" and module != "censored" and not isinstance(part, doubtful)

    return all(map(is_sound, parts_of(distribution)))
