"""Plain draws in ArviZ's container: `InferenceData` before its version 1, and xarray's `DataTree` since."""

import tempfile
from collections import Counter
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas

from ububu_dist import __version__
from ububu_dist.errors import InputError, install_remedy
from ububu_dist.multilevel.layout import Block, Layout, unflatten

if TYPE_CHECKING:
    from ububu_dist.markov.draws import Drawn
    from ububu_dist.models.model import Model
    from ububu_dist.models.target import Target

ORDINARY = "Ordinary MCMC draws, by Metropolised randomised HMC. Averages over them are not unbiased."
_AXES = ("chain", "draw")


def require_arviz(*more: str) -> None:
    if not all(map(find_spec, ("arviz", *more))):
        raise InputError(f"Plain draws need ArviZ. {install_remedy('arviz')}")


def check_names(layout: Layout) -> None:
    for block in layout:
        if block.name in _AXES:
            raise InputError(f'ArviZ keeps the name "{block.name}" for an axis. Rename that quantity.')
    for name, count in Counter(block.name.replace("/", ".") for block in layout).items():
        if count > 1:
            raise InputError(
                f'Two quantities would both be "{name}" in ArviZ, where / is a path. Rename one.'
            )


def to_container(target: "Target", drawn: "Drawn", for_file: bool = False) -> Any:
    """A file, like a `DataTree`, takes a slash for a path. There a name's slashes become dots."""
    import arviz
    import xarray

    is_tree = int(arviz.__version__.partition(".")[0]) > 0
    coords: dict[str, Any] = dict(zip(_AXES, map(np.arange, drawn.values.shape), strict=False))
    attrs = {"inference_library": "ububu-dist", "inference_library_version": __version__, "method": ORDINARY}
    attrs["warnings"] = "\n".join(map(str, drawn.notices))
    statistics = xarray.Dataset(
        {name: (_AXES, each) for name, each in drawn.statistics.items()}, coords, attrs
    )
    events = unflatten(target.layout, np.append(np.zeros(target.reported_parameters, bool), target.events))
    variables = {}
    for block, values in zip(target.layout, unflatten(target.layout, drawn.values).values(), strict=True):
        name = block.name.replace("/", ".") if is_tree or for_file else block.name
        coords |= (axes := _axes(target.model, block, name, for_file))
        variables[name] = (*_AXES, *axes), values.astype(bool) if events[block.name].any() else values
    groups: dict[str, Any] = {
        "posterior": xarray.Dataset(variables, coords, attrs),
        "sample_stats": statistics,
    }
    return xarray.DataTree.from_dict(groups) if is_tree else arviz.InferenceData(**groups)


def _axes(model: "Model", block: Block, name: str, for_file: bool) -> dict[str, Any]:
    """Each axis's name and coordinates. Those that the model leaves out are ArviZ's usual ones."""
    given = iter(model.dims.get(block.name, ()))
    axes: dict[str, Any] = {}
    for number, length in enumerate(block.shape):
        axis, labels = next(given, None), list(block.labels[number]) if block.labels else np.arange(length)
        if axis is None or axis in (*axes, *_AXES) or "/" in axis:
            axis = f"{name}_dim_{number}"
        index = pandas.Index(list(model.coords.get(axis, ())), tupleize_cols=False)
        storable = index.dtype.kind in "iufM" or not for_file
        axes[axis] = index.to_numpy() if len(index) == length and storable else labels
    return axes


def to_netcdf(container: Any) -> bytes:
    with tempfile.TemporaryDirectory(prefix="ububu-") as folder:
        container.to_netcdf(str(path := Path(folder, "draws.nc")), engine="h5netcdf")
        return path.read_bytes()
