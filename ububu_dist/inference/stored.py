"""What HMC needs from a stored set-up."""

from ububu_dist.density.build import as_fitted
from ububu_dist.density.interface import LogDensity
from ububu_dist.inference.opening import OpenRun
from ububu_dist.transforms.geometry import Geometry


def stored_set_up(run: OpenRun, seed: int) -> tuple[LogDensity, Geometry]:
    """Returns the density for chains to follow, which may be a close surrogate; and the run's map."""
    arrays = run.directory.geometry_arrays()
    density = as_fitted(run.density, arrays)
    geometry = Geometry.from_arrays(arrays, density)
    for note in run.directory.setup.notes:
        run.request.voice.warn(note)
    if density.is_surrogate:
        from ububu_dist.inference.surrogates import closer

        density, run.pools.has_model = closer(density, geometry, seed, run.request.voice), False
    return density, geometry
