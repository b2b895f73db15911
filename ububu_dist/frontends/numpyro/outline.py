"""The shapes and axes of a NumPyro model's sites, read without computing any of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.frontends.numpyro.distributions import dependent_axes, is_factor, is_improper

SCAN_STEP = "_scan_current_index"  # in the `infer` of a site that is inside `scan`


class SiteOutline(NamedTuple):
    kind: str  # "latent", "observed", "factor" or "deterministic"
    shape: tuple[int, ...]
    dims: tuple[str | None, ...]  # the name of the plate along each axis
    dependent: int = 0  # the number of last axes along which the entries are not independent
    drawable: bool = True  # whether its term of the density is that of a distribution that can be drawn from
    scanned: bool = False  # whether its first axis holds the steps of a `scan`
    backwards: bool = False  # whether the model has a `scan` that runs in reverse
    discrete: bool = False  # whether it is a latent site with a discrete support


def outline_of(model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, SiteOutline]:
    """Each sample and deterministic site, in the model's order. Discrete sites may be latent."""
    from numpyro import handlers
    from numpyro.contrib.control_flow.scan import scan_wrapper
    from numpyro.infer import init_to_feasible

    reversals = []

    class Watching(handlers.trace):
        def process_message(self, message: dict[str, Any]) -> None:
            if message.get("fn") is scan_wrapper:
                reversals.append(message["args"][4])

    def start(site: dict[str, Any]) -> Any:
        is_continuous = site["type"] == "sample" and not site["is_observed"] and is_improper(site["fn"])
        return init_to_feasible(site) if is_continuous and not site["fn"].support.is_discrete else None

    seeded = handlers.substitute(handlers.seed(model, 0), substitute_fn=start)
    trace = Watching(seeded).get_trace(*args, **kwargs)
    return {
        name: _outline(site)._replace(backwards=any(reversals))
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
    }


def _outline(site: dict[str, Any]) -> SiteOutline:
    shape, plates = np.shape(site["value"]), site.get("cond_indep_stack", ())
    if site["type"] == "deterministic":
        return SiteOutline("deterministic", shape, _guessed_dims(shape, plates))
    law = site["fn"]
    if site["is_observed"]:
        shape = np.broadcast_shapes(shape, law.shape())
    return SiteOutline(
        "latent" if not site["is_observed"] else "factor" if is_factor(law) else "observed",
        shape,
        _dims(shape, plates, law.event_dim),
        dependent_axes(law),
        not is_improper(law) and site["scale"] is None,
        SCAN_STEP in site["infer"],
        discrete=not site["is_observed"] and law.support.is_discrete,
    )


def _dims(shape: tuple[int, ...], plates: Any, event_dim: int) -> tuple[str | None, ...]:
    own = {len(shape) - event_dim + plate.dim: plate for plate in plates}
    return tuple(
        own[axis].name if axis in own and own[axis].size == length else None
        for axis, length in enumerate(shape)
    )


def _guessed_dims(shape: tuple[int, ...], plates: Any) -> tuple[str | None, ...]:
    """A deterministic site does not say how many axes its events have. It gets names if one number fits."""
    readings = [_dims(shape, plates, event_dim) for event_dim in range(len(shape))]
    whole = [each for each in readings if sum(map(bool, each)) == len(plates)]
    return whole[0] if len(whole) == 1 else (None,) * len(shape)
