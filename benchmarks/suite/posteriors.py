"""The suite's posteriors: where each one's data is, and the Stan programs that the peers may choose from."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ROOT = Path(__file__).parents[2]
PROGRAMS = ROOT / "benchmarks" / "programs"

Data = dict[str, Any]
Summary = dict[str, dict[str, float]]  # by quantity: mean, mcse, sd and sd_mcse

# A form that is known to be far worse, such as diamonds' own, is left out.
FORMS = {
    "kidiq": ("kidiq", "kidiq_centred"),
    "ar5": ("ar5", "ar5_qr"),
    "diamonds": ("diamonds",),
    "eight_schools": ("schools",),
    "schools": ("schools", "schools_centred"),
    "surgical": ("surgical", "surgical_centred"),
    "seeds": ("seeds",),
    "rats": ("rats",),
    "radon": ("radon", "radon_centred"),
    "radon-noncentred": ("radon", "radon_centred"),
    "irt": ("irt", "irt_centred"),
    "lynx-hare": ("lynx_hare",),
    "gp-poisson": ("gp_poisson",),
    "digits": ("digits",),
}


class Posterior(NamedTuple):
    name: str
    data: Data  # with the sizes that Stan wants
    reference: Summary  # empty for digits

    @classmethod
    def load(cls, name: str, folder: Path) -> "Posterior":
        """From NAME.json, anywhere below the folder."""
        if name == "digits":
            return cls(name, _digits(), {})
        if not (files := sorted(folder.rglob(f"{name}.json"))):
            raise SystemExit(f"There is no {name}.json below {folder}. docs/performance.md lists the data.")
        stored = json.loads(files[0].read_text())
        data = stored["data"]
        return cls(name, data | _sizes(name, data), stored.get("reference") or stored["quantities"])

    def reports(self, quantity: str) -> bool:
        """A parameterisation's own helpers, such as z, are no part of the answer."""
        return (quantity in self.reference or not self.reference) and not quantity.startswith("z[")


def _sizes(name: str, data: Data) -> Data:
    first = next(iter(data.values()))
    if name.startswith("radon"):
        return {"N": len(first), "J": max(first), "county": first}
    if name == "rats":
        return {"N": len(first), "J": max(first)}
    if name == "irt":
        return {"I": len(first), "J": len(first[0])}
    if name in ("schools", "surgical", "seeds"):
        return {"J": len(first)}
    return {"N": len(first)} if name in ("lynx-hare", "gp-poisson") else {}


def _digits() -> Data:
    table = np.loadtxt(ROOT / "jobs" / "data" / "digits.csv", delimiter=",", skiprows=1)
    design = np.column_stack([table[:, :-1] / 16, np.ones(len(table))])
    labels = table[:, -1].astype(int) + 1
    return {"N": len(table), "D": design.shape[1], "K": 10, "X": design.tolist(), "y": labels.tolist()}


def flat_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def worst_ess(summary: Summary) -> float:
    """Over all means and sds. 0 if any is unknown."""
    sd, mcse, sd_mcse = (
        np.array([row[key] for row in summary.values()]) for key in ("sd", "mcse", "sd_mcse")
    )
    return float(np.nan_to_num(np.minimum((sd / mcse) ** 2, (sd / sd_mcse) ** 2 / 2)).min())


def largest_z(summary: Summary, reference: Summary) -> float:
    """The greatest distance of a mean or an sd, in combined standard errors."""
    distances = [
        abs(row[value] - reference[name][value]) / np.hypot(row[error], reference[name][error])
        for name, row in summary.items()
        for value, error in (("mean", "mcse"), ("sd", "sd_mcse"))
    ]
    return float(np.max(distances))
