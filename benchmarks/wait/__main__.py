"""The wait for draws, and for a worst ESS of 1,000 and of 10⁶, beside Stan and nutpie, on Stan programs.

    python -m benchmarks.wait FOLDER rows.jsonl [--subset] [--samplers stan draws]
    python -m benchmarks.wait.report rows.jsonl

Each NAME.stan has its data in NAME.json. A cell is appended as it ends, and the same command resumes.
"""

import argparse
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import SimpleQueue

from benchmarks.wait import cells, report

SAMPLERS = (*cells.PEERS, "draws", *cells.TARGETS)
# posteriordb programs that are quick for every sampler: regressions, time series, a mixture, a Gaussian
# process, a solver, and hierarchies in both forms. On two cores they take under 15 minutes.
SUBSET = (
    "GLMM_data-GLMM1_model",
    "GLM_Poisson_Data-GLM_Poisson_model",
    "arK-arK",
    "bones_data-bones_model",
    "eight_schools-eight_schools_centered",
    "eight_schools-eight_schools_noncentered",
    "garch-garch11",
    "gp_pois_regr-gp_regr",
    "hmm_example-hmm_example",
    "hudson_lynx_hare-lotka_volterra",
    "kidiq-kidscore_interaction",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "radon_mn-radon_hierarchical_intercept_noncentered",
    "rats_data-rats_model",
    "wells_data-wells_daae_c_model",
)
_PRECISE_LIMIT = {False: 300, True: 60}  # seconds for ours to 10⁶: in a whole run, and in the subset


def measure(
    sampler: str, program: Path, row: report.Row, cores: list[int], given: argparse.Namespace
) -> cells.Cell:
    if sampler != "precise":
        return cells.run(sampler, program, cores, given.limit, program.stem in given.brief)
    if "default" in row and (lost := report.loss(row, "default")):
        return {"failed": lost}
    return cells.run(sampler, program, cores, given.precise_limit or _PRECISE_LIMIT[given.subset])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", type=Path)
    parser.add_argument("--subset", action="store_true", help="15 of posteriordb's programs, in 15 minutes")
    parser.add_argument("--samplers", nargs="*", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--cores", type=int, default=1, help="for each row; rows share out the machine")
    parser.add_argument("--limit", type=float, default=300, help="seconds for a default run of any sampler")
    parser.add_argument("--precise-limit", type=float, help="seconds for ours to 10⁶")
    parser.add_argument("--brief", nargs="*", default=(), help="rows whose peers are known to pass the limit")
    given = parser.parse_args()

    every, lanes = sorted(os.sched_getaffinity(0)), SimpleQueue[list[int]]()
    for first in range(0, len(every) - given.cores + 1, given.cores):
        lanes.put(every[first : first + given.cores])
    done = report.read(given.rows) if given.rows.exists() else {}

    def add(program: Path) -> None:
        row, cores = done.get(program.stem, {}), lanes.get()
        for sampler in (each for each in SAMPLERS if each in given.samplers and each not in row):
            row[sampler] = measure(sampler, program, row, cores, given)
            with given.rows.open("a") as file:
                file.write(json.dumps({program.stem: {sampler: row[sampler]}}) + "\n")
        print(program.stem, *report.line(row).values(), sep=" | ", flush=True)
        lanes.put(cores)

    programs = [
        each for each in sorted(given.folder.glob("*.stan")) if each.stem in SUBSET or not given.subset
    ]
    with ThreadPoolExecutor(lanes.qsize()) as pool:
        list(pool.map(add, programs))


if __name__ == "__main__":
    main()
