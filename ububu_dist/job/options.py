"""A job's options, with their defaults and limits."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from ububu_dist.errors import InputError
from ububu_dist.job.section import Count, Length, Positive, Section
from ububu_dist.job.specs import DesignSpec, ModelSpec

MAX_JOB_FILE_BYTES = 1 << 20
MAX_DENSE_DIMENSION = 20_000
AUTO_DENSE_DIMENSION = 10_000
MAX_OUTPUTS = 5_000_001  # the coordinates of the largest built-in Gaussian, and their norm
MAX_KEPT_VALUES = 10**7  # keep_draws × outputs
MAX_CHAINS = 10**9
MAX_REPLICATES = 10**6
MAX_STEPS = 10**13
MAX_MINUTES = 10**6
DEFAULT_ESS = 1000  # for the worst mean, sd and quantile; about what Stan's default run gives
DEFAULT_QUANTILES = (0.025, 0.5, 0.975)
QUANTILE_RANGE = (0.01, 0.99)  # well within the grid on which each distribution function is estimated
AUTO_QUANTILE_OUTPUTS = 2_000  # with more outputs, quantiles would dominate a cheap model's time and storage
MAX_QUANTILE_OUTPUTS = 100_000  # at this limit, a batch of chains holds about a gigabyte
# The largest φ_N for a run with quantiles: at the first levels, their variances fall only a little faster.
QUANTILE_LEVEL_DECAY = 6.0
GRID_POINTS = 20  # per output, a third of an sd apart, so that the interpolation error is under 0.001 sd
MOST_STARTS = 256  # the most set-up draws that a run stores as starting points for its chains
DEFAULT_REPLICATES, FEWEST_REPLICATES = 16, 8
FEWEST_CHAINS = 4
RUN_SIZES = ("replicates", "target_ess", "minutes")  # each of these keys sets the size of a run
_PROBABILITY_DIGITS = 7  # as many as float32 has

Gradients = Literal["exact", "svrg", "approx"]
Precision = Literal["float32", "float64"]
# Run directories store a preconditioner as its position in this list, so add new ones only at the end.
Preconditioner = Literal["none", "diagonal", "dense", "structured", "transport", "low-rank", "sparse"]


class Method(NamedTuple):
    """What a kind of gradient implies for the multilevel estimator."""

    variance_decay: (
        float  # the variance of the level difference D_l falls by this factor per level; bounds φ_N
    )
    level_decay: float  # default φ_N
    richardson: float  # default c_R
    laplace_base: bool  # level 0 is the Laplace approximation, which chains follow (by OHO) until burn-in


METHODS: dict[str, Method] = {
    "exact": Method(16, 4.0, 1 / 4, False),
    "svrg": Method(8, 4.0, 8**-0.5, True),
    "approx": Method(4, 8**0.5, 1 / 2, True),
}
# svrg about a second-order expansion. Its gradients have so little noise that the bias is mostly the step's.
EXPANDED = Method(8, 4.0, 1 / 4, False)


class Estimator(Section):
    """The `[estimator]` keys as the user gave them. The pilot chooses those that are None or "auto"."""

    gradients: Literal["auto", Gradients] = "auto"
    chains: Annotated[int, Field(ge=1, le=MAX_CHAINS)] | None = None
    replicates: Annotated[int, Field(ge=2, le=MAX_REPLICATES)] | None = None
    target_ess: Positive | None = None
    minutes: Annotated[float, Field(gt=0, le=MAX_MINUTES)] | None = None
    samples: Count | None = None
    burn_in: Length | None = None
    burn_in_per_level: Count | None = None
    step_size: Positive | None = None
    friction: Positive | None = None
    level_fraction: Positive | None = None
    level_decay: float | None = None
    richardson: float | None = None
    minibatch: Count | None = None
    anchor_every: Count | None = None
    precondition: Literal["auto", Preconditioner] = "auto"
    control_variates: bool = True
    dtype: Literal["auto", Precision] = "auto"
    max_level: Count | None = None
    keep_draws: Length = 0
    kick_limit: Positive | None = None
    rebound: bool | None = None
    thinning: Count | None = None
    quantiles: list[float] | None = None
    fallback: bool | Literal["always"] = True
    leapfrog_steps: Count | None = None

    @property
    def method(self) -> Method:
        return METHODS["exact" if self.gradients == "auto" else self.gradients]

    def allows(self, gradients: Gradients) -> bool:
        """Whether this kind of gradient was asked for, or is left open and suits the other keys."""
        if self.gradients != "auto":
            return self.gradients == gradients
        try:
            Estimator.model_validate(self.model_dump() | {"gradients": gradients})
        except ValidationError:
            return False
        return self.fallback != "always" and self.dtype != "float32"

    @property
    def sets_size(self) -> bool:
        return any(getattr(self, key) is not None for key in ("chains", *RUN_SIZES))

    @field_validator("quantiles")
    @classmethod
    def _ascending_probabilities(cls, quantiles: list[float] | None) -> list[float] | None:
        return quantiles and sorted(set(map(probability, quantiles)))

    @model_validator(mode="after")
    def _within_the_methods_bounds(self) -> Self:
        decay = self.method.level_decay if self.level_decay is None else self.level_decay
        kind = "exact" if self.gradients == "auto" else self.gradients
        if not 2 < decay < self.method.variance_decay:
            raise ValueError(
                f"level_decay = {decay:g} must lie strictly between 2 (for finite cost) and "
                f"{self.method.variance_decay:g} (for finite variance) with {kind} gradients."
            )
        if self.richardson is not None and not 0 <= self.richardson < decay**-0.5:
            raise ValueError(
                f"richardson = {self.richardson:g} must be at least 0 and below "
                f"1/sqrt(level_decay) = {decay**-0.5:.4g}, for finite variance."
            )
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(sizes := [key for key in RUN_SIZES if getattr(self, key) is not None]) > 1:
            raise ValueError(f"{sizes[0]} and {sizes[1]} both size the run. Keep one.")
        if self.minibatch is not None and self.gradients != "svrg":
            raise ValueError('minibatch applies only to gradients = "svrg". Remove it.')
        if self.anchor_every is not None and self.gradients in ("auto", "exact"):
            raise ValueError('anchor_every applies only to gradients = "approx" or "svrg". Remove it.')
        if self.method.laplace_base and self.precondition == "none":
            raise ValueError(f'{self.gradients} gradients need a whitening. Remove precondition = "none".')
        if self.method.laplace_base and (
            self.precondition in ("transport", "low-rank", "sparse") or self.kick_limit
        ):
            key = "kick_limit" if self.kick_limit else f'precondition = "{self.precondition}"'
            raise ValueError(f'{key} applies only to gradients = "exact". Remove one of them.')
        if self.method.laplace_base and self.rebound:
            raise ValueError('rebound applies only to gradients = "exact". Remove one of them.')
        if self.samples is not None and (self.thinning or 1) > self.samples:
            raise ValueError(f"thinning cannot exceed samples = {self.samples}. Lower it.")
        if self.samples is not None and self.keep_draws > self.samples:
            raise ValueError(f"keep_draws cannot exceed samples = {self.samples}. Lower it.")
        return self

    @model_validator(mode="after")
    def _could_finish(self) -> Self:
        """Refuse a run that the given keys make too long. The plan is checked again after the pilot."""
        chains = (self.chains or 1) * (self.replicates or 2)
        steps = chains * ((self.samples or 1) + (self.burn_in or 0)) + (self.burn_in_per_level or 0)
        if chains > MAX_CHAINS or steps > MAX_STEPS:
            raise ValueError(
                f"the run would take at least {chains:,} chains and {steps:,} steps; the limits are "
                f"{MAX_CHAINS:,} and {MAX_STEPS:.0e}. Lower chains, replicates, samples or the burn-in."
            )
        return self


class LadderSettings(Section):
    """The `[estimator]` keys that fix the distribution of each level's chains.

    A ladder is a set of coupled chains at consecutive levels, and a rung is one of those chains. Lengths are
    in steps of level 0, whose step size is h_0.
    """

    gradients: Gradients
    samples: int  # K
    burn_in: int  # B_0
    burn_in_per_level: int  # B
    step_size: float  # h_0
    friction: float  # γ
    kick_limit: float | None = None  # the largest entry of a momentum update h·g; None sets no limit
    rebound: bool = False  # a chain outside the support turns back
    thinning: int | None = None  # the steps between evaluations of the outputs; None means every step
    minibatch: int | None = None  # N_b
    anchor_every: int | None = None  # τ
    expanded: bool = False  # svrg subsamples only the remainder of a second-order expansion of each row
    gradient_noise: float = 0.0  # then an upper estimate of the variance of that gradient, after whitening
    control_variates: bool
    dtype: Precision
    keep_draws: int = 0
    quantiles: tuple[float, ...] = ()  # the probabilities to report; if none, no CDF is estimated
    leapfrog_steps: int | None = None  # if set, level 0 is Metropolised HMC, and one step is a trajectory

    @property
    def metropolised(self) -> bool:
        return self.leapfrog_steps is not None

    @property
    def step_gradients(self) -> int:
        """The gradient evaluations in one step. An HMC trajectory also evaluates its starting point."""
        return 1 + (self.leapfrog_steps or 0)

    @property
    def method(self) -> Method:
        return EXPANDED if self.expanded else METHODS[self.gradients]

    def burn_in_at(self, level: int) -> int:
        """The burn-in at a level, B_l = B_0 + l·B."""
        return self.burn_in + level * self.burn_in_per_level

    def steps(self, level: int, rungs: int) -> int:
        """The total steps of the coupled chains at `rungs` consecutive levels, from `level` up."""
        return sum((self.samples + self.burn_in_at(at)) << at for at in range(level, level + rungs))

    def changed(self, **values: Any) -> Self:
        return self.model_copy(update=values)


class Settings(LadderSettings):
    """Every `[estimator]` key, resolved and frozen before the run."""

    precondition: Preconditioner
    chains: int  # N
    replicates: int  # R
    target_ess: float | None = None
    minutes: float | None = None
    level_fraction: float  # c_N
    level_decay: float  # φ_N
    richardson: float  # c_R
    max_level: int | None = None
    fallback: bool | Literal["always"] = True


class Resources(Section):
    """The `[resources]` keys. They never change the result."""

    workers: Count | None = None
    gpus_per_worker: Annotated[float, Field(ge=0, le=1)] | None = None


class Job(Section):
    """A validated job. `model` is None when the model is a Python object and not from a job file."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    model: ModelSpec | None = None
    start: dict[str, Any] = {}  # starting values by name, on the constrained scale
    setup_from: str | None = None  # a stored run, whose map the set-up starts from
    estimator: Estimator = Estimator()
    resources: Resources = Resources()

    @field_validator("start")
    @classmethod
    def _numbers_by_name(cls, start: dict[str, Any]) -> dict[str, Any]:
        return dict(_starting_values(start))

    @property
    def link(self) -> str | None:
        """The link function of a built-in regression, or None for any other model."""
        return self.model.link_in_use if isinstance(self.model, DesignSpec) else None

    def without_quantiles(self) -> Self:
        return self.model_copy(update={"estimator": self.estimator.model_copy(update={"quantiles": []})})


def _starting_values(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each starting value's name and its plain numbers. A nested table gives names such as `layer.bias`."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _starting_values(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _numbers(f"{prefix}{name}", value)


def _numbers(name: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_numbers(name, each) for each in value]
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{name} holds {value!r:.40}. Give a finite number, or an array of them.")
    return float(value)


def probability(value: Any) -> float:
    """Check a quantile's probability against QUANTILE_RANGE, after rounding so that (1 - 0.98)/2 is 0.01."""
    least, most = QUANTILE_RANGE
    if not isinstance(value, Real) or not least <= round(float(value), _PROBABILITY_DIGITS) <= most:
        raise InputError(
            f"There is no quantile at {value!r:.40}. Give a probability from {least} to {most}, such as "
            "0.025 for 2.5%. Further out, estimate the probability of passing a threshold, as an observable."
        )
    return round(float(value), _PROBABILITY_DIGITS)


def default_richardson(method: Method, level_decay: float) -> float:
    """The method's default c_R, lowered if needed to stay below 1/√φ_N."""
    return min(method.richardson, 0.99 / math.sqrt(level_decay))


def unsized(
    ladder: LadderSettings, estimator: Estimator, kind: Preconditioner, level_decay: float | None = None
) -> Settings:
    """Complete `ladder` to `Settings`, with placeholders for `chains`, `replicates` and `level_fraction`."""
    level_decay, richardson = level_decay or ladder.method.level_decay, estimator.richardson
    return Settings(
        **ladder.model_dump(),
        **estimator.model_dump(include={"target_ess", "minutes", "max_level", "fallback"}),
        precondition=kind,
        chains=FEWEST_CHAINS,
        replicates=DEFAULT_REPLICATES,
        level_fraction=1.0,
        level_decay=level_decay,
        richardson=default_richardson(ladder.method, level_decay) if richardson is None else richardson,
    )
