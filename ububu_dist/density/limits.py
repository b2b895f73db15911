"""Checks that a model is not too large, and that it supports the options that were asked for."""

from collections import Counter

from ububu_dist.base.layout import Layout
from ububu_dist.density.interface import LogDensity
from ububu_dist.errors import InputError
from ububu_dist.job.options import (
    MAX_DENSE_DIMENSION,
    MAX_KEPT_VALUES,
    MAX_OUTPUTS,
    MAX_QUANTILE_OUTPUTS,
    Estimator,
)


def check_options(density: LogDensity, estimator: Estimator) -> None:
    """Raise InputError if the model cannot be run with the estimator's options."""
    if estimator.precondition == "structured" and density.model.whitening is None:
        raise InputError('precondition = "structured" needs a model that gives a whitening. Use "auto".')
    if estimator.precondition == "dense" and density.dimension > MAX_DENSE_DIMENSION:
        raise InputError(
            f"Dense whitening of {density.dimension:,} parameters needs about "
            f"{24e-9 * density.dimension**2:,.0f} GB; the limit is {MAX_DENSE_DIMENSION:,} parameters. "
            'Use precondition = "auto" or "diagonal".'
        )
    if (kept := estimator.keep_draws * density.output_count) > MAX_KEPT_VALUES:
        raise InputError(
            f"keep_draws would store {kept:,} values for every chain and level, and the limit is "
            f"{MAX_KEPT_VALUES:,}. Lower it, or report fewer outputs."
        )
    if estimator.quantiles and density.output_count > MAX_QUANTILE_OUTPUTS:
        raise InputError(
            f"The model has {density.output_count:,} quantities, and quantiles need at most "
            f"{MAX_QUANTILE_OUTPUTS:,}. Remove quantiles, or report fewer outputs."
        )


def check_layouts(parameters: Layout, reported: Layout) -> None:
    """Raise InputError if there are too many outputs, or if two arrays have the same name."""
    if (outputs := sum(block.size for block in reported)) > MAX_OUTPUTS:
        raise InputError(
            f"The model has {outputs:,} outputs and the limit is {MAX_OUTPUTS:,}. "
            "Return fewer from observables, or lower predict_rows."
        )
    for layout in (parameters, reported):
        if repeated := [name for name, count in Counter(block.name for block in layout).items() if count > 1]:
            raise InputError(f"Two of the model's arrays are both called {repeated[0]}. Rename one.")
