"""Puts MCMC draws in ArviZ's container: `InferenceData` for ArviZ 0.x, and xarray's `DataTree` for 1.x."""

import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas

from ububu_dist import __version__
from ububu_dist.base.layout import Layout, unflatten
from ububu_dist.density.workflow import Group, Groups, Variable
from ububu_dist.errors import InputError, install_remedy
from ububu_dist.inference.sample.completion import VARYING

if TYPE_CHECKING:
    from ububu_dist.density.interface import LogDensity
    from ububu_dist.inference.sample.draws import Drawn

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


def to_container(density: "LogDensity", drawn: "Drawn", groups: Groups, for_file: bool = False) -> Any:
    """Build ArviZ's container from the draws and the other groups.

    `for_file` says that the container will be written as netCDF. Both netCDF and `DataTree` read a slash as a
    path separator, so for either one each slash in a name becomes a dot.
    """
    import arviz
    import xarray

    is_tree, model, size = int(arviz.__version__.partition(".")[0]) > 0, density.model, drawn.values.shape[:2]
    attrs = {"inference_library": "ububu-dist", "inference_library_version": __version__, "method": ORDINARY}
    attrs["warnings"] = "\n".join(map(str, drawn.notices))
    whole = groups._replace(
        posterior=outputs_of(density, drawn.values.reshape(-1, density.output_count)) | groups.posterior
    )
    found = {
        group: {
            name: _in_chains(each, size if group in VARYING else None)._replace(
                dims=_axes(name, each, model.dims)
            )
            for name, each in variables.items()
        }
        for group, variables in whole._asdict().items()
    }
    found = {
        "posterior": found.pop("posterior"),
        "sample_stats": {name: Variable(each) for name, each in drawn.statistics.items()},
        **found,
    }
    labels = {block.name: block.labels for block in density.layout if block.labels}
    naming = _Naming(model.coords, labels, is_tree or for_file, for_file)
    datasets: dict[str, Any] = {
        group: xarray.Dataset(*naming.of(variables, () if group.endswith("_data") else _AXES), attrs)
        for group, variables in found.items()
        if variables
    }
    return xarray.DataTree.from_dict(datasets) if is_tree else arviz.InferenceData(**datasets)


def outputs_of(density: "LogDensity", values: np.ndarray) -> Group:
    """The model's outputs by name, from [draws, outputs]. Events become booleans."""
    events = unflatten(density.layout, np.append(np.zeros(density.reported_parameters, bool), density.events))
    return {
        name: Variable(each.astype(bool) if events[name].any() else each)
        for name, each in unflatten(density.layout, values).items()
    }


def _in_chains(variable: Variable, size: tuple[int, ...] | None) -> Variable:
    values = variable.values
    return variable if size is None else variable._replace(values=values.reshape(*size, *values.shape[1:]))


def _axes(name: str, variable: Variable, dims: Mapping[str, Sequence[str | None]]) -> Sequence[str | None]:
    """The model's names for a variable's axes, or else the front end's, which may be another variable's."""
    if own := dims.get(variable.alias or name) or dims.get(name):
        return own
    named = {
        f"{other}_dim_{number}": axis for other, axes in dims.items() for number, axis in enumerate(axes)
    }
    return [named.get(axis or "") or axis for axis in variable.dims]


class _Naming(NamedTuple):
    """Names the variables and axes of a group, and labels the entries along each axis."""

    coords: Mapping[str, Sequence[Any]]
    labels: Mapping[str, Sequence[Sequence[str]]]
    as_paths: bool
    for_file: bool

    def of(self, group: Group, first: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and coordinates of an `xarray.Dataset` for `group`, with the leading axes `first`.

        An axis gets ArviZ's default name, such as `theta_dim_0`, if the model gives it no usable name.
        """
        lengths: dict[str | None, int] = {}
        for each in group.values():
            for axis, length in zip(each.dims, each.values.shape[len(first) :], strict=False):
                if axis not in lengths or length == len(self.coords.get(axis or "", ())):
                    lengths[axis] = length
        variables, coords = {}, dict[str, Any]()
        for given, (values, dims, alias) in group.items():
            name = (given.replace("/", ".") if self.as_paths else given) + "_" * (given in first)
            coords |= dict(zip(first, map(np.arange, values.shape), strict=False))
            axes = list(first)
            for number, length in enumerate(values.shape[len(first) :]):
                axis = dims[number] if number < len(dims) else None
                if axis is None or axis in (*axes, *_AXES, *group) or "/" in axis or lengths[axis] != length:
                    axis = f"{name}_dim_{number}"
                own = self.labels.get(given, ())
                usual = (
                    list(own[number]) if number < len(own) and len(own[number]) == length else range(length)
                )
                coords[axis] = self._index(axis, usual)
                axes.append(axis)
            variables[name] = axes, values
            if alias not in (None, given):
                coords[alias] = axes, values
        return variables, coords

    def _index(self, axis: str, usual: Sequence[Any]) -> Any:
        """The model's coordinates for `axis`, or `usual` if the model has none of the right length.

        netCDF cannot store a time zone, so times that are written to a file are converted to UTC.
        """
        index = pandas.Index(list(self.coords.get(axis, ())), tupleize_cols=False)
        if len(index) != len(usual):
            return np.asarray(usual)
        if getattr(index, "tz", None):
            return index.tz_convert(None) if self.for_file else index
        return (index.astype(str) if self.for_file and index.dtype.kind not in "iufM" else index).to_numpy()


def to_netcdf(container: Any) -> bytes:
    with tempfile.TemporaryDirectory(prefix="ububu-") as folder:
        container.to_netcdf(str(path := Path(folder, "draws.nc")), engine="h5netcdf")
        return path.read_bytes()
