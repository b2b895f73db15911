"""Remedies that depend on how the model was written."""

from ububu_dist.density.traced.flat import FlatModel


def support_remedy(target: FlatModel) -> str:
    """For a density that is not finite somewhere. It ends with a callback's exception, if one was raised."""
    remedy = (
        f"Where the data or its meaning limits a parameter, bound its prior there: {target.model.bounding}."
    )
    if target.solves and target.callbacks.latest is None:
        remedy = f"If a solver is failing, tighten its tolerances or allow it more steps. {remedy}"
    return remedy + ("" if target.callbacks.latest is None else f"\n{target.callbacks.latest}")
