"""The outcome of a run, as users see it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from ububu_dist.base.layout import Layout, flat_names, unflatten
from ububu_dist.base.notices import Notice
from ububu_dist.errors import InputError
from ububu_dist.job.options import DEFAULT_QUANTILES, probability
from ububu_dist.ububu.multilevel.cross_check import cross_check
from ububu_dist.ububu.multilevel.diagnostics import diagnose
from ububu_dist.ububu.multilevel.display import MOMENT_COLUMNS, SHOWN_ROWS, Excerpt, how_to_ask
from ububu_dist.ububu.multilevel.distribution import Distribution, Quantile
from ububu_dist.ububu.multilevel.metropolised import chain_r_hat, check_chains
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.quantiles import check_reach, percent, without_quantiles
from ububu_dist.ububu.multilevel.records import Calibration
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction, estimates
from ububu_dist.ububu.multilevel.sparkline import sparkline
from ububu_dist.ububu.multilevel.tail_reach import check_tail_reach
from ububu_dist.ububu.multilevel.taming import check_taming
from ububu_dist.ububu.multilevel.walls import allowing_for, check_walls, wall_bias

if TYPE_CHECKING:
    import pandas

JSON_FORMAT = 1
Status = Literal["complete", "partial", "failed"]
# Any other warning doubts the estimate.
_HARMLESS = {
    "partial",
    "failed",
    "target-ess-missed",
    "low-ess",
    "rounding",
    "quantile-unknown",
    "damaged-file",
    "cpu-fallback",
}
Estimand = Literal["mean", "sd"] | float


class Seconds(NamedTuple):
    total: float
    setup: float
    sampling: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A run's estimates. Most map each quantity's name to an array, shaped as the model declares."""

    layout: Layout
    plan: Plan
    calibration: Calibration
    reduction: Reduction
    status: Status
    tasks_done: int
    seconds: Seconds
    out: str | None = None  # the run directory
    notices: tuple[Notice, ...] = ()  # from the run itself, such as a failure's cause
    link: str | None = None  # of a built-in regression
    default_size: bool = False  # whether the job left the run's size to the pilot

    @cached_property
    def estimates(self) -> Estimates:
        """Flat arrays, in the order of `names`."""
        readout = self.calibration.readout
        found = estimates(self.reduction.moments.values(), readout.centre, readout.floor)
        bias = wall_bias(self.plan.settings, self.reduction.strays)
        found = allowing_for(bias, found.without_noise(readout.constants))
        return found if readout.bounds is None else found.within(readout.bounds)

    @property
    def has_quantiles(self) -> bool:
        return self.calibration.readout.grid is not None

    @cached_property
    def distribution(self) -> Distribution:
        if self.calibration.readout.grid is None:
            raise self._no_quantiles()
        grid, walls = self.calibration.readout.grid, wall_bias(self.plan.settings, self.reduction.strays)
        return Distribution(
            grid._replace(floor=np.maximum(grid.floor, walls)), self.reduction.shares.values()
        )

    def flat_quantile(self, p: float) -> Quantile:
        """In the order of `names`."""
        p, moments = probability(p), self.estimates
        found, constant = self.distribution.quantile(p), moments.sd == 0
        mcse = np.maximum(found.mcse, np.finfo(self.plan.settings.dtype).eps * np.abs(found.value))
        own = moments.mean, moments.mcse, moments.dof
        return Quantile(*np.where(constant, own, found._replace(mcse=mcse)))

    @cached_property
    def listed(self) -> dict[float, Quantile]:
        """The quantiles of the tables."""
        return {p: self.flat_quantile(p) for p in self.plan.settings.quantiles}

    def listing(self, quantiles: Iterable[float]) -> Self:
        """The same result, with these quantiles in its tables."""
        if not self.has_quantiles:
            raise self._no_quantiles()
        settings = self.plan.settings.changed(quantiles=tuple(sorted(set(map(probability, quantiles)))))
        return replace(self, plan=replace(self.plan, settings=settings))

    def _no_quantiles(self) -> InputError:
        return InputError(without_quantiles(len(self.names)))

    @property
    def credible(self) -> tuple[float, float]:
        """The probabilities at the ends of the interval that is drawn."""
        listed = self.plan.settings.quantiles
        ends = listed if listed and listed[0] < 0.5 < listed[-1] else DEFAULT_QUANTILES
        return ends[0], ends[-1]

    @cached_property
    def names(self) -> list[str]:
        """One for each scalar, such as `beta[0]`, in the order of the tables."""
        return flat_names(self.layout)

    @cached_property
    def warnings(self) -> tuple[Notice, ...]:
        """Each has a `code`, and a `message` with the cause and a remedy."""
        settings, layout, readout = self.plan.settings, self.layout, self.calibration.readout
        run, walls = (self.reduction, self.estimates), tuple(check_walls(settings, self.reduction.strays))
        notices = (
            *self.notices,
            *self.calibration.notices,
            *walls,  # which explains a low ESS itself
            *check_taming(settings, *run),
            *(check_chains(layout, *run) if settings.metropolised else ()),
            *cross_check(settings, layout, readout, *run),
            *diagnose(settings, layout, readout, *run, self.out, self.default_size and not walls),
            *check_tail_reach(self.plan, layout, *run),
            *check_reach(layout, self.listed if self.reduction.replicates > 1 else {}),
        )
        return tuple(dict.fromkeys(notices))

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """The posterior mean."""
        return unflatten(self.layout, self.estimates.mean)

    @property
    def mcse(self) -> dict[str, np.ndarray]:
        """The Monte Carlo standard error of that mean."""
        return unflatten(self.layout, self.estimates.mcse)

    @property
    def sd(self) -> dict[str, np.ndarray]:
        """The posterior standard deviation."""
        return unflatten(self.layout, self.estimates.sd)

    @property
    def sd_mcse(self) -> dict[str, np.ndarray]:
        """The Monte Carlo standard error of that sd."""
        return unflatten(self.layout, self.estimates.sd_mcse)

    @property
    def ess(self) -> dict[str, np.ndarray]:
        """The mean's effective sample size, sd²/mcse²."""
        return unflatten(self.layout, self.estimates.ess)

    def quantile(self, p: float) -> dict[str, np.ndarray]:
        """The posterior's quantile at any probability from 0.01 to 0.99."""
        return unflatten(self.layout, self.flat_quantile(p).value)

    def quantile_mcse(self, p: float) -> dict[str, np.ndarray]:
        """Its Monte Carlo error, with that of interpolating between the grid's points."""
        return unflatten(self.layout, self.flat_quantile(p).mcse)

    @property
    def settings(self) -> dict[str, Any]:
        """Every `[estimator]` key, as the run used it."""
        return self.plan.settings.model_dump(mode="json")

    @property
    def method(self) -> Literal["ububu", "rhmc"]:
        """UBUBU, or RHMC where coupled chains could not be trusted, and Metropolised ones gave the answer."""
        return "rhmc" if self.plan.settings.metropolised else "ububu"

    @property
    def unbiased(self) -> bool:
        """Whether the method is UBUBU, with no cap and no warning that doubts the estimate."""
        return self.method == "ububu" and all(notice.code in _HARMLESS for notice in self.warnings)

    @property
    def r_hat(self) -> dict[str, np.ndarray] | None:
        """R-hat, if Metropolised chains gave the answer."""
        return (
            unflatten(self.layout, chain_r_hat(self.reduction, self.estimates))
            if self.method == "rhmc"
            else None
        )

    @property
    def divergences(self) -> int | None:
        """The trajectories that diverged, if Metropolised chains gave the answer."""
        return self.reduction.divergences if self.method == "rhmc" else None

    @property
    def gradient_evaluations(self) -> float:
        """In full-data equivalents, with the set-up's."""
        return self.calibration.gradient_evaluations + sum(self.reduction.gradient_evaluations.values())

    def interval(self, confidence: float = 0.95, of: Estimand = "mean") -> dict[str, np.ndarray]:
        """Confidence intervals for the Monte Carlo error (not credible intervals), as [lower, upper].

        `of` is "mean", "sd" or a quantile's probability.
        """
        return unflatten(self.layout, self._interval(confidence, of))

    def _interval(self, confidence: float, of: Estimand) -> np.ndarray:
        found = self.estimates
        moments = {"mean": (found.mean, found.mcse, found.dof), "sd": (found.sd, found.sd_mcse, found.sd_dof)}
        if not 0 < confidence < 1 or (isinstance(of, str) and of not in moments):
            raise ValueError('Give a confidence between 0 and 1, and of="mean", of="sd" or a probability.')
        value, error, dof = moments[of] if isinstance(of, str) else self.flat_quantile(of)
        return value + np.outer([-1, 1], error * stdtrit(dof, (1 + confidence) / 2))

    def columns(self) -> dict[str, np.ndarray]:
        """The table of quantities, under the JSON keys. The intervals are 95% ones."""
        found = self.estimates
        table = {
            key: getattr(found, key) for key in ("mean", "mcse", "sd", "sd_mcse", "ess", "sd_ess", "dof")
        }
        table["mean_mc_lower"], table["mean_mc_upper"] = self._interval(0.95, "mean")
        table["sd_mc_lower"], table["sd_mc_upper"] = self._interval(0.95, "sd")
        for p, quantile in self.listed.items():
            table[f"q{percent(p)}"], table[f"q{percent(p)}_mcse"] = quantile.value, quantile.mcse
        if self.method == "rhmc":
            table["r_hat"] = chain_r_hat(self.reduction, found)
        return table

    def to_pandas(self) -> "pandas.DataFrame":
        """One row per quantity, with ArviZ's column names where they apply."""
        import pandas

        arviz = {"mcse": "mcse_mean", "sd_mcse": "mcse_sd", "ess": "ess_mean", "sd_ess": "ess_sd"}
        table = pandas.DataFrame(self.columns(), index=pandas.Index(self.names, name="name"))
        table = table.rename(columns=arviz)
        first = ["mean", "sd", *arviz.values()]
        return table[first + [column for column in table if column not in first]]

    def terms(self) -> list[dict[str, Any]]:
        """Each term's chains in the estimate, gradients executed and share of the squared error."""
        moments = self.reduction.moments
        shares = dict(zip(moments, self.estimates.variance_share.tolist(), strict=False))
        return [
            {
                "name": name,
                "count": moments[name].size if name in moments else 0,
                "gradient_evaluations": round(gradients),
                "variance_share": json_number(shares.get(name, math.nan)),
            }
            for name, gradients in self.reduction.gradient_evaluations.items()
        ]

    def taming(self) -> list[dict[str, int]]:
        """Each level's kicks, and how many of them were tamed. Empty for a run that tames none."""
        counts = enumerate(zip(*self.reduction.kicks, strict=True))
        return [{"level": level, "kicks": kicks, "tamed": tamed} for level, (kicks, tamed) in counts]

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: an unknown value is None."""
        columns = {
            key: [json_number(value) for value in values.tolist()] for key, values in self.columns().items()
        }
        rows = zip(self.names, *columns.values(), strict=True)
        return {
            "format": JSON_FORMAT,
            "status": self.status,
            "method": self.method,
            "unbiased": self.unbiased,
            "tasks": {"done": self.tasks_done, "total": len(self.plan.tasks)},
            "replicates": {"used": self.reduction.replicates, "total": self.plan.settings.replicates},
            "quantities": [dict(zip(("name", *columns), row, strict=True)) for row in rows],
            "terms": self.terms(),
            "taming": self.taming(),
            "divergences": self.divergences,
            "gradient_evaluations": round(self.gradient_evaluations),
            "seconds": self.seconds._asdict(),
            "settings": self.settings,
            "link": self.link,
            "warnings": [notice._asdict() for notice in self.warnings],
        }

    def select_rows(self, most: int, worst: int) -> list[int]:
        """All quantities if they fit; otherwise the `worst` of least ESS, then the first of every array."""
        if len(self.names) <= most:
            return list(range(len(self.names)))
        least = np.argsort(self.estimates.least_ess, kind="stable")[:worst]
        rank = np.concatenate([np.arange(block.size) for block in self.layout])
        rank[self.estimates.sd == 0] = len(rank)
        rank[least] = len(rank) + 1
        return [*least.tolist(), *sorted(np.argsort(rank, kind="stable")[: most - worst].tolist())]

    def _excerpt(self, rows: list[int]) -> Excerpt:
        table, left = self.to_pandas(), len(self.names) - len(rows)
        head = f"{self.method.upper()} result ({self.status}): worst ESS {self.estimates.worst_ess:,.0f}"
        head += f", {self.link} link" if self.link else ""
        below = [] if self.has_quantiles else [without_quantiles(len(self.names))]
        below += how_to_ask(self.plan.settings)
        below += [f"... and {left:,} more: to_pandas() has all."] if left else []
        shown = [*table.columns[:MOMENT_COLUMNS], *(f"q{percent(p)}" for p in self.listed)]
        shown += ["r_hat"] * ("r_hat" in table)
        # Their messages went to stderr as the run ended.
        codes = ", ".join(dict.fromkeys(notice.code for notice in self.warnings))
        above = [head, f"Warned of {codes}: `warnings` has the causes and remedies."] if codes else [head]
        return Excerpt(above, table.iloc[rows][shown], below)

    def __repr__(self) -> str:
        return self._excerpt(sorted(self.select_rows(SHOWN_ROWS, worst=1))).as_text()

    def _repr_html_(self) -> str:
        rows, drawings = sorted(self.select_rows(SHOWN_ROWS, worst=1)), {}
        if self.has_quantiles and self.reduction.replicates:
            low, high = (self.flat_quantile(p).value for p in self.credible)
            title = f"marginal, {percent(self.credible[1] - self.credible[0])}% interval"
            drawings[title] = [sparkline(self.distribution.marginal(at), (low[at], high[at])) for at in rows]
        return self._excerpt(rows).as_html(drawings)


def json_number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
