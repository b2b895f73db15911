"""The float64 bookkeeping of a batch, from its start to its moments. Arrays are [rungs, chains, ...].

Each function takes its array library first: `Engine.in_float64` gives it NumPy on a CPU, where that needs no
compiling, and JAX on a GPU, where the arrays then never leave the device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ububu_dist.ububu.kernels.ladder import Climb, Mishaps, Rungs, Totals
from ububu_dist.ububu.kernels.noise import start_normals
from ububu_dist.ububu.kernels.observation import Observation
from ububu_dist.ububu.kernels.occupation import Occupation
from ububu_dist.ububu.multilevel.moments import Moments, products
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.worker import occupancy
from ububu_dist.ububu.worker.programs import Observed


class Form(NamedTuple):
    """The shapes of a batch's arrays."""

    capacity: int  # rungs, as compiled
    width: int  # chains, as compiled
    rungs: int  # the rungs that keep sums
    chains: int  # the chains that keep sums
    dimension: int
    anchors: int  # the arrays in one anchor
    statistics: int
    groups: tuple[int, ...]  # the outputs in each group that the kernel sums
    outputs: int
    grid: tuple[int, int] | None  # its points, and the outputs that have one
    dtype: str


class Ledger(NamedTuple):
    sums: Any  # [rungs, chains, statistic, outputs]
    mishaps: Any  # [Mishaps, rungs, chains]
    occupation: Occupation | None


def started(numpy: Any, keys: Any, start: Any, *, form: Form, drawn: bool) -> Rungs:
    """The initial state: at `start` if given, else at Laplace draws if `drawn`, else at the centre."""
    position, velocity = start_normals(keys, form.dimension, numpy)
    if start is not None or not drawn:
        position = numpy.zeros_like(position) if start is None else start
    fields = (position, velocity, *[numpy.zeros_like(position)] * form.anchors)
    stacked = [numpy.repeat(field[None].astype(form.dtype), form.capacity, axis=0) for field in fields]
    return Rungs(stacked[0], stacked[1], tuple(stacked[2:]))


def opened(numpy: Any, *, form: Form) -> Ledger:
    lanes = (form.rungs, form.chains)
    sums = numpy.zeros((*lanes, form.statistics, form.outputs))
    occupation = occupancy.opened(numpy, lanes, *form.grid, form.dtype) if form.grid else None
    return Ledger(sums, numpy.zeros((len(Mishaps._fields), *lanes), np.int64), occupation)


def blank(numpy: Any, kept: Occupation | None, *, form: Form, done: int) -> tuple[Totals, Any]:
    """The zero totals and the event count with which a `Climb` begins an `EventTable`."""
    lanes = (form.capacity, form.width)
    statistics = tuple((numpy.zeros((*lanes, size), form.dtype),) * form.statistics for size in form.groups)
    counts = Mishaps(*[numpy.zeros(lanes, np.int32)] * len(Mishaps._fields))
    occupation = occupancy.resumed(numpy, kept, lanes) if kept and form.groups else None
    return Totals(statistics, counts, occupation), numpy.asarray(done, np.int32)


def with_climb(numpy: Any, ledger: Ledger, climb: Climb) -> Ledger:
    rungs, chains = ledger.sums.shape[:2]
    statistics, counts, occupation = jax.tree.map(lambda total: total[:rungs, :chains], climb.totals)
    sums = ledger.sums + _joined(numpy, statistics) if statistics else ledger.sums
    kept = ledger.occupation
    if kept and occupation:
        kept = Occupation(kept.above + occupation.above, occupation.last)
    return Ledger(sums, ledger.mishaps + numpy.stack(counts), kept)


def with_observations(numpy: Any, ledger: Ledger, found: list[list[Observed]]) -> Ledger:
    """Add the sums of thinned outputs. For each rung, `found` has a list of pieces, split by chain."""

    def whole(part: Callable[[Observed], Any]) -> Any:
        return numpy.stack([numpy.concatenate([part(piece) for piece in pieces]) for pieces in found])

    if kept := ledger.occupation:
        kept = kept._replace(above=kept.above + whole(lambda piece: piece.above))
    return Ledger(ledger.sums + whole(lambda piece: _joined(numpy, piece.statistics)), ledger.mishaps, kept)


def _joined(numpy: Any, statistics: Observation) -> Any:
    return numpy.concatenate([numpy.stack(group, axis=-2) for group in statistics], axis=-1)


def finite(numpy: Any, rungs: Rungs, sums: Any, jacobian_norm: Any) -> Any:
    """For each rung, whether its state and any `sums` are finite. Unused control variates are ignored."""
    sound = numpy.isfinite(rungs.position).all(axis=(1, 2)) & numpy.isfinite(rungs.velocity).all(axis=(1, 2))
    if sums is None:
        return sound
    unused = (numpy.arange(sums.shape[2]) >= 2)[:, None] & (jacobian_norm == 0)
    return sound[: len(sums)] & (numpy.isfinite(sums) | unused).all(axis=(1, 2, 3))


def averages(numpy: Any, sums: Any, observations: Any, jacobian_norm: Any) -> Any:
    """[rungs, chains, statistic, outputs]: y, y², then any control variates, less their means."""
    found = sums / observations[:, None, None, None]
    if found.shape[2] == 2:
        return found
    controls = found[:, :, 2:] - numpy.stack([numpy.zeros_like(jacobian_norm), jacobian_norm])
    # The norm is also zero for an output that has no derivative at the centre.
    return numpy.concatenate([found[:, :, :2], numpy.where(jacobian_norm == 0, 0, controls)], axis=2)


def laplace_moments(numpy: Any, readout: Readout) -> Any:
    """E y and E y² under the Laplace Gaussian, for outputs that are parameters."""
    return numpy.stack([numpy.zeros_like(readout.jacobian_norm), readout.jacobian_norm])


def values(numpy: Any, sums: Any, observations: Any, weights: Any, readout: Readout, *, known: int) -> Any:
    """Each chain's estimate of its term, [chains, 2, outputs]. The first `known` outputs are exact."""
    found = numpy.einsum("cr,rcso->cso", weights, averages(numpy, sums, observations, readout.jacobian_norm))
    if found.shape[1] > 2:
        found = found[:, :2] - readout.correction(found[:, 2:], numpy)
    if not known:
        return found
    return numpy.where(numpy.arange(found.shape[2]) < known, laplace_moments(numpy, readout), found)


def moments(numpy: Any, chains: Any, run: Any, firsts: Any) -> Any:
    """Moments by group, [groups, FIELDS, outputs]. `run` is each chain's group; `firsts`, their starts."""
    if numpy is np:
        return np.stack([Moments.of(chains[run == number]).values for number in range(run[-1] + 1)])

    def over_runs(reduce: Any, array: Any) -> Any:
        # Told that `run` is sorted, XLA unrolls a GPU's kernel, and takes minutes to compile a large batch.
        return reduce(array, run, len(firsts))

    sizes = over_runs(jax.ops.segment_sum, numpy.ones_like(chains[:, :1, :1]))
    mean = chains[firsts] + over_runs(jax.ops.segment_sum, chains - chains[firsts][run]) / sizes
    spread = over_runs(jax.ops.segment_sum, products(chains - mean[run]))
    least, most = (over_runs(reduce, chains) for reduce in (jax.ops.segment_min, jax.ops.segment_max))
    return numpy.concatenate([mean, spread, least, most], axis=1)
