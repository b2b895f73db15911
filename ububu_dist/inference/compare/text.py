"""Prints a comparison as two short tables: the estimates, then the costs."""

import math

import numpy as np

from ububu_dist.inference.compare.efficiency import Figure
from ububu_dist.inference.compare.record import Comparison
from ububu_dist.report.cells import columns, count, duration, figure, short_name

_ROWS = 10


class PrintedComparison(Comparison):
    def __repr__(self) -> str:
        return render_comparison(self)


def with_error(measured: Figure) -> str:
    def short(value: float, digits: int) -> str:
        return count(float(f"{value:.{digits}g}")) if value >= 10**digits - 0.5 else f"{value:.{digits}g}"

    if not math.isfinite(measured.value):
        return "-"
    return short(measured.value, 3) + (f" ± {short(measured.error, 2)}" if measured.error > 0 else "")


def render_comparison(comparison: Comparison) -> str:
    agreement, rhmc = comparison.agreement(), comparison.rhmc.settings
    return "\n".join(
        [
            _estimates(comparison),
            "",
            f"Disagreement over all means and sds, in standard errors: largest {agreement['largest']:.1f}, "
            f"root mean square {agreement['root_mean_square']:.2f} (near 1 if both are right).",
            "",
            _costs(comparison),
            "",
            f"RHMC: {rhmc['chains']:,} chains, step {rhmc['step_size']:.3g}, "
            f"{rhmc['mean_length']:.3g} steps a trajectory, acceptance {rhmc['acceptance']:.2f}.",
            "It has no control variates; UBUBU's are "
            f"{'on' if comparison.result.plan.settings.control_variates else 'off'}.",
        ]
    )


def _estimates(comparison: Comparison) -> str:
    """A table of the first few quantities, and of the quantity on which the two methods disagree most."""
    gaps, names = comparison.disagreement, comparison.result.names
    farthest = int(np.nan_to_num(np.abs(gaps)).max(axis=0).argmax())
    shown = sorted({*range(min(len(names), _ROWS)), farthest})
    sides = (comparison.ububu.estimates, comparison.rhmc.estimates)
    table: list[tuple[str, ...]] = [
        ("quantity", "UBUBU mean", "mcse", "RHMC mean", "mcse", "z", "UBUBU sd", "RHMC sd", "z")
    ]
    for at in shown:
        means = [figure(value[at], side.mcse[at]) for side in sides for value in (side.mean, side.mcse)]
        sds = [figure(side.sd[at], side.sd_mcse[at]) for side in sides]
        scores = [f"{gap:.1f}" if math.isfinite(gap) else "-" for gap in gaps[:, at]]
        table.append((short_name(names[at]), *means, scores[0], *sds, scores[1]))
    rest = f"\n... and {len(names) - len(shown):,} more: --json lists all." if len(shown) < len(names) else ""
    return columns(table) + rest


def _costs(comparison: Comparison) -> str:
    sides = (comparison.ububu, comparison.rhmc)
    table = [("sampling alone", "UBUBU", "RHMC")]
    for title, field in (("gradients/ESS", "gradients_per_ess"), ("ESS/s", "ess_per_second")):
        for at, kind in enumerate(("worst (held out)", "worst (plain)", "median")):
            ours, theirs = (with_error(getattr(side, field)[at]) for side in sides)
            table.append((f"{title}, {kind}", ours, theirs))
    totals = [
        ("gradients", *(count(side.gradient_evaluations) for side in sides)),
        ("time", *(duration(side.seconds) for side in sides)),
        ("gradients before sampling", *(count(side.tuning_gradient_evaluations) for side in sides)),
    ]
    return columns([*table, *totals])
