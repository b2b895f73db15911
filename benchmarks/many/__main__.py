"""Many fits in one call.

    python -m benchmarks.many speed [--groups 200]      one core, beside loops of NumPyro and of stanli
    python -m benchmarks.many workers [--groups 200]    two workers against one
    python -m benchmarks.many memory [--groups 2000]    memory, and the coverage of the error bars
    python -m benchmarks.many folds                     ten folds of a hierarchy against one fit
    python -m benchmarks.many calibration [--groups 1000] [--out DIR]

Linux only. Calibration resumes from --out.
"""

import argparse
import os
import sys

os.environ["UBUBU_CACHE"] = "off"  # so that every figure includes compiling


def main() -> None:
    from benchmarks.many import calibration, memory, speed

    studies = {
        "speed": speed.against_loops,
        "workers": speed.two_workers,
        "folds": speed.ten_folds,
        "memory": memory.study,
        "calibration": calibration.study,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--groups", type=int)
    parser.add_argument("--out")
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    sys.exit(0 if studies[given.pop("study")](**given) else 1)


if __name__ == "__main__":
    main()
