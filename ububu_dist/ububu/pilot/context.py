"""`Context`: the conditions of the pilot's measurements. It is immutable, so each stage returns a new one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ububu_dist.density.traced.target import Target
from ububu_dist.diagnostics.roughness import Roughness
from ububu_dist.job.options import Precision
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.on_host import OnHost
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.pilot import probes
from ububu_dist.ububu.pilot.workers import Call, PilotWorkers
from ububu_dist.ububu.worker.cost import Cost, step_cost
from ububu_dist.ububu.worker.shapes import sizing

_MOST_PIECES = 8
_SMOOTH = Roughness()
_NUDGE, _KINKED_NUDGE = 0.05, 1e-5  # in sds. The second seldom crosses a kink, which has no finite curvature.


class Context(NamedTuple):
    workers: PilotWorkers
    target: Target  # the model as a function of w
    geometry: Geometry
    cost: Cost
    dtype: Precision
    readout: Readout
    roughness: Roughness

    @classmethod
    def open(
        cls, workers: PilotWorkers, model: Target, geometry: Geometry, roughness: Roughness = _SMOOTH
    ) -> Self:
        """The initial context: float64, with outputs that are not centred and have no control variates."""
        target = geometry.view(model)
        return cls(
            workers,
            target,
            geometry,
            step_cost(model, geometry),
            "float64",
            Readout.plain(np.zeros(model.output_count)),
            roughness,
        )

    @property
    def sizing(self) -> Sizing:
        """The batches for one core, so that the pilot makes the same choices on any hardware."""
        return sizing(self.cost.with_fitted(self.readout), self.dtype)

    def traced(self, quantiles: bool) -> Self:
        return self._replace(cost=self.cost.traced()) if quantiles else self

    def thinned(self, every: int | None) -> Self:
        return self._replace(cost=self.cost.thinned(every))

    def variances(self) -> np.ndarray:
        """The variance of each coordinate of w, if z is standard normal."""
        return OnHost(self.geometry.whitening).variances()

    def locate(self, points: np.ndarray) -> np.ndarray:
        """w, for each row of z."""
        return self.geometry.centre + OnHost(self.geometry.whitening).apply(points)

    def normals(self, count: int) -> np.ndarray:
        return self.workers.random.standard_normal((count, self.target.dimension))

    def pieces(
        self, probe: Callable[..., Any], *lanes: np.ndarray, per_batch: int = 0, **options: Any
    ) -> list[Any]:
        """Split the rows of `lanes` into pieces of whole batches, and run `probe` on them in parallel."""
        batch = per_batch or self.sizing.batch
        # The pilot's few chains do not fill even one GPU.
        size = batch * math.ceil(len(lanes[0]) / batch / (1 if self.workers.device.is_gpu else _MOST_PIECES))
        cuts = range(0, len(lanes[0]), size)
        return self._run([Call(probe, tuple(lane[at : at + size] for lane in lanes), options) for at in cuts])

    def measure(self, probe: Callable[..., Any], *lanes: np.ndarray, **options: Any) -> list[np.ndarray]:
        """As `pieces`, but joins the results. `probe` must return arrays with a row for each lane."""
        return [np.concatenate(parts) for parts in zip(*self.pieces(probe, *lanes, **options), strict=True)]

    def once(self, probe: Callable[..., Any], width: int) -> Any:
        """Run a probe that takes no arrays, on one worker."""
        return self._run([Call(probe, (), {"dtype": self.dtype, "width": width})])[0]

    def prepare(self, probe: Callable[..., Any], *lanes: np.ndarray, **options: Any) -> None:
        """Have CPU workers compile `probe` in advance. A GPU would not gain: its run uses wider shapes."""
        if not self.workers.device.is_gpu:
            self.workers.prepare(Call(probe, lanes, options), geometry=self.geometry, readout=self.readout)

    def at_points(self, probe: Callable[..., Any], *lanes: np.ndarray, **options: Any) -> list[np.ndarray]:
        width = self.sizing.point_width
        return self.measure(probe, *lanes, per_batch=width, dtype=self.dtype, width=width, **options)

    def evaluate(self, points: np.ndarray) -> list[np.ndarray]:
        return self.at_points(probes.evaluate, points)

    def outputs(self, points: np.ndarray, averaged: bool = True) -> np.ndarray:
        """The values that a run averages; or else those that it takes quantiles of."""
        affine, view = self.geometry.transform is None, self.target.averaged() if averaged else self.target
        if self.dtype == "float64" and affine and not self.workers.device.is_gpu:
            return view.outputs(self.locate(points))  # on the host, which has compiled them already
        return self.at_points(probes.outputs, points, averaged=averaged)[0]

    def stiffness(self, points: np.ndarray) -> list[np.ndarray]:
        nudge = _KINKED_NUDGE if self.roughness.kinked and self.dtype == "float64" else _NUDGE
        return self.at_points(probes.stiffness, points, self.normals(len(points)), nudge=nudge)

    def _run(self, calls: list[Call]) -> list[Any]:
        return self.workers.run(calls, geometry=self.geometry, readout=self.readout)
