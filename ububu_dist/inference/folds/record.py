"""The result of `ub.cross_validate`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.inference.sample.container import require_arviz
from ububu_dist.report.cells import figure
from ububu_dist.ububu.multilevel.result import JSON_FORMAT, json_number

_GOOD_K = 0.7  # ArviZ's records need this field. They are given no Pareto k to compare with it.


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """How well a model predicts observations that it was not fitted to.

    Attributes:
        pointwise: Each observation's own log predictive density, given the data outside its fold. It has the
            shape of the observed variable. Several observed variables are flattened, and joined in order.
        pointwise_mcse: The Monte Carlo standard error of each of those.
        mcse: The Monte Carlo standard error of `elpd`.
        effective_parameters: The log predictive density of the fit to all the data, minus `elpd`.
        folds: The number of folds. For leave-one-out, that is the number of observations.
        fits: The number of posteriors that were sampled, including that of all the data.
        draws: From each posterior.
        warnings: Each has a `code` and a `message`.
    """

    pointwise: np.ndarray
    pointwise_mcse: np.ndarray
    mcse: float
    effective_parameters: float
    folds: int
    fits: int
    draws: int
    warnings: tuple[Notice, ...]

    @property
    def elpd(self) -> float:
        """The expected log pointwise predictive density, the sum of `pointwise`. Higher is better."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd` that is due to the sample of observations, as ArviZ computes it."""
        with np.errstate(invalid="ignore"):
            return math.sqrt(self.pointwise.size * self.pointwise.var())

    def to_arviz(self) -> Any:
        """Returns an `ELPDData`, as from `az.loo`, for `az.compare`. Raises InputError without ArviZ."""
        require_arviz()
        import arviz
        import xarray

        values = xarray.DataArray(self.pointwise)
        usual = {"n_samples": self.draws, "n_data_points": values.size, "warning": bool(self.warnings)}
        if int(arviz.__version__.partition(".")[0]) == 0:
            head = {"elpd_loo": self.elpd, "se": self.se, "p_loo": self.effective_parameters}
            return arviz.ELPDData(head | usual | {"loo_i": values, "scale": "log", "good_k": _GOOD_K})
        from arviz_stats import utils

        fields: dict[str, Any] = usual | {
            "elpd": self.elpd,
            "se": self.se,
            "p": self.effective_parameters,
            "elpd_i": values,
        }
        fields |= {"scale": "log", "good_k": _GOOD_K}
        if hasattr(utils, "ELPDDataLOO"):
            return utils.ELPDDataLOO(**fields)
        return utils.ELPDData(kind="loo", **fields)

    def to_dict(self) -> dict[str, Any]:
        """Returns the whole result as strict JSON data, in which a value that is not finite is None."""
        numbers = ("elpd", "se", "mcse", "effective_parameters")
        return {
            "format": JSON_FORMAT,
            **{name: json_number(getattr(self, name)) for name in numbers},
            "folds": self.folds,
            "fits": self.fits,
            "pointwise": list(map(json_number, self.pointwise.ravel().tolist())),
            "pointwise_mcse": list(map(json_number, self.pointwise_mcse.ravel().tolist())),
            "warnings": [notice._asdict() for notice in self.warnings],
        }

    def __repr__(self) -> str:
        warned = f" Warnings: {', '.join(dict.fromkeys(each.code for each in self.warnings))}."
        return (
            f"elpd {figure(self.elpd, self.mcse)}, with standard error {figure(self.se, self.se)} and Monte "
            f"Carlo error {figure(self.mcse, self.mcse)}, from {self.folds:,} folds of "
            f"{self.pointwise.size:,} observations.{warned * bool(self.warnings)}"
        )
