"""The table, the headline figures and the plot of `benchmarks.wait`.

python -m benchmarks.wait.report rows.jsonl [wait.png]
"""

import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.markdown import print_table
from benchmarks.wait import summary
from benchmarks.wait.cells import PEERS, TARGETS, Cell, seconds_to
from ububu_dist.mcmc.convergence import LOW_ESS

Row = dict[str, Cell]  # by sampler

_WRONG = 4.5  # errors. Among 400 right means and sds, the largest passes it in 1 row of 370.
_SOUND_ESS = 100  # below which a peer's own errors cannot be relied on
_GRACE, _SLOW = 4.0, 10.0  # seconds: over Stan's time; and of a peer that people wait for
_DRAWS_GRACE = 3.0  # seconds over Stan's time, for plain draws


def read(file: Path) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for text in file.read_text().splitlines():
        for name, cells in json.loads(text).items():
            rows.setdefault(name, {}).update(cells)
    return rows


def loss(row: Row, run: str) -> str | None:
    """Why our run does not count. It is wrong if it is far from every peer, and one of them is sound."""
    ours, peers = row[run], [row[peer] for peer in PEERS if "summary" in row.get(peer, ())]
    if "failed" in ours:
        return ours["failed"]
    if ours["warnings"]:
        return "warned"
    sound = any(peer["ess"] >= _SOUND_ESS and not peer["warnings"] for peer in peers)
    if sound and min(summary.distance(ours["summary"], peer["summary"]) for peer in peers) > _WRONG:
        return "wrong"
    return "short" if (ours["ess"] < TARGETS[run] if run in TARGETS else _is_thin(ours)) else None


def _is_thin(draws: Cell) -> bool:
    return "summary" not in draws or summary.ess_of_means(draws["summary"]) < LOW_ESS


def ours_seconds(row: Row, run: str) -> float:
    return np.inf if loss(row, run) else row[run]["seconds"]


def peer_seconds(row: Row, run: str) -> float:
    """The better peer's."""
    return min(seconds_to(row[peer], TARGETS[run]) for peer in PEERS if peer in row)


def line(row: Row) -> dict[str, str]:
    """The cells that have been measured, by their headings."""

    def figure(seconds: float) -> str:
        return f"{seconds:.1f}" if seconds < 10 else f"{float(f'{seconds:.3g}'):,.0f}"

    def peer(cell: Cell, ess: float) -> str:
        return cell.get("failed") or figure(seconds_to(cell, ess)) + "†" * (cell["ess"] < ess)

    def plain(cell: Cell) -> str:
        return cell.get("failed") or figure(cell["seconds"]) + "‡" * bool(cell["warnings"])

    texts = {}
    if "draws" in row:
        fault = loss(row, "draws")
        texts["Draws: ours"] = plain(row["draws"]) + (f" {fault}" if fault in ("wrong", "short") else "")
        texts |= {"Draws: Stan": plain(row["stan"])} if "stan" in row else {}
    for run, ess in ((run, ess) for run, ess in TARGETS.items() if run in row):
        texts[f"To {ess:,.0f}: ours"] = loss(row, run) or figure(row[run]["seconds"])
        texts |= {f"To {ess:,.0f}: {each}": peer(row[each], ess) for each in PEERS if each in row}
    return texts


def draws_headlines(rows: list[Row]) -> None:
    ours, stan = (np.array([row[each].get("seconds", np.inf) for row in rows]) for each in ("draws", "stan"))
    losses = Counter(loss(row, "draws") for row in rows)
    near, without = np.sum(ours <= stan + _DRAWS_GRACE), sum(row["draws"].get("jax") is False for row in rows)
    unsound = sum(bool(row["stan"].get("warnings")) or _is_thin(row["stan"]) for row in rows)
    print(
        f"Draws: within {_DRAWS_GRACE:g} s of Stan on {near} of {len(rows)}; sooner on {np.sum(ours < stan)}."
    )
    print(f"Median {np.median(ours):.1f} s, and Stan's {np.median(stan):.1f}. Without JAX on {without}.")
    print(f"Ours: {dict(losses)}. Stan diverged or had an ESS under {LOW_ESS} on {unsound}.")


def headlines(rows: dict[str, Row]) -> None:
    for run, ess in TARGETS.items():
        gains = {
            name: 0.0 if loss(row, run) else peer_seconds(row, run) / row[run]["seconds"]
            for name, row in rows.items()
        }
        counted = {name: gain for name, gain in gains.items() if gain}
        worst = min(((round(gain, 3), name) for name, gain in counted.items()), default=None)
        print(
            f"To {ess:,.0f}, the better peer's time over ours: median {np.median([*gains.values()]):.3g}; "
            f"we win {sum(gain > 1 for gain in gains.values())} of {len(rows)}; "
            f"{len(rows) - len(counted)} are lost at any time; the worst of the rest is {worst}."
        )
    near = [
        ours_seconds(row, "default") <= seconds_to(row["stan"], TARGETS["default"]) + _GRACE
        for row in rows.values()
    ]
    slow = [row for row in rows.values() if peer_seconds(row, "default") > _SLOW]
    won = sum(ours_seconds(row, "default") < peer_seconds(row, "default") for row in slow)
    print(f"Within {_GRACE:g} s of Stan: {sum(near)} of {len(rows)}.")
    print(f"Where the better peer needs over {_SLOW:g} s, we win {won} of {len(slow)}.")


def plot(rows: dict[str, Row], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.4), layout="constrained")
    for axes, (run, ess) in zip(figure.subplots(1, 2), TARGETS.items(), strict=True):
        theirs, ours = (
            np.array([f(row, run) for row in rows.values()]) for f in (peer_seconds, ours_seconds)
        )
        lost = np.isinf(ours)
        top = 3 * ours[~lost].max()
        axes.loglog(theirs[~lost], ours[~lost], "o", alpha=0.7, label="right and unwarned")
        axes.loglog(
            theirs[lost], np.full(lost.sum(), top), "x", color="firebrick", label="a loss, at any time"
        )
        axes.axline((1, 1), (10, 10), color="grey", linewidth=1, label="a tie; below it we are sooner")
        axes.set(
            title=f"Seconds to an ESS of {ess:,.0f}",
            xlabel="The better of Stan and nutpie",
            ylabel="ububu-dist",
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(file, dpi=100)


def main(file: str, picture: str | None = None) -> None:
    rows = dict(sorted(read(Path(file)).items()))
    lines = {name: line(row) for name, row in rows.items()}
    heads = list(dict.fromkeys(head for each in lines.values() for head in each))
    table = [[name, *(each.get(head, "") for head in heads)] for name, each in lines.items()]
    print_table("Seconds", ("Program", *heads), table)
    if drawn := [row for row in rows.values() if {"draws", "stan"} <= row.keys()]:
        draws_headlines(drawn)
    if whole := {name: row for name, row in rows.items() if {*TARGETS, "stan"} <= row.keys()}:
        headlines(whole)
        if picture:
            plot(whole, picture)


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
