"""Estimates each output from the HMC chains that a map was fitted to."""

import numpy as np

from ububu_dist.density.interface import LogDensity, in_rows
from ububu_dist.mcmc.convergence import effective_size
from ububu_dist.ububu.multilevel.cross_check import WarmupEstimates

_DRAWS = (16, 512)  # of each chain
_MOST_VALUES, _SECONDS = 1 << 20, 0.2  # draws × outputs, and the time to compute those


@np.errstate(all="ignore")
def warmup_estimates(model: LogDensity, chains: np.ndarray, ignored: np.ndarray) -> WarmupEstimates:
    """Takes chains of x, [chains, draws, dimension]. The `ignored` outputs get NaN."""
    affordable = min(
        _MOST_VALUES / model.output_count, _SECONDS / (model.uncounted_seconds(of_outputs=True) + 1e-9)
    )
    x = chains[:, :: -(-chains.shape[1] // int(np.clip(affordable / len(chains), *_DRAWS)))]
    # The ignored outputs may be most of them, as when each row has its own probabilities.
    (values,) = in_rows(lambda rows: [model.averaged().outputs(rows)[:, ~ignored]], np.concatenate(x))
    values = values.reshape(*x.shape[:2], values.shape[1])
    mean, sd = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    squares = (values - mean) ** 2
    mcse = sd / np.sqrt(effective_size(values))
    sd_mcse = squares.std(axis=(0, 1)) / np.sqrt(effective_size(squares)) / (2 * sd)
    mcse, sd_mcse = np.hypot([mcse, sd_mcse], model.error * sd / 2)  # if the chains followed a surrogate
    found = np.full((4, len(ignored)), np.nan)
    found[:, ~ignored] = np.where(sd > 0, [mean, mcse, sd, sd_mcse], np.nan)
    return WarmupEstimates(*found)
