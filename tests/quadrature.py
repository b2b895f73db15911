"""Posterior moments on a grid, in NumPy, and a check of a result against them."""

import numpy as np


def grid_moments(log_density, derived=None, **axes):
    """Each axis is (low, high, cells). Both functions take the axes by name, with a last axis for data."""
    middles = [low + (high - low) * (np.arange(cells) + 0.5) / cells for low, high, cells in axes.values()]
    grid = dict(zip(axes, (each.reshape(-1, 1) for each in np.meshgrid(*middles)), strict=True))
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(log_density(**grid).ravel(), nan=-np.inf)
    weights, moments = np.exp(logs - logs.max()), {}
    for name, values in (grid | (derived(**grid) if derived else {})).items():
        mean = np.average(values, axis=0, weights=weights)
        moments[name] = mean, np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    return moments


def assert_right(result, moments, errors=4.5):
    """With no warning, and with errors small enough for the agreement to mean something."""
    assert result.warnings == ()
    for name, (mean, sd) in moments.items():
        assert np.all(np.abs(result.mean[name] - mean) < errors * result.mcse[name]), name
        assert np.all(np.abs(result.sd[name] - sd) < errors * result.sd_mcse[name]), name
        assert np.all(result.mcse[name] < 0.03 * sd), name
