"""A model that is ready to run: flattened, checked, and with a start."""

from collections.abc import Mapping
from typing import Any

from ububu_dist.density.fingerprint import fingerprint
from ububu_dist.density.gradient_check import check_gradient, near_start
from ububu_dist.density.model import Model
from ububu_dist.density.option_checks import check_options
from ububu_dist.density.starts import find_start
from ububu_dist.density.traced.flat import FlatModel
from ububu_dist.density.traced.host import HostTarget
from ububu_dist.density.traced.indices import check_indices
from ububu_dist.job.options import Estimator


class Target(FlatModel):
    def __init__(self, model: Model, start: Mapping[str, Any] | None = None) -> None:
        """`start` has starting values by name."""
        super().__init__(model)
        self.host = HostTarget(self)
        self.start = find_start(self.host, start or {})
        points, scale = near_start(self)
        check_indices(self.host, points)
        check_gradient(self.host, points, scale)

    def check(self, estimator: Estimator) -> None:
        """Refuse options that this model cannot serve."""
        check_options(self.host, estimator)

    def fingerprint(self) -> dict[str, Any]:
        return fingerprint(self.host)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "host": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.host = HostTarget(self)
