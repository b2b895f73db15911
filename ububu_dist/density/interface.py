"""`LogDensity`: a posterior that can be evaluated at NumPy points. This is all that the set-up needs.

Importing this file does not import JAX. Throughout the package, U is the potential: minus the log density on
the unconstrained scale.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from ububu_dist.base.layout import Layout
from ububu_dist.base.notices import Notice
from ububu_dist.density.journal import Usage
from ububu_dist.density.model import Model
from ububu_dist.density.user_code import CallbackLog
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import NumericalError

ROWS = 8  # points that are evaluated in one call. With a fixed number, JAX compiles only one program.
CALL_SECONDS = 1e-4  # to call a JAX program
ALONE = 8.0  # the factor on a counted cost, which is for batches in float32, for one point in float64
BATCH_GAIN = 4.0  # a point in a batch costs this many times less than one alone: 3 to 40 for small solvers
_ROW_SECONDS, _COORDINATE_SECONDS = 1e-5, 4e-8  # NumPy's work in an HMC step: per chain, and per coordinate
_FACTORISING_SECONDS = 3e-11  # per cubed dimension
_TIMINGS, _TIMING_SECONDS = (5, 200), 0.05  # the fewest and most timings, and the time allowed for them
_COUNT_MARGIN = 4.0  # a timing must exceed a count by this factor, since a busy machine is slow too
# A finite difference of the gradient: its first step, relative to x; the step aimed at, in conditional sds;
# the attempts at that; and the greatest factor by which one attempt changes the step.
_FIRST_STEP, _STEP_SDS, _ATTEMPTS, _MOST_RESCALING = 1e-3, 0.05, 4, 100.0


class LogDensity(ABC):
    """A model, flattened to one vector x of unconstrained parameters. It computes in float64.

    Attributes:
        model: The user's description.
        workflow: What the front end knows about the data.
        parameters: The names and shapes of the arrays in x.
        layout: The names and shapes of the outputs, which are the quantities to estimate.
        origin: The model's `init`, flattened.
        start: A point where the density and its gradient are finite.
        reports_parameters: Whether the outputs begin with x itself. The other outputs are called derived.
        events: For each derived output, whether it is a boolean.
        opaque: Whether the model has a callback, native code or a `while` loop, whose cost must be timed.
        solves: Whether the model may run a solver, which can stall far from the posterior.
        native: Whether the model calls compiled code outside JAX, as a Stan program does.
        arrays, scalars: The arrays in the model's data, and its other leaves.
        given_arrays: How many of `arrays`, from the first, the model gave. Any others were computed.
        as_given: Whether this is the model's own density, and not a surrogate, or a view through a map.
        in_blocks: Whether the density is a sum over rows of data that is computed a block at a time.
        fitted: For a surrogate or a warped density, the arrays from which it can be built again.
        minibatch: For a surrogate, the number of rows in its estimates of the exact gradient.
        row_share: The share of the data's rows that one gradient reads.
        error: For a surrogate, the sd of `errors` over the posterior, in nats. No mean differs from the exact
            one by more than about this many posterior sds.
        gradient_noise: For a surrogate, an upper estimate of the variance of a minibatch's whitened gradient.
    """

    model: Model
    workflow: Workflow
    parameters: Layout
    layout: Layout
    origin: np.ndarray
    start: np.ndarray
    reports_parameters: bool
    events: np.ndarray
    opaque: bool
    solves: bool
    native: bool
    arrays: tuple[Any, ...] = ()
    scalars: tuple[Any, ...] = ()
    given_arrays = 0
    as_given = True
    in_blocks = False
    fitted: Mapping[str, np.ndarray] = {}
    minibatch: int | None = None
    row_share: float = 1
    error = gradient_noise = 0.0
    callbacks: CallbackLog
    usage: Usage

    @property
    def dimension(self) -> int:
        return len(self.origin)

    @property
    def is_surrogate(self) -> bool:
        return self.in_blocks and bool(self.fitted)

    @property
    def derived_outputs(self) -> int:
        return len(self.events)

    @property
    def reported_parameters(self) -> int:
        """How many of the outputs, from the first, are the parameters themselves."""
        return self.dimension if self.reports_parameters else 0

    @property
    def output_count(self) -> int:
        return self.reported_parameters + self.derived_outputs

    @abstractmethod
    def evaluate_rows(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The potential and its gradient at many points. Outside the support they are not finite.

        Args:
            x: [points, dimension].

        Returns:
            U, [points], and its gradient, [points, dimension].

        Raises:
            ModelCodeError: The user's own code raised an exception.
        """

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """As `evaluate_rows`, at one point."""
        (value,), (gradient,) = self.evaluate_rows(x[None])
        return float(value), gradient

    def evaluate_many(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `evaluate_rows`, but one point at a time if that saves compiling a program."""
        return self.evaluate_rows(x)

    @abstractmethod
    def outputs(self, x: np.ndarray) -> np.ndarray:
        """Takes [points, dimension], and returns every output at each point, [points, outputs]."""

    def prior_rows(self, x: np.ndarray) -> np.ndarray:
        """The location and the scale of each coordinate's prior, given the other coordinates.

        Args:
            x: [points, dimension].

        Returns:
            [2, points, dimension]: the locations, then the scales. NaN where the model does not state them.
        """
        return np.full((2, *x.shape), np.nan)

    def prior_draws(self, given: Mapping[str, Any], count: int) -> np.ndarray:
        """Returns [count, dimension] from the model's `start_from`, which holds the `given` values fixed."""
        return np.zeros((0, self.dimension))

    @abstractmethod
    def params(self, x: Any) -> Any:
        """Takes [..., dimension], and returns the same values as a pytree like the model's `init`."""

    def curvature(self, x: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The Hessian of U at the point x, times each row of `directions`. Returns one row for each."""
        return np.array([self._difference(x, direction) for direction in directions])

    def gradient_doubts(self, x: np.ndarray, scale: np.ndarray) -> list[Notice]:
        """Compare the gradient with finite differences, unless it is computed by a library that we trust.

        Args:
            x: The points to compare at, [points, dimension].
            scale: A typical distance in each coordinate.

        Returns:
            A warning if the two disagree, or if a hand-written gradient cannot be confirmed.

        Raises:
            InputError: A hand-written gradient is wrong.
        """
        return []

    def exact(self) -> "LogDensity":
        """Returns the model's own density. That is this one, unless it is a surrogate or is warped."""
        return self

    def probability_outputs(self) -> np.ndarray:
        """Returns a mask of the outputs that the model declares to be probabilities."""
        declared = [block.name in self.model.probabilities for block in self.layout]
        return np.repeat(np.array(declared, bool), [block.size for block in self.layout])

    def outputs_with_quantiles(self) -> int:
        """Returns the number of leading outputs that get quantiles. Probabilities at the end get none.

        There may be one for each row and value, and their quantiles would then take most of a run's time.
        """
        return int(np.flatnonzero(~self.probability_outputs()).max(initial=0)) + 1

    def averaged(self) -> Self:
        """Returns the view whose outputs a run averages. That is this one, unless it has several modes.

        Its outputs have the same posterior means and sds as this one's, and may have other quantiles.
        """
        return self

    def in_model(self, x: np.ndarray) -> np.ndarray:
        """Takes [points, dimension]. Returns the same points as rows of the parameters of `exact()`."""
        return x

    def errors(self, x: np.ndarray) -> np.ndarray:
        """Takes [points, dimension]. Returns the potential of `exact()` less this one's, at each point."""
        return np.zeros(len(x))

    def in_float64(self) -> "LogDensity":
        """Returns the same density, with any constants that JAX would compute in float32 made exact."""
        return self

    def named_data(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yields a description and the values of each array in `Model.data`, for error messages."""
        yield from ()

    def release(self) -> None:  # noqa: B027
        """Free any second copy of the data. It is made again when it is next needed."""

    # Costs, in seconds of one core. They are counted from the model's operations wherever that is possible,
    # so that one seed gives the same set-up on every machine.

    @abstractmethod
    def counted_seconds(self, of_outputs: bool = False) -> float:
        """The counted cost of one gradient, or of the derived outputs, for a point in a float32 batch."""

    @abstractmethod
    def _time_once(self, x: np.ndarray, of_outputs: bool) -> float:
        """Measure what `counted_seconds` counts."""

    def uncounted_seconds(self, of_outputs: bool = False) -> float:
        """The measured cost, if callbacks, solvers or native code make it far more than the count; else 0.

        It is rounded to a power of 4, so that two runs seldom differ. The first call does the timing.
        """
        if not self.opaque or (of_outputs and not self.derived_outputs):
            return 0.0
        if of_outputs not in self.usage.timed:
            x = self.start if self.usage.timed_at is None else self.usage.timed_at
            least = self.usage.journal.result(("timing", x, of_outputs), partial(self._timed, x, of_outputs))
            matters = least > _COUNT_MARGIN * self.counted_seconds(of_outputs)
            self.usage.timed[of_outputs] = 4.0 ** round(math.log(least, 4)) if matters else 0.0
        return self.usage.timed[of_outputs]

    def _timed(self, x: np.ndarray, of_outputs: bool) -> float:
        timings, deadline = list[float](), time.perf_counter() + _TIMING_SECONDS
        while len(timings) < _TIMINGS[time.perf_counter() < deadline]:
            timings.append(self._time_once(x, of_outputs))
        return min(timings)

    def time_at(self, x: np.ndarray) -> None:
        """Take any later timing at x. A solver's cost in the posterior may be far from that at the start."""
        self.usage.timed, self.usage.timed_at = {}, x

    def gradient_seconds(self) -> float:
        """The cost of one gradient, counted or timed, for a point in a float32 batch."""
        return self.counted_seconds() + self.uncounted_seconds()

    def row_seconds(self) -> float:
        """The cost of one row of `evaluate_rows`, with the rest of an HMC step."""
        return 2 * self.gradient_seconds() + _ROW_SECONDS + _COORDINATE_SECONDS * self.dimension

    def counted_call_seconds(self) -> float:
        """The part of `call_seconds` that is known before a start has been found."""
        return CALL_SECONDS + ALONE * self.counted_seconds()

    def call_seconds(self) -> float:
        """The cost of one call of `evaluate`."""
        return self.counted_call_seconds() + BATCH_GAIN * self.uncounted_seconds()

    def hessian_seconds(self) -> float:
        """The cost of computing and factorising the whole Hessian."""
        product = 4 * self.call_seconds() if self.opaque else ALONE * self.gradient_seconds()
        return CALL_SECONDS + self.dimension * product + _FACTORISING_SECONDS * self.dimension**3

    def _counted(self, x: np.ndarray, evaluate: Callable[[np.ndarray], Any]) -> Any:
        """Count the gradients at one point or at rows. Call `evaluate`, unless the journal has them."""
        journal, rows = self.usage.journal, np.atleast_2d(x)
        self.usage.gradients += self.row_share * len(rows)
        if self.usage.gradients > self.usage.limit:
            raise NumericalError("The search took more gradients than it was allowed.")
        if not self.as_given:
            return evaluate(x)
        journal.near = rows[0]
        return journal.result(x, partial(evaluate, x))

    def _difference(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """A central difference of the gradient, over a span that a solver's noise does not swamp."""
        step = _FIRST_STEP * (1 + np.abs(x) @ np.abs(direction) / np.abs(direction).sum())
        step /= np.abs(direction).max()
        product = np.full(len(x), np.nan)
        for _ in range(_ATTEMPTS):
            change = self.evaluate(x + step * direction)[1] - self.evaluate(x - step * direction)[1]
            if not np.isfinite(change).all():
                step /= _MOST_RESCALING
                continue
            product = change / (2 * step)
            sds = step * np.sqrt(abs(product @ direction))
            if sds == 0 or _STEP_SDS / 4 < sds < 4 * _STEP_SDS:
                break
            step *= min(_STEP_SDS / sds, _MOST_RESCALING)
        return product


def in_rows(function: Callable[[np.ndarray], Any], points: np.ndarray, width: int = ROWS) -> list[np.ndarray]:
    """Call `function` with exactly `width` rows at a time, and join each of the arrays that it returns."""
    count = len(points)
    if count == width:
        return [np.asarray(part) for part in function(points)]
    pieces = [
        function(points[np.minimum(np.arange(at, at + width), count - 1)]) for at in range(0, count, width)
    ]
    return [np.concatenate(parts)[:count] for parts in zip(*pieces, strict=True)]
