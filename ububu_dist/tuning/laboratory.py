"""The pilot's access to the workers: it spreads out probes, draws their keys and counts their gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ububu_dist.geometry.geometry import Geometry, OnHost
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Notice, Readout
from ububu_dist.sampling.batch import BlowUp
from ububu_dist.sampling.cost import Cost, step_cost
from ububu_dist.sampling.engine import Engine
from ububu_dist.sampling.pool import Pool
from ububu_dist.sampling.shapes import sizing
from ububu_dist.streams import Stream, chain_keys
from ububu_dist.tuning import probes

_MOST_PIECES = 8


@dataclass(frozen=True)
class _Call:
    probe: Callable[..., Any]
    lanes: tuple[np.ndarray, ...]
    options: dict[str, Any]

    def __call__(self, engine: Engine) -> tuple[Any, float]:
        """What the probe found, and the gradients that it took."""
        before = engine.gradient_evaluations
        try:
            found = self.probe(engine, *self.lanes, **self.options)
        except BlowUp as failure:
            found = failure  # to the pilot this is a measurement, so the other pieces carry on
        return found, engine.gradient_evaluations - before


class Laboratory:
    geometry: Geometry
    readout: Readout

    def __init__(self, target: Target, geometry: Geometry, seed: int, pool: Pool) -> None:
        self.target, self.pool = target, pool
        self.cost: Cost = step_cost(target, geometry)
        self.random = np.random.default_rng([int(Stream.PILOT_HOST), seed])
        self._workers_gradients = 0.0
        self.notices: list[Notice] = []
        self._seed, self._experiments = seed, 0
        self._device_memory = pool.device_memory()
        self.use_dtype("float64")
        self.use_geometry(geometry)

    @property
    def gradient_evaluations(self) -> float:
        """The mode search's and the pilot's, failed trials included."""
        # Rounded, since a difference of a worker's running totals depends on what it ran before.
        return float(self.target.host.gradient_evaluations + round(self._workers_gradients))

    @property
    def posterior_scale(self) -> np.ndarray:
        """Each parameter's sd, as the whitening has it."""
        return np.sqrt(OnHost(self.geometry.whitening).variances())

    def use_dtype(self, dtype: str) -> None:
        self.dtype = dtype
        self.sizing = sizing(self.cost, dtype, self._device_memory)

    def use_geometry(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.pool.share("geometry", geometry)

    def linearise(self, with_jacobian: bool) -> None:
        """Find f and ‖J‖² at the centre, which chains need before they can run."""
        centre, norms = [], []
        if self.target.reports_parameters:
            centre, norms = [self.geometry.centre], [OnHost(self.geometry.whitening).variances()]
        if derived := self.target.derived_outputs:
            at_centre = self.target.host.derived(self.geometry.centre)
            centre.append(np.where(np.isfinite(at_centre), at_centre, 0))
            call = _Call(probes.jacobian_norms, (), {"dtype": self.dtype, "width": self.sizing.batch})
            norms.append(self._run([call])[0] if with_jacobian else np.zeros(derived))
        self.readout = Readout.plain(np.concatenate(centre), np.concatenate(norms))
        self.pool.share("readout", self.readout)

    def keys(self, count: int) -> np.ndarray:
        """Keys that no other experiment, and no chain of the run, uses."""
        self._experiments += 1
        return chain_keys(self._seed, Stream.PILOT, self._experiments, 0, np.arange(count))

    def normals(self, count: int) -> np.ndarray:
        return self.random.standard_normal((count, self.target.dimension))

    def pieces(
        self, probe: Callable[..., Any], *lanes: np.ndarray, per_batch: int = 0, **options: Any
    ) -> list[Any]:
        """Run a probe on whole batches of lanes, as many at once as there are workers."""
        batch = per_batch or self.sizing.batch
        size = batch * math.ceil(len(lanes[0]) / batch / _MOST_PIECES)
        cuts = range(0, len(lanes[0]), size)
        return self._run(
            [_Call(probe, tuple(lane[at : at + size] for lane in lanes), options) for at in cuts]
        )

    def measure(self, probe: Callable[..., Any], *lanes: np.ndarray, **options: Any) -> list[np.ndarray]:
        """As `pieces`, for a probe that returns arrays with a row per lane."""
        return [np.concatenate(parts) for parts in zip(*self.pieces(probe, *lanes, **options), strict=True)]

    @property
    def _point_width(self) -> int:
        """One width, so one compilation. A costly model has few points, and should not pay for padding."""
        return min(self.sizing.batch, 128 if self.cost.seconds < 1e-3 else 8)

    def compile_ahead(self) -> None:
        self._run([_Call(probes.compile_ahead, (), {"dtype": self.dtype, "width": self._point_width})])

    def at_points(self, probe: Callable[..., Any], *lanes: np.ndarray, **options: Any) -> list[np.ndarray]:
        width = self._point_width
        return self.measure(probe, *lanes, per_batch=width, dtype=self.dtype, width=width, **options)

    def evaluate(self, points: np.ndarray) -> list[np.ndarray]:
        return self.at_points(probes.evaluate, points)

    def outputs(self, points: np.ndarray) -> np.ndarray:
        return self.at_points(probes.outputs, points)[0]

    def stiffness(self, points: np.ndarray) -> np.ndarray:
        return self.at_points(probes.stiffness, points, self.normals(len(points)))[0]

    def _run(self, calls: list[_Call]) -> list[Any]:
        results, spent = zip(*self.pool.map(calls), strict=True)
        self._workers_gradients += sum(spent)
        for result in results:
            if isinstance(result, BlowUp):
                raise result
        return list(results)
