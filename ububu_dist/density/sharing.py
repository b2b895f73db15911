"""`SharedCode`: lets models that differ only in their data use the same compiled programs.

Each model is first rewritten in a form that holds none of its data. A JAX model is padded
(`rows/padded_model.py`). A native model calls its routines through a `_Switch`. Two models share code if
those forms are identical, so a model's result does not depend on which models came before it.
"""

import dataclasses
import pickle
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from ububu_dist import __version__
from ububu_dist.base.layout import Block, Layout, unflatten
from ububu_dist.density.build import checked_density
from ububu_dist.density.fingerprint import summary_of
from ububu_dist.density.limits import check_options
from ububu_dist.density.model import Model
from ububu_dist.density.native import NativeDensity, NativeFunction, is_native
from ububu_dist.density.routine import Routine
from ububu_dist.density.rows.padded_model import PaddedModel
from ububu_dist.density.rows.padding import padded_size
from ububu_dist.density.traced.host import HostModel
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import NativeTarget, Target, to_jax
from ububu_dist.errors import ModelCodeError
from ububu_dist.job.options import Estimator

_MOST_KEPT = 12  # sets of programs. One takes some tens of megabytes.
# Unless it has a solver, a native model's cost is counted from the size of its program and data, because a
# timing would not give the same fit twice. This is typical of a regression.
_SECONDS_PER_BYTE = 1e-11


class Shared(NamedTuple):
    """A checked model, whose outputs may be padded.

    Attributes:
        target: The model.
        layout: Its outputs as the user declared them.
        real: The positions of those outputs among the target's.
        signature: Further entries for the model's fingerprint, which change with any of its operations or
            numbers. None if the model is not known so closely.
    """

    target: Target
    layout: Layout
    real: np.ndarray
    signature: Mapping[str, Any] | None = None


class _Switch:
    """A `Routine` that calls whichever routine it was last given, and pads its result."""

    def __init__(self, size: int, solves: bool) -> None:
        self.size, self.solves = size, solves

    def use(self, routine: Routine, sources: np.ndarray | None = None) -> None:
        self._routine, self._sources = routine, None if routine.size == self.size else sources

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, ModelCodeError | None]:
        results, failure = self._routine(points)
        return results if self._sources is None else results.take(self._sources, axis=1), failure


@dataclasses.dataclass
class _Kept:
    """What the first model of a form leaves for later ones."""

    functions: Any
    first: HostModel | None = None  # which holds the compiled programs


class SharedCode:
    """The programs of the latest few forms of model. Only the model that was given last may be used."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()

    def checked(self, model: Model, start: Mapping[str, Any], estimator: Estimator) -> Shared:
        """As `checked_density`. A model that cannot be rewritten is compiled for itself alone."""
        if estimator.gradients != "svrg" and estimator.dtype != "float32":
            # After any failure the model is read as it was written, which gives the usual message.
            with suppress(Exception):
                shared = (self._native if is_native(model) else self._traced)(model, start)
                check_options(shared.target, estimator)
                return shared
        target = to_jax(checked_density(model, start, estimator))
        return Shared(target, target.layout, np.arange(target.output_count))

    def _for(self, form: Hashable, make: Callable[[], Any]) -> _Kept:
        kept = self._kept[form] = self._kept.pop(form) if form in self._kept else _Kept(make())
        if len(self._kept) > _MOST_KEPT:
            self._kept.popitem(last=False)
        return kept

    def _native(self, model: Model, start: Mapping[str, Any]) -> Shared:
        density, outputs = model.logdensity, model.observables
        assert isinstance(density, NativeFunction) and isinstance(outputs, NativeFunction) and outputs.layout
        dimension, solves = density.routine.size - 1, density.routine.solves
        long = {block.name: int(np.argmax(block.shape)) for block in outputs.layout if block.size > dimension}
        layout, sources, real = _padded_layout(outputs.layout, long)
        priors = repr(model.priors(model.init)) if model.priors else None
        kept = self._for(
            (density.parameters, tuple(block[:2] for block in layout), solves, priors),
            lambda: (_Switch(1 + dimension, solves), _Switch(len(sources), solves)),
        )
        kept.functions[0].use(density.routine)
        kept.functions[1].use(outputs.routine, sources)
        switched = dataclasses.replace(
            model,
            logdensity=NativeFunction(kept.functions[0], density.parameters),
            observables=NativeFunction(kept.functions[1], density.parameters, layout),
        )
        target = NativeTarget(NativeDensity(switched, start), like=kept.first)
        kept.first = kept.first or target
        if not solves:
            size = 1 << len(pickle.dumps(density.routine)).bit_length()
            target.usage.timed = {False: _SECONDS_PER_BYTE * size, True: 0.0}
        return Shared(target, outputs.layout, real, {})  # its `hashes` cover its program and its data

    def _traced(self, model: Model, start: Mapping[str, Any]) -> Shared:
        with on_host():
            padded = PaddedModel(model)
            kept = self._for(form := padded.form(), lambda: padded.traces)
        layout, _, real = _padded_layout(padded.layout, padded.axes)
        host = HostModel(padded.as_model(kept.functions, layout), like=kept.first)
        if kept.first is None:
            padded.confirm(host)
            kept.first = host
        # Another version of either library may write the same model as other operations.
        versions = f"ububu-dist {__version__}, JAX {jax.__version__}"
        signature = {f"density: {versions}": form[0], f"inputs: {versions}": [repr(summary_of(host.arrays))]}
        return Shared(Target(host, start), padded.layout, real, signature)


def _padded_layout(layout: Layout, axes: Mapping[str, int]) -> tuple[Layout, np.ndarray, np.ndarray]:
    """Pad the named blocks along the given axes, with copies of their last entries.

    Returns:
        The padded layout; for each of its outputs, the position of the one that it copies; and for each of
        the original outputs, its position in the padded layout.
    """
    blocks, sources = [], unflatten(layout, np.arange(sum(block.size for block in layout)))
    for block in layout:
        if (axis := axes.get(block.name)) is not None:
            rows = np.minimum(np.arange(padded_size(block.shape[axis])), block.shape[axis] - 1)
            sources[block.name] = sources[block.name].take(rows, axis)
            labels = list(block.labels or (tuple(map(str, range(length))) for length in block.shape))
            labels[axis] = tuple(labels[axis][row] for row in rows)
            block = Block(block.name, sources[block.name].shape, tuple(labels))
        blocks.append(block)
    flat = np.concatenate([each.ravel() for each in sources.values()])
    return tuple(blocks), flat, np.unique(flat, return_index=True)[1]
