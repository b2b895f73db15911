"""The tables of the comparison with the peers, from whichever cells are finished."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import chi2

from benchmarks.markdown import print_table
from benchmarks.peer.problems import PROBLEMS
from ububu_dist.comparison.efficiency import Figure
from ububu_dist.comparison.text import with_error

Cell = dict[str, Any]
TITLES = {
    "ububu": "UBUBU",
    "ububu-plain": "UBUBU, no control variates",
    "ububu-approx": "UBUBU, no control variates, approx gradients",
    "nuts": "NumPyro NUTS, defaults",
    "nuts-whitened": "NumPyro NUTS, our whitening",
    "mclmc": "BlackJAX MCLMC (biased), our whitening",
    "chees": "BlackJAX ChEES-HMC, our whitening",
    "rhmc": "Our RHMC",
}
PEERS = ("nuts", "nuts-whitened", "mclmc", "chees", "rhmc")
WITH_GRADIENTS = ("nuts-whitened", "mclmc", "chees")  # those that can be given our control variates


def rate(cell: Cell, clock: str) -> Figure:
    """The worst ESS per second of "sampling" or of the "total"."""
    return Figure(*cell["cost"][0]).into(cell["gradients"] / cell[f"{clock}_seconds"])


def best(cells: dict[str, Cell], among: tuple[str, ...], clock: str) -> str | None:
    known = [name for name in among if name in cells and math.isfinite(rate(cells[name], clock).value)]
    return max(known, key=lambda name: rate(cells[name], clock).value, default=None)


def print_problems(results: dict[str, dict[str, Cell]]) -> None:
    print(
        "Worst is over all means and sds: picked on one half of the chains, and measured on the other.\n"
        "± is a bootstrap standard error. Peers get the whitening free. Our sampling time includes its\n"
        "compilation, and theirs does not. z is the root mean square distance from UBUBU in standard errors."
    )
    header = ["Sampler", "Worst ESS/s, whole process", "Sampling alone", "Gradients/ESS, worst", "Median"]
    for problem, cells in results.items():
        if cells:
            dtype, (default, whitened, _) = next(iter(cells.values()))["dtype"], PROBLEMS[problem]
            warm_up = f"; warm-up of {default} for default NUTS, {whitened} whitened"
            rows = (_row(name, cell) for name, cell in cells.items())
            print_table(f"{problem} ({dtype}{warm_up})", [*header, "Seconds, whole / sampling", "z"], rows)
    header = ["Problem", "Timing", "Best peer", "UBUBU / peer", "Without control variates / peer"]
    print_table("Against the best peer: below 1, we lose", header, _against_the_best(results))
    print_table("Goals", ["Ratio", "Measured", "Goal"], _goals(results))


def print_calibration(cases: list[dict[str, Any]]) -> None:
    freedom = cases[0]["seeds"] - 1
    low, high = chi2.ppf([0.025, 0.975], freedom) / freedom

    def row(case: dict[str, Any]) -> list[str]:
        ratios = np.array(case["means"] + case["sds"])
        return [
            case["problem"] + ("" if case["control_variates"] else ", no control variates"),
            *(f"{np.mean(case[group]):.2f}" for group in ("means", "sds", "worst")),
            f"{np.sum(ratios > high)} of {len(ratios):,}",
        ]

    title = f"Reported ESS / real ESS over {freedom + 1} seeds; if exact, 95% lie in {low:.2f} to {high:.2f}"
    print_table(
        title, ["Problem", "Means", "sds", "The 5% of least ESS", f"Above {high:.2f}"], map(row, cases)
    )


def _row(name: str, cell: Cell) -> list[str]:
    base = name.removesuffix("+cv")
    worst, _, median = (with_error(Figure(*figure)) for figure in cell["cost"])
    sampling, gap = (Figure(cell[key], 0) for key in ("sampling_seconds", "disagreement"))
    return [
        TITLES[base] + (", our control variates" if base != name else ""),
        *(with_error(rate(cell, clock)) for clock in ("total", "sampling")),
        *(worst, median, f"{cell['total_seconds']:.3g} / {with_error(sampling)}"),
        "-" if name == "ububu" else with_error(gap),
    ]


def _ratio(cells: dict[str, Cell], ours: str, theirs: str | None, clock: str, their_clock: str = "") -> str:
    if ours not in cells or theirs not in cells:
        return "-"
    top, bottom = rate(cells[ours], clock), rate(cells[theirs], their_clock or clock)
    value = top.value / bottom.value
    return with_error(Figure(value, value * math.hypot(top.error / top.value, bottom.error / bottom.value)))


def _against_the_best(results: dict[str, dict[str, Cell]]) -> Iterator[list[str]]:
    for problem, cells in results.items():
        for clock, timing in (("total", "whole process"), ("sampling", "sampling")):
            if peer := best(cells, PEERS, clock):
                ratios = (_ratio(cells, ours, peer, clock) for ours in ("ububu", "ububu-plain"))
                yield [problem, timing, TITLES[peer], *ratios]


def _goals(results: dict[str, dict[str, Cell]]) -> Iterator[list[str]]:
    digits = results["digits"]
    for title, ours, theirs, clocks, goal in (
        ("whole process, over default NUTS", "ububu", "nuts", ["total"], "10,000"),
        ("whole process, over the best peer", "ububu", best(digits, PEERS, "total"), ["total"], "100"),
        ("no control variates, sampling, over default NUTS's", "ububu-plain", "nuts", ["sampling"], "100"),
        ("the same, over NUTS's whole process", "ububu-plain", "nuts", ["sampling", "total"], "100"),
        ("approx, no control variates, sampling, over NUTS's", "ububu-approx", "nuts", ["sampling"], "100"),
    ):
        yield [f"Digits, {title}", _ratio(digits, ours, theirs, *clocks), f"at least {goal}"]
    yield [
        "Gaussian, whole process, over ChEES",
        _ratio(results["gaussian"], "ububu", "chees", "total"),
        "at least 1",
    ]
