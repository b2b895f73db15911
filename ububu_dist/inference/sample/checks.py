"""Reasons to doubt plain draws: divergences, R-hat and the effective sample size, as ArviZ computes them."""

import warnings
from collections.abc import Iterator

import numpy as np

from ububu_dist.base.layout import Layout, name_some
from ububu_dist.base.notices import Notice
from ububu_dist.store.directory import RunDirectory

DIVERGENCES = "divergences"
_R_HAT, _ESS_PER_CHAIN = 1.01, 100  # the usual limits (Vehtari and others, 2021)
# Even independent draws miss those limits if they are few, so short chains are held to these.
_R_HAT_NOISE, _LEAST_SHARE = 8.0, 0.2  # over the number of draws; and of that number
_FEWEST_DRAWS = 20
_CHECKED_PER_ARRAY = 250  # evenly spaced. ArviZ takes several milliseconds for each.


def about_the_posterior(directory: RunDirectory) -> tuple[Notice, ...]:
    """The set-up's notices that hold for any sampler."""
    codes = ("not-mixing", "funnel", "gradient-mismatch", "unchecked-gradient")
    return tuple(notice for notice in directory.setup.notices if notice.code in codes)


def check_draws(layout: Layout, values: np.ndarray, diverging: np.ndarray) -> Iterator[Notice]:
    """`values` are [chains, draws, outputs]."""
    if diverging.any():
        yield Notice(
            DIVERGENCES,
            f"Trajectories diverged before {diverging.sum():,} of the {diverging.size:,} draws, so the "
            "chains may have missed a narrow part of the posterior. Compare with ub.estimate, or tighten "
            "vague priors.",
        )
    chains, draws = diverging.shape
    if draws < _FEWEST_DRAWS:
        return
    checked = _checked_outputs(layout)
    r_hat, ess = _diagnostics(values[:, :, checked])
    if (apart := r_hat > max(_R_HAT, 1 + _R_HAT_NOISE / draws)).any():
        yield Notice(
            "r-hat",
            f"The chains disagree on {name_some(layout, checked[apart])}: R-hat is up to "
            f"{r_hat[apart].max():.3f}. The draws may be wrong. Ask for more, or rule out other modes.",
        )
    if (few := ess < chains * min(_ESS_PER_CHAIN, _LEAST_SHARE * draws)).any():
        yield Notice(
            "few-effective-draws",
            f"The draws of {name_some(layout, checked[few])} are worth as few as {ess[few].min():,.0f} "
            "independent ones. Ask for more.",
        )


def _checked_outputs(layout: Layout) -> np.ndarray:
    ends = np.cumsum([block.size for block in layout])
    spaced = (
        np.linspace(end - block.size, end - 1, min(block.size, _CHECKED_PER_ARRAY))
        for block, end in zip(layout, ends, strict=True)
    )
    return np.concatenate(list(spaced)).round().astype(int)


def _diagnostics(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat, and the lesser of the bulk's and the tails' ESS. A constant's are NaN."""
    import arviz
    import xarray

    if len(values) == 1:  # R-hat needs two
        values = values[:, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
    draws = xarray.Dataset({"all": (("chain", "draw", "output"), values)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        r_hat = arviz.rhat(draws)["all"].to_numpy()
        bulk = arviz.ess(draws, method="bulk")["all"].to_numpy()
        tails = arviz.ess(draws, method="tail", prob=(0.05, 0.95))["all"].to_numpy()
    varies = (values != values[:1, :1]).any(axis=(0, 1))
    return np.where(varies, r_hat, np.nan), np.where(varies, np.fmin(bulk, tails), np.nan)
