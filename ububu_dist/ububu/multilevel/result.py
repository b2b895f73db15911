"""The outcome of a run, as users see it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from ububu_dist.base.layout import LEAST_MODAL_ERROR, MODE_WEIGHTS, Layout, flat_names, unflatten
from ububu_dist.base.notices import Notice
from ububu_dist.errors import InputError
from ububu_dist.job.options import DEFAULT_QUANTILES, probability
from ububu_dist.ububu.multilevel.cross_check import cross_check
from ububu_dist.ububu.multilevel.diagnostics import diagnose
from ububu_dist.ububu.multilevel.display import MOMENT_COLUMNS, SHOWN_ROWS, Excerpt, how_to_ask
from ububu_dist.ububu.multilevel.distribution import Distribution, Quantile, Shares
from ububu_dist.ububu.multilevel.metropolised import chain_r_hat, check_chains
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.quantiles import check_reach, percent, without_quantiles
from ububu_dist.ububu.multilevel.records import Calibration, Readout
from ububu_dist.ububu.multilevel.reducer import Estimates, Reduction, estimates
from ububu_dist.ububu.multilevel.sparkline import sparkline
from ububu_dist.ububu.multilevel.tail_reach import check_tail_reach
from ububu_dist.ububu.multilevel.taming import check_taming
from ububu_dist.ububu.multilevel.walls import allowing_for, check_walls, wall_bias

if TYPE_CHECKING:
    import pandas

JSON_FORMAT = 1
Status = Literal["complete", "partial", "failed"]
# Any other warning casts doubt on the estimate.
HARMLESS = {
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


class ModeWeight(NamedTuple):
    weight: float  # the posterior probability of a mode
    weight_mcse: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimates of a run, with their Monte Carlo errors.

    Most estimates are dicts from each quantity's name to an array of the shape that the model declares. A
    "flat" array has one entry for each scalar in `names`. An unknown value is NaN.
    """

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
    modes: tuple[ModeWeight, ...] = ()  # greatest first; empty unless the posterior has several

    def of_outputs(self, layout: Layout, outputs: np.ndarray) -> Self:
        """Returns a copy with only the outputs at these positions, which `layout` names.

        If the run's last outputs are the weights of its modes, they go to `modes`.
        """
        readout, moments, shares = self.calibration.readout, self.reduction.moments, self.reduction.shares
        arrays = readout.bare._replace(grid=readout.grid, witness=readout.witness, bounds=readout.bounds)
        readout = Readout.from_arrays({name: own[..., outputs] for name, own in arrays.to_arrays().items()})
        reduction = self.reduction._replace(
            moments={term: Moments(size, own[..., outputs]) for term, (size, own) in moments.items()},
            shares={term: Shares(size, own[..., outputs]) for term, (size, own) in shares.items()},
        )
        weights, errors = (each.get(MODE_WEIGHTS, np.zeros(0)) for each in (self.mean, self.mcse))
        errors = np.maximum(errors, LEAST_MODAL_ERROR * np.sqrt(np.abs(weights * (1 - weights))))
        modes = tuple(sorted(map(ModeWeight, weights.tolist(), errors.tolist()), reverse=True))
        calibration = self.calibration._replace(readout=readout)
        return replace(self, layout=layout, calibration=calibration, reduction=reduction, modes=modes)

    @cached_property
    def estimates(self) -> Estimates:
        """The means and sds, with their errors and effective sample sizes, as flat arrays."""
        readout = self.calibration.readout
        found = estimates(self.reduction.moments.values(), readout.centre, readout.floor)
        bias = wall_bias(self.plan.settings, self.reduction.strays)
        found = allowing_for(bias, found.without_noise(readout.constants))
        return found if readout.bounds is None else found.within(readout.bounds)

    @property
    def has_quantiles(self) -> bool:
        """Whether the run estimated distribution functions, which every quantile needs."""
        return self.calibration.readout.grid is not None

    @cached_property
    def distribution(self) -> Distribution:
        """Each scalar's distribution function on its grid. Raises InputError unless `has_quantiles`."""
        if self.calibration.readout.grid is None:
            raise self._no_quantiles()
        grid, walls = self.calibration.readout.grid, wall_bias(self.plan.settings, self.reduction.strays)
        return Distribution(
            grid._replace(floor=np.maximum(grid.floor, walls)), self.reduction.shares.values()
        )

    def flat_quantile(self, p: float) -> Quantile:
        """The value, mcse and degrees of freedom of quantile `p`, as flat arrays. Raises as `quantile`."""
        p, moments = probability(p), self.estimates
        found, constant = self.distribution.quantile(p), moments.sd == 0
        mcse = np.maximum(found.mcse, np.finfo(self.plan.settings.dtype).eps * np.abs(found.value))
        own = moments.mean, moments.mcse, moments.dof
        return Quantile(*np.where(constant, own, found._replace(mcse=mcse)))

    @cached_property
    def listed(self) -> dict[float, Quantile]:
        """The `flat_quantile` of each probability that the tables show. Empty without quantiles."""
        return {p: self.flat_quantile(p) for p in self.plan.settings.quantiles}

    def listing(self, quantiles: Iterable[float]) -> Self:
        """Returns a copy whose tables show these probabilities. Raises InputError as `quantile` does."""
        if not self.has_quantiles:
            raise self._no_quantiles()
        settings = self.plan.settings.changed(quantiles=tuple(sorted(set(map(probability, quantiles)))))
        return replace(self, plan=replace(self.plan, settings=settings))

    def _no_quantiles(self) -> InputError:
        return InputError(without_quantiles(len(self.names)))

    @property
    def credible(self) -> tuple[float, float]:
        """The lower and upper probabilities of the credible interval that plots show."""
        listed = self.plan.settings.quantiles
        ends = listed if listed and listed[0] < 0.5 < listed[-1] else DEFAULT_QUANTILES
        return ends[0], ends[-1]

    @cached_property
    def names(self) -> list[str]:
        """The name of each scalar, such as `beta[0]`, in the order of the tables."""
        return flat_names(self.layout)

    @cached_property
    def warnings(self) -> tuple[Notice, ...]:
        """The run's warnings. Each has a `code`, and a `message` with the cause and a remedy."""
        settings, layout, readout = self.plan.settings, self.layout, self.calibration.readout
        run, walls = (self.reduction, self.estimates), tuple(check_walls(settings, self.reduction.strays))
        notices = (
            *self.notices,
            *self.calibration.notices,
            *walls,  # this warning explains a low ESS, so `diagnose` need not
            *check_taming(settings, *run),
            *(check_chains(layout, *run) if settings.metropolised else ()),
            *cross_check(settings, layout, readout, *run),
            *diagnose(settings, layout, readout, *run, self.out, self.default_size and not walls),
            *check_tail_reach(self.plan, layout, *run),
            *check_reach(layout, self.listed if self.reduction.replicates > 1 else {}, readout.grid),
        )
        return tuple(dict.fromkeys(notices))

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """The posterior mean of each quantity, by name."""
        return unflatten(self.layout, self.estimates.mean)

    @property
    def mcse(self) -> dict[str, np.ndarray]:
        """The Monte Carlo standard error of `mean`, by name."""
        return unflatten(self.layout, self.estimates.mcse)

    @property
    def sd(self) -> dict[str, np.ndarray]:
        """The posterior standard deviation of each quantity, by name."""
        return unflatten(self.layout, self.estimates.sd)

    @property
    def sd_mcse(self) -> dict[str, np.ndarray]:
        """The Monte Carlo standard error of `sd`, by name."""
        return unflatten(self.layout, self.estimates.sd_mcse)

    @property
    def ess(self) -> dict[str, np.ndarray]:
        """The effective sample size of `mean`, sd²/mcse², by name."""
        return unflatten(self.layout, self.estimates.ess)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences about the modes: where they lie, and which are only relabelled copies."""
        return self.calibration.notes

    def quantile(self, p: float) -> dict[str, np.ndarray]:
        """The posterior quantile of each quantity, by name. NaN if it lies beyond the pilot's grid.

        Args:
            p: A probability from 0.01 to 0.99.

        Raises:
            InputError: If `p` is outside that range, or the run has no quantiles.
        """
        return unflatten(self.layout, self.flat_quantile(p).value)

    def quantile_mcse(self, p: float) -> dict[str, np.ndarray]:
        """The standard error of `quantile(p)`, by name, with interpolation error. Raises as `quantile`."""
        return unflatten(self.layout, self.flat_quantile(p).mcse)

    @property
    def settings(self) -> dict[str, Any]:
        """The value that the run used for every `[estimator]` key."""
        return self.plan.settings.model_dump(mode="json")

    @property
    def method(self) -> Literal["ububu", "rhmc"]:
        """Returns "ububu", or "rhmc" if coupled chains were unreliable and HMC gave the answer."""
        return "rhmc" if self.plan.settings.metropolised else "ububu"

    @property
    def unbiased(self) -> bool:
        """Whether the method is UBUBU, with no `max_level` and no warning that casts doubt on it."""
        return self.method == "ububu" and all(notice.code in HARMLESS for notice in self.warnings)

    @property
    def r_hat(self) -> dict[str, np.ndarray] | None:
        """R-hat of each quantity, by name. None unless `method` is "rhmc"."""
        if self.method != "rhmc":
            return None
        return unflatten(self.layout, chain_r_hat(self.reduction, self.estimates))

    @property
    def divergences(self) -> int | None:
        """The number of divergent trajectories, burn-in included. None unless `method` is "rhmc"."""
        return self.reduction.divergences if self.method == "rhmc" else None

    @property
    def gradient_evaluations(self) -> float:
        """The number of gradients, including the set-up's. A minibatch counts as a fraction of one."""
        return self.calibration.gradient_evaluations + sum(self.reduction.gradient_evaluations.values())

    def interval(self, confidence: float = 0.95, of: Estimand = "mean") -> dict[str, np.ndarray]:
        """Confidence intervals for the Monte Carlo error. They are not credible intervals.

        Args:
            confidence: The coverage, strictly between 0 and 1.
            of: "mean", "sd", or the probability of a quantile.

        Returns:
            For each name, the lower and upper limits, `[2, *shape]`.

        Raises:
            ValueError: If `confidence` is out of range, or `of` is another string.
            InputError: For a probability, as `quantile` does.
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
        """Returns each column of the table as a flat array, under its JSON key. Intervals are 95%."""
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
        """Returns a row for each scalar, with ArviZ's column names where they apply."""
        import pandas

        arviz = {"mcse": "mcse_mean", "sd_mcse": "mcse_sd", "ess": "ess_mean", "sd_ess": "ess_sd"}
        table = pandas.DataFrame(self.columns(), index=pandas.Index(self.names, name="name"))
        table = table.rename(columns=arviz)
        first = ["mean", "sd", *arviz.values()]
        return table[first + [column for column in table if column not in first]]

    def terms(self) -> list[dict[str, Any]]:
        """Returns a dict for each term: its name, chains used, gradients, and share of the squared error."""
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
        """Returns a dict for each level: its kicks, and how many were tamed. Empty if taming is off."""
        counts = enumerate(zip(*self.reduction.kicks, strict=True))
        return [{"level": level, "kicks": kicks, "tamed": tamed} for level, (kicks, tamed) in counts]

    def to_dict(self) -> dict[str, Any]:
        """Returns the whole result as strict JSON data, in which an unknown value is None."""
        columns = {
            key: [json_number(value) for value in values.tolist()] for key, values in self.columns().items()
        }
        rows = zip(self.names, *columns.values(), strict=True)
        modes = [dict(zip(mode._fields, map(json_number, mode), strict=True)) for mode in self.modes]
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
            **({"modes": modes} if modes else {}),
            **({"notes": list(self.notes)} if self.notes else {}),
        }

    def select_rows(self, most: int, worst: int) -> list[int]:
        """Returns up to `most` indices into `names`: the `worst` by ESS, then each array's first entries."""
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
        below += [*self.notes, *how_to_ask(self.plan.settings)]
        below += [f"... and {left:,} more: to_pandas() has all."] if left else []
        shown = [*table.columns[:MOMENT_COLUMNS], *(f"q{percent(p)}" for p in self.listed)]
        shown += ["r_hat"] * ("r_hat" in table)
        # Only the codes are shown, because the messages went to stderr when the run ended.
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
