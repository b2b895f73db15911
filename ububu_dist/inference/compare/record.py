"""The result of `ub.compare`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.inference.compare.efficiency import Efficiency, Units
from ububu_dist.ububu.multilevel.reducer import Estimates
from ububu_dist.ububu.multilevel.result import JSON_FORMAT, Result, json_number

_COLUMNS = ("mean", "mcse", "sd", "sd_mcse", "ess")


class Side(NamedTuple):
    """The results of one method. Its costs per ESS count only the sampling, and cover all means and sds."""

    estimates: Estimates
    gradients_per_ess: Efficiency
    gradient_evaluations: float
    tuning_gradient_evaluations: float  # in the set-up for UBUBU, and in the warm-up for RHMC
    seconds: float
    settings: dict[str, Any]

    @classmethod
    def of(cls, units: Units, tuning: float, seconds: float, settings: dict[str, Any]) -> "Side":
        return cls(units.estimates(), units.efficiency(), units.gradients.sum(), tuning, seconds, settings)

    @property
    def ess_per_second(self) -> Efficiency:
        """ESS per second. The field `maximum` is for the costliest output, so it is the lowest rate."""
        rate = self.gradient_evaluations / self.seconds if self.seconds else math.nan
        return Efficiency(*(figure.into(rate) for figure in self.gradients_per_ess))

    def to_dict(self) -> dict[str, Any]:
        return {
            "gradients_per_ess": _figures(self.gradients_per_ess),
            "ess_per_second": _figures(self.ess_per_second),
            "gradient_evaluations": round(self.gradient_evaluations),
            "tuning_gradient_evaluations": round(self.tuning_gradient_evaluations),
            "sampling_seconds": self.seconds,
            "settings": self.settings,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    result: Result  # the UBUBU run
    ububu: Side
    rhmc: Side
    warnings: tuple[Notice, ...]

    @property
    def disagreement(self) -> np.ndarray:
        """UBUBU minus RHMC in combined standard errors, [2, outputs]: the means, then the sds."""
        return self.ububu.estimates.distance(self.rhmc.estimates)

    def agreement(self) -> dict[str, float]:
        """Summarise `disagreement`. Its root mean square is near 1 if both methods are right."""
        sizes = np.abs(self.disagreement[np.isfinite(self.disagreement)])
        if not sizes.size:
            return {"largest": math.nan, "root_mean_square": math.nan}
        return {"largest": float(sizes.max()), "root_mean_square": math.sqrt(np.mean(sizes**2))}

    def to_dict(self) -> dict[str, Any]:
        """The comparison as a JSON document. An unknown value is None, because JSON has no NaN."""
        sides, gaps = {"ububu": self.ububu, "rhmc": self.rhmc}, self.disagreement
        quantities = [
            {
                "name": name,
                **{
                    method: {key: json_number(getattr(side.estimates, key)[at]) for key in _COLUMNS}
                    for method, side in sides.items()
                },
                "disagreement": {"mean": json_number(gaps[0, at]), "sd": json_number(gaps[1, at])},
            }
            for at, name in enumerate(self.result.names)
        ]
        return {
            "format": JSON_FORMAT,
            "quantities": quantities,
            "disagreement": {key: json_number(value) for key, value in self.agreement().items()},
            **{method: side.to_dict() for method, side in sides.items()},
            "warnings": [notice._asdict() for notice in self.warnings],
        }


def _figures(efficiency: Efficiency) -> dict[str, Any]:
    return {
        name: {"value": json_number(value), "error": json_number(error)}
        for name, (value, error) in zip(("worst", "plain_worst", "median"), efficiency, strict=True)
    }
