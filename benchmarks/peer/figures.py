"""What the tables need to know of one sampler on one problem."""

from typing import Any

import numpy as np

from ububu_dist.comparison.efficiency import Units
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.outcome import summarise


def figures(
    units: Units, gradients: float, sampling: float, total: float, ours: RunDirectory
) -> dict[str, Any]:
    scores = units.estimates().distance(summarise(ours, ours.results()).estimates)
    return {
        "cost": units.efficiency(),
        "gradients": float(gradients),
        "sampling_seconds": sampling,
        "total_seconds": total,
        "disagreement": float(np.sqrt(np.nanmean(scores**2))),
        "dtype": ours.plan.settings.dtype,
    }
