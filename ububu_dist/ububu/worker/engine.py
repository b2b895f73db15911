"""One worker's state: the model, its arrays on the device, and its compiled programs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.devices import Device, recognise, shaped_for
from ububu_dist.density.build import as_fitted
from ububu_dist.density.sharing import SharedCode
from ububu_dist.density.traced.placement import default_device, to_device
from ububu_dist.density.traced.target import Target, to_jax
from ububu_dist.density.user_code import blaming_user
from ububu_dist.errors import UbubuError
from ububu_dist.job.options import GRID_POINTS, LadderSettings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.ububu.kernels.observation import Fitted
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.gpu_cost import gpu_cost
from ububu_dist.ububu.worker.gradient_check import Reference
from ububu_dist.ububu.worker.programs import Operands, Programs, Variant
from ububu_dist.ububu.worker.shapes import gpu_sizing

T = TypeVar("T")


class Engine:
    """Holds what the driver has shared. A unit of work is any callable that takes the engine."""

    model: Target  # as the user gave it
    target: Target  # the model as a function of w
    geometry: Geometry
    readout: Readout
    programs: Programs
    reference: Reference

    def __init__(self, device: Device | None = None) -> None:
        """If `device` is given, kernels are shaped for it, whatever hardware they really run on."""
        self.platform, self.description, memory = _description()
        self.device = device or recognise(self.platform, self.description, memory)
        self._operands: dict[str, Operands] = {}
        self.shared_code = SharedCode()  # for work that brings its own models
        self._observing: dict[str, Any] = {}  # parts of the readout, on the device
        self._sizings: dict[tuple[Any, ...], Sizing] = {}
        self._width = 1  # of the latest batch
        self._widest: int | None = None
        self.gradient_evaluations = 0.0  # all that this worker has computed

    def receive(self, key: str, value: Any) -> None:
        """`key` is "target", "fitted" (the arrays of the target's surrogate), "geometry" or "readout"."""
        if key == "readout":
            self.readout, self._observing = value, {}
            return
        if key == "fitted":
            key, value = "target", as_fitted(self.model.exact(), value)
        if key == "target":
            if (value := to_jax(value)) is not getattr(self, "model", None):
                self._widest = None
                for programs in self._programs(value).values():
                    programs.check_again()
            self.model = self.target = value
        else:
            self.geometry, self.target = value, value.view(self.model)
            self.reference = Reference(self.target, self.model, value)
        # A transform is passed as data, so views share compiled code. `Programs` reads only this one trait.
        view = type(self.target), key == "geometry" and value.traits.linearised
        if view not in (by_view := self._programs(self.model)):
            by_view[view] = Programs(self.target, self.device)
        self.programs = by_view[view]
        self._operands, self._observing, self._sizings = {}, {}, {}

    def _programs(self, model: Target) -> dict[tuple[type, bool], Programs]:
        """The programs for each view of a model. They stay with the model, which may share them."""
        return model.kept(f"ladders for {self.device} on {self.platform}", dict)

    def sizing(self, planned: Sizing, settings: LadderSettings) -> Sizing:
        """The batches to use here. A core keeps the plan's, so that its sums repeat bit for bit.

        A GPU chooses its own: its scatters and autotuned products repeat only to rounding in any case.
        """
        if self.device.is_gpu:
            cubic = bool(self.readout.skews)
            lengths = settings.anchor_every, settings.thinning, settings.leapfrog_steps
            key = (Variant.of(settings), cubic, settings.dtype, *lengths)
            if key not in self._sizings:
                cost = gpu_cost(self.model, self.geometry, settings, self.device, cubic)
                self._sizings[key] = gpu_sizing(cost, settings.dtype, self.device)
            planned = self._sizings[key]
        return planned._replace(batch=min(planned.batch, self._widest or planned.batch))

    def derived_centre(self, dtype: Any) -> np.ndarray:
        return self.readout.centre[self.target.reported_parameters :].astype(dtype)

    @property
    def grid(self) -> np.ndarray:
        """The grid, scaled as `Sight.values`. Zeros until placed, so the pilot shares the run's code.

        It has only the outputs that get quantiles, as do the shares of a `Batch`.
        """
        count = self.target.outputs_with_quantiles()
        if self.readout.grid is None:
            return np.zeros((GRID_POINTS, count))
        offsets = np.arange(self.target.output_count) < self.target.reported_parameters
        return (self.readout.grid.points - offsets * self.readout.centre)[:, :count]

    def resident_readout(self) -> Readout:
        return self._resident("readout", lambda: self.upload(self.readout.bare))

    def resident_grid(self, dtype: str) -> Any:
        return self._resident(f"grid {dtype}", lambda: self.upload(np.asarray(self.grid, dtype)))

    def _resident(self, name: str, make: Callable[[], T]) -> T:
        if name not in self._observing:
            self._observing[name] = make()
        return self._observing[name]

    @contextmanager
    def computing(self, dtype: str) -> Iterator[Operands]:
        """Compute in this dtype, in this thread only. GPUs would otherwise multiply float32 as TF32."""
        with (
            jax.enable_x64(dtype == "float64"),
            jax.default_matmul_precision("highest"),
            shaped_for(self.device),
        ):
            if dtype not in self._operands:
                self._operands = {}  # the device holds one copy of the data at a time
                self._operands = {
                    dtype: to_device(Operands.of(self.geometry, self.target, self.device), dtype)
                }
            yield self._operands[dtype]

    @contextmanager
    def observing(self, dtype: str, traced: bool = False) -> Iterator[tuple[Operands, Any]]:
        """As `computing`, with the control variates and any grid. Also yields the derived outputs' centre."""
        with self.computing(dtype) as operands:
            fitted, derived_centre = self._resident(
                dtype, lambda: to_device((Fitted.of(self.readout), self.derived_centre(dtype)), dtype)
            )
            grid = self.resident_grid(dtype) if traced else None
            yield operands._replace(fitted=fitted, grid=grid), derived_centre

    def upload(self, arrays: T) -> T:
        """Copy arrays to a GPU, each in its own dtype. A CPU reads NumPy's arrays without a copy."""
        if not self.device.is_gpu:
            return arrays
        with jax.enable_x64(True):
            return jax.device_put(arrays)

    def in_float64(self, function: Callable[..., T], *arrays: Any, **static: Any) -> T:
        """Call a function of `ledger.py` or `occupancy.py`: with NumPy on a CPU, or compiled on a GPU."""
        if not self.device.is_gpu:
            with np.errstate(all="ignore"):
                return function(np, *jax.tree.map(np.asarray, arrays), **static)
        with jax.enable_x64(True):
            given = jax.tree.map(
                lambda leaf: leaf if isinstance(leaf, jax.Array) else self.upload(leaf), arrays
            )
            return _compiled(function, **static)(*given)

    def holds(self, chains: int) -> bool:
        return chains <= (self._widest or chains)

    def limit_width(self, chains: int) -> None:
        self._widest = self._width = chains

    def use_width(self, wanted: int) -> int:
        """Record and return the width to use: `wanted`, or less if the memory has run out before."""
        self._width = min(wanted, self._widest or wanted)
        return self._width

    def within_memory(self, work: Callable[[], T]) -> T:
        """If the work exhausts the device's memory, it starts again with batches half as wide.

        Chains are independent and carry their own keys, so no result changes beyond rounding.
        """
        spent = self.gradient_evaluations
        while True:
            try:
                return work()
            except Exception as error:
                if not exhausted_memory(error):
                    raise
            if self._width == 1:
                raise UbubuError(
                    "Even one chain does not fit in the worker's memory. Give each worker a whole GPU, "
                    'set dtype = "float32" or precondition = "diagonal", or report fewer outputs.'
                )
            self.gradient_evaluations = spent
            self.limit_width(self._width // 2)

    def at_points(self, program: str, points: np.ndarray, dtype: str, width: int) -> Any:
        """Call the named one of `Programs` on `width` rows at a time. Returns float64 arrays."""
        with self.computing(dtype) as operands, blaming_user(f"The model, in {dtype},"):
            found = self.in_pieces(
                partial(getattr(self.programs, program), operands), points.astype(dtype), width
            )
        return jax.tree.map(lambda array: array.astype(np.float64), found)

    def in_pieces(self, call: Callable[[Any], Any], points: np.ndarray, width: int) -> Any:
        """Apply `call` to `width` rows at a time, so that one shape is compiled. Returns NumPy arrays."""
        width, last = self.use_width(width), len(points) - 1
        cuts = (np.minimum(np.arange(first, first + width), last) for first in range(0, len(points), width))
        pieces = [jax.device_get(call(points[cut])) for cut in cuts]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *pieces)


def exhausted_memory(error: BaseException | None) -> bool:
    """Whether `error` or a cause says that memory ran out. It may be reported as the model's fault."""
    while error is not None:
        said = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        if said and isinstance(error, jax.errors.JaxRuntimeError | ValueError):
            return True
        error = error.__cause__
    return False


@cache
def _compiled(function: Callable[..., Any], **static: Any) -> Callable[..., Any]:
    return Effort.GPU.jit(partial(function, jnp, **static))


def _description() -> tuple[str, str, int | None]:
    device = default_device()
    memory = None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
    return device.platform, device.device_kind, memory
