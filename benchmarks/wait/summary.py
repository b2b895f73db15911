"""What all samplers are judged on: the means and sds of a program's declared parameters."""

import re
from pathlib import Path

import numpy as np

Summary = dict[str, list[float]]  # by quantity: the mean, its error, the sd, its error

_ENTRIES = 50  # of each array, evenly spaced. The least of thousands of noisy ESS would understate them all.
_CONSTANT = 1e-12  # an sd, as on the diagonal of a correlation matrix


def declared(program: Path) -> set[str]:
    code = re.sub(r"//[^\n]*|/\*.*?\*/", "", program.read_text(), flags=re.DOTALL)
    block = re.search(r"(?:^|\})\s*parameters\s*\{(.*?)\}", code, re.DOTALL)
    assert block, f"{program} has no parameters block."
    return set(re.findall(r"(\w+)\s*[;,]", re.sub(r"<.*?>|\[.*?\]", "", block[1], flags=re.DOTALL)))


def entries(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    every = list(np.ndindex(shape))
    spaced = every[:: max(-(-len(every) // _ENTRIES), 1)]
    return {f"{name}{list(index) or ''}": index for index in spaced}


def of_draws(arrays: dict[str, np.ndarray]) -> Summary:
    """Each is [chains, draws, ...]."""
    import arviz

    def error(values: np.ndarray) -> float:
        return np.asarray(arviz.mcse(values, method="mean")).item()

    summary = {}
    for name, array in arrays.items():
        for quantity, index in entries(name, array.shape[2:]).items():
            values = array[:, :, *index]
            if (sd := values.std()) > _CONSTANT:
                mean = values.mean()
                summary[quantity] = [mean, error(values), sd, error((values - mean) ** 2) / (2 * sd)]
    return summary


def worst_ess(summary: Summary) -> float:
    """An sd's is the number of independent Gaussian draws that give its error. 0 if any is unknown."""
    _, mcse, sd, sd_mcse = np.array(list(summary.values())).T
    with np.errstate(divide="ignore"):
        each = np.minimum((sd / mcse) ** 2, (sd / sd_mcse) ** 2 / 2)[~(sd <= _CONSTANT)]
    return float(np.nan_to_num(each, nan=0).min())


def ess_of_means(summary: Summary) -> float:
    """The worst ESS in the sense that Stan's users know, which leaves out the precision of the sds."""
    return min((sd / mcse) ** 2 for _, mcse, sd, _ in summary.values())


def distance(first: Summary, second: Summary) -> float:
    """The largest, in combined standard errors."""
    a, b = (np.array([each[name] for name in first if name in second]) for each in (first, second))
    return float(np.nan_to_num(abs(a - b)[:, ::2] / np.hypot(a, b)[:, 1::2], nan=np.inf).max())
