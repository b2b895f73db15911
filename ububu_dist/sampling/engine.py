"""One worker's state: the model, its arrays on the device, and its compiled programs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from ububu_dist.errors import UbubuError
from ububu_dist.geometry.geometry import Geometry
from ububu_dist.kernels.curves import Curves
from ububu_dist.models.host import to_device
from ububu_dist.models.target import Target
from ububu_dist.multilevel.records import Readout
from ububu_dist.sampling.programs import Operands, Programs


class Engine:
    """Work is any callable that takes the engine. It finds here what the driver has shared."""

    model: Target  # as the user gave it
    target: Target  # as the geometry views it
    geometry: Geometry
    readout: Readout
    programs: Programs

    def __init__(self) -> None:
        self._operands: dict[str, Operands] = {}
        self._programs: dict[type, Programs] = {}
        self._curves: dict[str, Curves] = {}
        self._widest: int | None = None
        self.gradient_evaluations = 0.0  # all that this worker has computed

    def receive(self, key: str, value: Any) -> None:
        """`key` is "target", "geometry" or "readout"."""
        if key == "readout":
            self.readout, self._curves = value, {}
            return
        if key == "target":
            if value is not getattr(self, "model", None):
                self._programs, self._widest = {}, None
            self.model = self.target = value
        else:
            self.geometry, self.target = value, value.view(self.model)
        # A transport is data, so all views of one kind share their compiled code.
        if type(self.target) not in self._programs:
            self._programs[type(self.target)] = Programs(self.target, self.device[0])
        self.programs, self._operands = self._programs[type(self.target)], {}

    @property
    def device(self) -> tuple[str, str]:
        device = jax.devices()[0]
        return device.platform, device.device_kind

    def device_memory(self) -> int | None:
        if self.device[0] == "cpu":
            return None
        return (jax.devices()[0].memory_stats() or {}).get("bytes_limit")

    def curves(self, dtype: str) -> Curves | None:
        """On the device. Call it while `computing`."""
        if self.readout.curves is not None and dtype not in self._curves:
            self._curves = {dtype: to_device(Curves(**self.readout.curves), dtype)}
        return self._curves.get(dtype)

    def derived_centre(self, dtype: Any) -> np.ndarray:
        return self.readout.centre[self.target.reported_parameters :].astype(dtype)

    @contextmanager
    def computing(self, dtype: str) -> Iterator[Operands]:
        """Compute in this dtype, in this thread only. GPUs would otherwise multiply float32 as TF32."""
        with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
            if dtype not in self._operands:
                self._operands = {}  # the device holds one copy of the data at a time
                self._operands = {dtype: to_device(Operands.of(self.geometry, self.target), dtype)}
            yield self._operands[dtype]

    def in_pieces(self, call: Callable[[Any], Any], lanes: Any, width: int, axis: int = 0) -> Any:
        """`call(lanes)` in pieces of `width` along an axis, so that one shape is compiled; as NumPy arrays.

        A piece that exhausts the device's memory is halved and tried again. Lanes are independent and
        carry their own keys, so no result changes beyond rounding.
        """
        count = jax.tree.leaves(lanes)[0].shape[axis]
        pieces, done = [], 0
        while done < count:
            width = min(width, self._widest or width)
            chosen = np.minimum(np.arange(done, done + width), count - 1)
            try:
                piece = call(jax.tree.map(lambda leaf: leaf.take(chosen, axis), lanes))  # noqa: B023
                pieces.append(jax.tree.map(np.asarray, piece))
                done += width
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                    raise
                if width == 1:
                    raise UbubuError(
                        "Even one chain does not fit in the worker's memory. Give each worker a whole GPU, "
                        'set dtype = "float32" or precondition = "diagonal", or report fewer outputs.'
                    ) from None
                self._widest = width // 2
        wanted = (slice(None),) * axis + (slice(count),)
        return jax.tree.map(
            lambda *parts: (np.concatenate(parts, axis) if parts[1:] else parts[0])[wanted], *pieces
        )
