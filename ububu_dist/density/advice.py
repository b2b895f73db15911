"""Remedies that depend on how the model was written."""

from ububu_dist.density.interface import LogDensity


def support_remedy(density: LogDensity) -> str:
    """Returns advice for a density that is not finite somewhere, then any exception from a callback."""
    remedy = (
        f"Where the data or its meaning limits a parameter, bound its prior there: {density.model.bounding}."
    )
    if density.solves and density.callbacks.latest is None:
        remedy = f"If a solver is failing, tighten its tolerances or allow it more steps. {remedy}"
    return remedy + ("" if density.callbacks.latest is None else f"\n{density.callbacks.latest}")
