"""The records that the pilot and the workers give to the driver, which stores them. All are plain data."""

from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice

_FITTED = ("curves", "bowls", "polynomials", "skews", "secants")


class Grid(NamedTuple):
    """Where each output's distribution function is estimated. Outputs are along the last axis."""

    points: np.ndarray  # [GRID_POINTS, outputs], ascending. NaN for an output that gets no quantiles.
    atoms: np.ndarray  # for each interval, a value in it that has positive probability; or NaN
    lump: np.ndarray  # for each point, the nearest value's probability, if there are too many atoms to list
    whole: np.ndarray  # 1 for an output that takes only whole numbers
    broken: np.ndarray  # 1 for any other output that has an atom or a gap
    floor: np.ndarray  # the least error that may be reported, in probits: for a normal output, in sds

    @classmethod
    def smooth(cls, points: np.ndarray) -> "Grid":
        flags = np.zeros((3, points.shape[1]))
        return cls(points, np.full_like(points[1:], np.nan), np.zeros_like(points), *flags)

    @property
    def discrete(self) -> np.ndarray:
        return self.whole + self.broken > 0


class Readout(NamedTuple):
    """How to turn a chain's sums into estimates. Outputs are along the last axis of each array.

    Run directories store the fields under these names, so the names must not change.
    """

    centre: np.ndarray  # f at the centre; or its mean, for an output with quadratic control variates
    jacobian_norm: np.ndarray  # ‖J‖²
    mean_coefficient: np.ndarray  # b: the multiple of J g that is subtracted from y
    square_coefficient: np.ndarray  # c: the multiple of (J z)(J g) - ‖J‖² that is subtracted from y²
    rounding: np.ndarray  # the error due to the dtype
    shift_coefficient: np.ndarray  # e: the multiple of J g that is subtracted from y²
    curves: dict[str, np.ndarray] | None = None  # the fields of `NonlinearControls`
    constant: np.ndarray | None = None  # 1 for an output that no parameter changes
    # A bound on bias that the chains cannot detect: from a small jump, a solver, a minor mode or a funnel.
    bias_bound: np.ndarray | None = None
    grid: Grid | None = None
    bowls: dict[str, np.ndarray] | None = None  # the fields of `QuadraticControls`
    polynomials: dict[str, np.ndarray] | None = None  # the fields of `PolynomialControls`
    skews: dict[str, np.ndarray] | None = None  # the fields of `CubicControls`
    secants: dict[str, np.ndarray] | None = None  # the fields of `NonlinearControls.straight`
    witness: np.ndarray | None = None  # the fields of `WarmupEstimates`, [4, outputs]
    bounds: np.ndarray | None = None  # [2, outputs]: limits of outputs that lie close to a limit; else NaN

    @classmethod
    def plain(cls, centre: np.ndarray, jacobian_norm: np.ndarray | None = None) -> "Readout":
        """With no control variate subtracted, and no rounding floor."""
        zeros = np.zeros(len(centre))
        return cls(centre, zeros if jacobian_norm is None else jacobian_norm, zeros, zeros, zeros, zeros)

    def to_arrays(self) -> dict[str, np.ndarray]:
        plain = {key: value for key, value in self._asdict().items() if isinstance(value, np.ndarray)}
        groups = {name: getattr(self, name) or {} for name in _FITTED}
        groups["grid"] = self.grid._asdict() if self.grid else {}
        return plain | {
            f"{name}_{key}": value for name, group in groups.items() for key, value in group.items()
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Readout":
        def group(name: str) -> dict[str, np.ndarray]:
            return {
                key[len(name) + 1 :]: value for key, value in arrays.items() if key.startswith(f"{name}_")
            }

        groups: dict[str, Any] = {name: group(name) or None for name in _FITTED}
        groups["grid"] = Grid(**grid) if (grid := group("grid")) else None
        if (bound := arrays.get("mismatch")) is not None:  # format 2 also included it in `rounding`
            groups |= {"bias_bound": bound, "rounding": arrays["rounding"] - bound}
        return cls._make(map((arrays | groups).get, cls._fields))

    @property
    def floor(self) -> np.ndarray:
        """The least error that may be reported."""
        return self.rounding if self.bias_bound is None else self.rounding + self.bias_bound

    @property
    def bare(self) -> "Readout":
        """A copy without the grid, the warm-up's estimates, the bounds and the fitted control variates."""
        dropped: dict[str, Any] = dict.fromkeys(("grid", "witness", "bounds", *_FITTED))
        return self._replace(**dropped)

    @property
    def constants(self) -> np.ndarray:
        return np.zeros(len(self.centre), bool) if self.constant is None else self.constant > 0

    @property
    def near_bound(self) -> np.ndarray:
        return np.zeros(len(self.centre), bool) if self.bounds is None else np.isfinite(self.bounds[0])

    def correction(self, controls: Any, numpy: Any = np) -> Any:
        """What to subtract from y and y², given J g and (J z)(J g) - ‖J‖² as [..., 2, outputs]."""
        own = numpy.stack([self.mean_coefficient, self.square_coefficient])
        shift = numpy.stack([numpy.zeros_like(self.centre), self.shift_coefficient])
        return own * controls + shift * controls[..., :1, :]


class Calibration(NamedTuple):
    """What the pilot found, besides the settings and the geometry."""

    readout: Readout
    notices: tuple[Notice, ...]
    gradient_evaluations: float  # in the set-up and the pilot
    notes: tuple[str, ...] = ()  # about the posterior's modes


class WeightedDraws(NamedTuple):
    """Thinned draws, one per row. Over one replicate, Σ weight·g(values) estimates E g without bias."""

    replicate: np.ndarray
    chain: np.ndarray  # the index within its replicate and term
    level: np.ndarray
    weight: np.ndarray
    values: np.ndarray  # [rows, outputs]


class TaskResult(NamedTuple):
    """A finished task, with one row of moments for each replicate that it touches."""

    task: int
    replicates: np.ndarray  # [rows]
    sizes: np.ndarray  # [rows]
    moments: np.ndarray  # [rows, moments.FIELDS, outputs]
    gradient_evaluations: float
    draws: WeightedDraws | None = None
    tamed: tuple[int, ...] = ()  # the tamed kicks of each rung, over all chains. Format 1 has none.
    outside: tuple[int, ...] = ()  # the steps outside the support, likewise
    # [2, points, outputs]: sums over all chains of their shares of time above each grid point, and of the
    # squared shares. A row for each replicate would make this many times larger than the other fields.
    shares: np.ndarray | None = None
    diverged: tuple[int, ...] = ()  # the divergent HMC trajectories, likewise

    @property
    def nbytes(self) -> int:
        arrays = self.moments, self.shares, self.draws and self.draws.values
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


class Checkpoint(NamedTuple):
    """The state of an unfinished task. Resuming from it gives the same result as an uninterrupted task."""

    task: int
    progress: float  # from 0 to 1
    arrays: dict[str, np.ndarray]
