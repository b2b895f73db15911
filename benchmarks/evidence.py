"""The error of `ub.evidence`, and the coverage of its intervals, on models whose evidence is known.

    python -m benchmarks.evidence [--seeds 10] [--front-ends numpyro pymc stan] [--models proportion ...]

A model's seeds share one set-up, whose time is in the first seed's.
"""

import argparse
import tempfile
import time

import numpy as np

import ububu_dist as ub
from benchmarks.known_evidence import FRONT_ENDS, KNOWN


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--front-ends", nargs="+", default=FRONT_ENDS, choices=FRONT_ENDS)
    parser.add_argument("--models", nargs="+", default=list(KNOWN), choices=list(KNOWN))
    arguments, scores = parser.parse_args(), []
    print(
        "| Model | Front end | Largest error | Largest mcse | Covered | Warned | First, s |\n"
        + "| --- " * 7
        + "|"
    )
    for name in arguments.models:
        known = KNOWN[name]()
        for front_end in arguments.front_ends:
            model, found, ends = known.model(front_end), [], [time.perf_counter()]
            # Front ends that shared seeds would share their errors.
            first = 1000 * (len(FRONT_ENDS) * list(KNOWN).index(name) + FRONT_ENDS.index(front_end))
            with tempfile.TemporaryDirectory() as out:
                for seed in range(first, first + arguments.seeds):
                    found.append(ub.evidence(model, out, seed=seed, inline=True))
                    ends.append(time.perf_counter())
            errors, mcse = np.array([(each.log_evidence - known.log_evidence, each.mcse) for each in found]).T
            scores += list(errors / mcse)
            print(
                f"| {name} | {front_end} | {np.abs(errors).max():.4f} | {mcse.max():.4f} "
                f"| {np.sum(np.abs(errors) < 1.96 * mcse)} of {len(found)} "
                f"| {sum(bool(each.warnings) for each in found)} | {ends[1] - ends[0]:.0f} |",
                flush=True,
            )
    covered = np.mean(np.abs(scores) < 1.96)
    print(f"\nOf {len(scores)}, 95% intervals cover {covered:.1%}.")
    print(f"z has mean {np.mean(scores):.2f} and sd {np.std(scores):.2f}.")


if __name__ == "__main__":
    main()
