"""What the pilot and the workers hand to the driver, and the driver to the store. Plain data throughout."""

from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice

_FITTED = ("curves", "bowls", "polynomials", "skews", "secants")


class Grid(NamedTuple):
    """Where each output's distribution function is estimated. Outputs are along the last axis."""

    points: np.ndarray  # [GRID_POINTS, outputs], ascending
    atoms: np.ndarray  # between each two points, the one value that an output takes there; or NaN
    lump: np.ndarray  # at each point, the nearest value's probability, where there are too many for that
    whole: np.ndarray  # 1 for an output that takes only whole numbers
    broken: np.ndarray  # 1 for any other that has an atom or a gap
    floor: np.ndarray  # the least error that may be reported, in probits: for a normal output, in sds

    @classmethod
    def smooth(cls, points: np.ndarray) -> "Grid":
        flags = np.zeros((3, points.shape[1]))
        return cls(points, np.full_like(points[1:], np.nan), np.zeros_like(points), *flags)

    @property
    def discrete(self) -> np.ndarray:
        return self.whole + self.broken > 0


class Readout(NamedTuple):
    """How to turn a chain's sums into estimates. Each array has the outputs along its last axis."""

    centre: np.ndarray  # f at the centre of the whitening; or a bowl's mean
    jacobian_norm: np.ndarray  # ‖J‖²
    mean_coefficient: np.ndarray  # b
    square_coefficient: np.ndarray  # c
    rounding: np.ndarray  # the dtype's error
    shift_coefficient: np.ndarray  # e: the multiple of J g that is taken from y² as well
    curves: dict[str, np.ndarray] | None = None  # the fields of a transport's `Curves`
    constant: np.ndarray | None = None  # 1 for an output that no parameter changes
    # What the chains cannot see: a slight jump, a solver's noise, a faint mode or the end of a neck.
    bias_bound: np.ndarray | None = None
    grid: Grid | None = None
    bowls: dict[str, np.ndarray] | None = None  # likewise of `Bowls`,
    polynomials: dict[str, np.ndarray] | None = None  # of `Polynomials`,
    skews: dict[str, np.ndarray] | None = None  # of `Skews`,
    secants: dict[str, np.ndarray] | None = None  # and of straight `Curves` in w
    witness: np.ndarray | None = None  # the fields of a `Witness`
    bounds: np.ndarray | None = None  # [2, outputs], of those that nearly always lie close to one; else NaN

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
        if (bound := arrays.get("mismatch")) is not None:  # format 2 has it in the rounding as well
            groups |= {"bias_bound": bound, "rounding": arrays["rounding"] - bound}
        return cls._make(map((arrays | groups).get, cls._fields))

    @property
    def floor(self) -> np.ndarray:
        """The least error that may be reported."""
        return self.rounding if self.bias_bound is None else self.rounding + self.bias_bound

    @property
    def bare(self) -> "Readout":
        """Only what turns a chain's sums into its values."""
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
    gradient_evaluations: float  # the mode search and the pilot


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
    tamed: tuple[int, ...] = ()  # kicks of each rung, over all chains; format 1 has none
    outside: tuple[int, ...] = ()  # likewise, those that found the chain outside the support
    # [2, points, outputs]: over all its chains, the sums of their shares of time above the grid, and of
    # their squares. It has no rows for replicates, which would make it many times the size of the rest.
    shares: np.ndarray | None = None
    diverged: tuple[int, ...] = ()  # trajectories of Metropolised chains

    @property
    def nbytes(self) -> int:
        arrays = self.moments, self.shares, self.draws and self.draws.values
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


class Checkpoint(NamedTuple):
    """An unfinished task. Going on from it gives the uninterrupted result exactly."""

    task: int
    progress: float  # from 0 to 1
    arrays: dict[str, np.ndarray]
