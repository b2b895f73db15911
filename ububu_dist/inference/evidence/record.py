"""The result of `ub.evidence`."""

import math
from dataclasses import dataclass
from typing import Any

from ububu_dist.base.notices import Notice
from ububu_dist.ububu.multilevel.result import JSON_FORMAT


@dataclass(frozen=True, repr=False)
class Evidence:
    """An estimate of a model's log marginal likelihood (natural logarithm), with its Monte Carlo error.

    The difference between the `log_evidence` of two models is their log Bayes factor.
    """

    log_evidence: float
    mcse: float
    warnings: tuple[Notice, ...]
    draws: int  # the number of posterior draws. The same number were drawn from the proposal.

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": JSON_FORMAT,
            "log_evidence": self.log_evidence,
            "mcse": self.mcse if math.isfinite(self.mcse) else None,
            "draws": self.draws,
            "warnings": [notice._asdict() for notice in self.warnings],
        }

    def __repr__(self) -> str:
        digits = max(1 - math.floor(math.log10(self.mcse)), 0) if 0 < self.mcse < math.inf else 2
        warned = f" Warnings: {', '.join(each.code for each in self.warnings)}." if self.warnings else ""
        return f"Log evidence {self.log_evidence:.{digits}f} ± {self.mcse:.{digits}f}.{warned}"
