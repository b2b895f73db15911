"""R-hat and the effective sample size (ESS), after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""

import numpy as np
from scipy.special import ndtri

# Above this R-hat, chains disagree. Each is then worth fewer than 10 independent draws. A smaller
# disagreement still lowers the ESS, which counts the variance between chains, and is warned of there.
R_HAT_LIMIT = 1.05
LOW_ESS = 400  # below this, a Monte Carlo error is itself too uncertain to rely on
_MAD_TO_SD = 1.4826
_TAILS = (0.05, 0.95)


def r_hat(between: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's R-hat, from the variance of the chains' means and the variance within a chain."""
    with np.errstate(all="ignore"):
        return np.sqrt(1 + between / within)


def rank_r_hat(draws: np.ndarray) -> np.ndarray:
    """The split R-hat of the normalised ranks of [chains, draws, quantities]. NaN for a constant."""
    return _split_r_hat(_normal_scores(draws))


@np.errstate(all="ignore")
def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagnostics that ArviZ and Stan report, for many quantities at once.

    Args:
        draws: [chains, draws, quantities].

    Returns:
        For each quantity, the greater R-hat of its ranks and of its distances from the median; and the
        least ESS of its bulk, its tails, its mean and its sd. Both are NaN for a constant.
    """
    scores = _normal_scores(draws)
    worst = np.fmax(_split_r_hat(scores), rank_r_hat(np.abs(draws - np.median(draws, axis=(0, 1)))))
    tails, squares = [(scores < ndtri(p)) * 1.0 for p in _TAILS], (draws - draws.mean(axis=(0, 1))) ** 2
    sizes = [effective_size(each) for each in (scores, *tails, draws, squares)]
    least = np.fmin.reduce([np.where(each > 0, each, np.nan) for each in sizes])
    varies = (draws != draws[:1, :1]).any(axis=(0, 1)) & ~np.isnan(draws).any(axis=(0, 1))
    return np.where(varies, worst, np.nan), np.where(varies, least, np.nan)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Ranks over all chains, as quantiles of a standard normal. Equal values share their mean rank."""
    columns = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    count, order = columns.shape[1], np.argsort(columns, axis=1)
    ordered, places = np.take_along_axis(columns, order, 1), np.arange(count)
    rises = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(np.pad(rises, ((0, 0), (1, 0))), places, 0), axis=1)
    last = np.minimum.accumulate(
        np.where(np.pad(rises, ((0, 0), (0, 1))), places, count - 1)[:, ::-1], axis=1
    )
    table = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    np.put_along_axis(scores := np.empty(columns.shape), order, table[first + last[:, ::-1]], 1)
    return scores.T.reshape(draws.shape)


def _halves(draws: np.ndarray, length: int) -> np.ndarray:
    return np.concatenate([draws[:, :length], draws[:, -length:]])


def _split_r_hat(draws: np.ndarray) -> np.ndarray:
    halves = _halves(draws, length := draws.shape[1] // 2)
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    return r_hat(halves.mean(axis=1).var(axis=0, ddof=1) - within / length, within)


@np.errstate(all="ignore")
def effective_size(draws: np.ndarray) -> np.ndarray:
    """The ESS of each mean of [chains, draws, quantities], by Geyer's initial monotone sequence.

    It is at most the number of draws, and 0 for a constant.
    """
    halves = _halves(draws, length := draws.shape[1] // 4 * 2)
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), axis=0)[:length] / length
    total = covariance[0] + halves.mean(axis=1).var(axis=0, ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    pairs = np.minimum.accumulate(np.maximum(correlation[::2] + correlation[1::2], 0))
    return np.nan_to_num(len(halves) * length / np.maximum(2 * pairs.sum(axis=0) - 1, 1))


def spread(values: np.ndarray) -> np.ndarray:
    """A robust sd along the first axis: the median absolute deviation, scaled to suit a Gaussian."""
    return _MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=0)), axis=0)
