"""Refusals of options that a model cannot serve."""

from ububu_dist.density.gradient_check import check_split, near_start
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.host import HostTarget
from ububu_dist.errors import InputError
from ububu_dist.job.options import MAX_DENSE_DIMENSION, MAX_KEPT_VALUES, MAX_QUANTILE_OUTPUTS, Estimator


def check_options(host: HostTarget, estimator: Estimator) -> None:
    target = host.target
    if estimator.precondition == "structured" and target.model.whitening is None:
        raise InputError('precondition = "structured" needs a model that gives a whitening. Use "auto".')
    if estimator.precondition == "dense" and target.dimension > MAX_DENSE_DIMENSION:
        raise InputError(
            f"Dense whitening of {target.dimension:,} parameters needs about "
            f"{24e-9 * target.dimension**2:,.0f} GB; the limit is {MAX_DENSE_DIMENSION:,} parameters. "
            'Use precondition = "auto" or "diagonal".'
        )
    if (kept := estimator.keep_draws * target.outputs) > MAX_KEPT_VALUES:
        raise InputError(
            f"keep_draws would store {kept:,} values for every chain and level, and the limit is "
            f"{MAX_KEPT_VALUES:,}. Lower it, or report fewer outputs."
        )
    if estimator.quantiles and target.outputs > MAX_QUANTILE_OUTPUTS:
        raise InputError(
            f"The model has {target.outputs:,} quantities, and quantiles need at most "
            f"{MAX_QUANTILE_OUTPUTS:,}. Remove quantiles, or report fewer outputs."
        )
    if estimator.gradients == "svrg":
        _check_svrg(target, estimator.minibatch)
        check_split(host, *near_start(target))


def _check_svrg(target: FlatModel, minibatch: int | None) -> None:
    if target.model.log_prior is None or target.model.log_likelihood is None:
        raise InputError(
            "svrg needs the prior and the likelihood apart, and this model does not give them. Add "
            'log_prior(params) and log_likelihood(params, rows) to it, or use gradients = "approx".'
        )
    if len(target.row_counts) != 1:
        raise InputError(
            "svrg cuts every array in data along its first axis, but their lengths are "
            f"{sorted(target.row_counts)}. Keep only arrays with one entry per row in data."
        )
    (rows,) = target.row_counts
    if minibatch is not None and minibatch > rows:
        raise InputError(f"minibatch = {minibatch:,} exceeds the {rows:,} rows of data. Lower it.")
