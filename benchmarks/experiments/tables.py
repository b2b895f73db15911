"""The tables and the plot, from whichever rows are finished."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.experiments.rows import Row
from benchmarks.markdown import print_table
from ububu_dist.inference.compare.efficiency import Figure
from ububu_dist.inference.compare.text import with_error
from ububu_dist.report.cells import count, duration

Finished = list[tuple[Row, dict[str, Any]]]


def print_tables(finished: Finished) -> None:
    print(
        "Gradients/ESS over means, without set-up and pilot. ± is a bootstrap standard error. Worst is\n"
        "picked on one half of the replicates or chains and measured on the other; max is the plain maximum."
    )
    header = ["Row", "Outputs", "N × R", "Worst", "Max", "Median", "Worst at the paper's N", "Paper"]
    print_table("MNIST and soccer", header, _experiments(_of(finished, "mnist", "soccer")))
    header = ["κ", "d", "N × R", "Means, worst", "Means, max", "At N = 256", "Paper", "RHMC means, worst"]
    header += [
        "Norm",
        "Norm at N = 256",
        "RHMC norm",
        "Norm's error in mcse: ours, RHMC",
        "RHMC chains, acceptance",
    ]
    print_table("Gaussian", header, (_gaussian(*each) for each in _of(finished, "gaussian")))
    header = ["Gradients", "Rows", "Rows touched/ESS, worst", "Median", "Rows touched in set-up"]
    print_table("Logistic regression", header, (_logistic(*each) for each in _of(finished, "logistic")))
    header = ["Row", "Gradients", "Set-up gradients", "Sampling", "Set-up", "Peak PSS", "Warnings"]
    print_table("Cost", header, (_cost(*each) for each in finished))


def plot_dimension(finished: Finished, file: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    if not (rows := _of(finished, "gaussian")):
        return
    canvas = Canvas(figsize=(9, 3.6), layout="constrained")
    panels = {"parameters": "Worst mean", "norm": "Norm"}
    for axes, (group, title) in zip(canvas.subplots(1, 2, sharey=True), panels.items(), strict=True):
        for method, colour in (("UBUBU", "C0"), ("RHMC", "C1")):
            for condition, style in ((4, "o-"), (100, "s--")):
                points = [
                    (row.keys["model.dimension"], *source["measured"][group][0 if group != "norm" else 1])
                    for row, found in rows
                    if row.job == f"gaussian-{condition}"
                    and (source := found if method == "UBUBU" else found.get("rhmc"))
                ]
                if points:
                    x, y, error = np.transpose(points)
                    axes.errorbar(x, y, error, fmt=style, color=colour, label=f"{method}, κ = {condition}")
        axes.set(title=title, xlabel="dimension", xscale="log", yscale="log")
        axes.grid(alpha=0.3)
    canvas.axes[0].set_ylabel("gradients / ESS")
    canvas.legend(*canvas.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    canvas.savefig(file, dpi=110)


def _of(finished: Finished, *families: str) -> Finished:
    return [(row, found) for row, found in finished if row.family in families]


def _cells(groups: dict[str, Any], name: str, scale: float = 1) -> list[str]:
    """The worst, the maximum and the median."""
    figures = groups.get(name, [[np.nan] * 2] * 3)
    return [with_error(Figure(scale * value, scale * error)) for value, error in figures]


def _size(found: dict[str, Any]) -> str:
    return "{chains} × {replicates}".format(**found["settings"])


def _experiments(finished: Finished) -> Iterator[list[str]]:
    for row, found in finished:
        for at, group in enumerate(("parameters", "predictions")):
            if group in found["measured"]:
                scaled = f"{_cells(found['projected'], group)[0]} (N = {found['paper_chains']})"
                yield [
                    *(row.name, group, _size(found), *_cells(found["measured"], group)),
                    scaled if found["projected"] else "-",
                    f"{row.published[at]:g}" if row.published[at:] else "-",
                ]


def _gaussian(row: Row, found: dict[str, Any]) -> list[str]:
    ours, scaled, rhmc = found["measured"], found["projected"], found.get("rhmc", {"measured": {}})
    return [
        *(row.name.split("-")[1], count(row.keys["model.dimension"]), _size(found)),
        *_cells(ours, "parameters")[:2],
        _cells(scaled, "parameters")[0],
        f"{row.published[0]:g}" if row.published else "-",
        _cells(rhmc["measured"], "parameters")[0],
        *(_cells(groups, "norm")[1] for groups in (ours, scaled, rhmc["measured"])),
        ", ".join(f"{each['norm_z']:.1f}" for each in (found, rhmc) if "norm_z" in each),
        "{chains}, {acceptance:.2f}".format(**rhmc) if "rhmc" in found else "-",
    ]


def _logistic(row: Row, found: dict[str, Any]) -> list[str]:
    rows = row.keys["model.rows"]
    worst, _, median = _cells(found["measured"], "parameters", rows)
    return [
        found["settings"]["gradients"],
        count(rows),
        worst,
        median,
        count(rows * found["setup_gradients"]),
    ]


def _cost(row: Row, found: dict[str, Any]) -> list[str]:
    return [
        *(row.name, count(found["gradients"]), count(found["setup_gradients"])),
        *(duration(found["seconds"][stage]) for stage in ("sampling", "setup")),
        f"{found['peak_bytes'] / 1e9:.1f} GB",
        ", ".join(found["warnings"]) or "-",
    ]
