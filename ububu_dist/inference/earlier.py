"""The option `setup_from`: the map of a stored run, for another posterior to start from."""

from typing import NamedTuple

import numpy as np

from ububu_dist.base.layout import Layout
from ububu_dist.density.interface import LogDensity
from ububu_dist.density.mixture import Warp
from ububu_dist.errors import InputError
from ububu_dist.store.directory import RunDirectory
from ububu_dist.transforms.geometry import Geometry


class EarlierMap(NamedTuple):
    """A map as plain data, with the outputs of the model that it was fitted to."""

    arrays: dict[str, np.ndarray]
    layout: Layout

    @classmethod
    def stored_in(cls, location: str | None) -> "EarlierMap | None":
        """Read a run's map; or give None for no location. Raises InputError if no set-up is stored there."""
        if location is None:
            return None
        try:
            directory = RunDirectory.open(location)
            return cls(directory.geometry_arrays(), directory.setup.layout)
        except InputError as error:
            raise InputError(f"setup_from: {error}") from None

    def geometry(self, density: LogDensity) -> Geometry | None:
        """The map, as applied to this model. Raises InputError unless it has the same parameters.

        Returns None if the earlier posterior had several modes. This one's must be found again.
        """
        if Warp.among(self.arrays):
            return None
        shapes, own = ({block.name: block.shape for block in each} for each in (self.layout, density.layout))
        changed = [name for name, *_ in density.parameters if name in own and shapes.get(name) != own[name]]
        if changed or (size := len(self.arrays["centre"])) != density.dimension:
            cause = (
                f"it has no {changed[0]} of shape {own[changed[0]]}"
                if changed
                else f"it has {size:,} and not {density.dimension:,}"
            )
            raise InputError(
                f"setup_from needs a run with the same parameters as this model, and {cause}. "
                "Name another run, or leave setup_from out."
            )
        return Geometry.from_arrays(self.arrays, density, same_model=False)
