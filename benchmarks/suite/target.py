"""A whole process's seconds to a worst ESS, on one posterior of the suite, inline and with no cache.

taskset -c 0 python -m benchmarks.suite.target POSTERIOR DATA TARGET_ESS
"""

import os
import sys
import time
from pathlib import Path


def main(name: str, folder: str, target_ess: str) -> None:
    began, os.environ["UBUBU_CACHE"] = time.time(), "off"

    import ububu_dist as ub
    from benchmarks.suite.ours import summarised
    from benchmarks.suite.posteriors import ROOT, Posterior, worst_ess

    posterior = Posterior.load(name, Path(folder))
    if name == "digits":
        result = ub.run(ROOT / "jobs" / "digits.toml", inline=True, target_ess=float(target_ess))
    else:
        from benchmarks.suite.models import build

        result = ub.estimate(build(posterior), seed=1, inline=True, target_ess=float(target_ess))
    ess, seconds = worst_ess(summarised(result, posterior)), time.time() - began
    codes = [notice.code for notice in result.warnings]
    print(f"{name}: ESS {ess:,.0f} in {seconds:.1f} s, {result.settings['precondition']}, warnings {codes}")


if __name__ == "__main__":
    main(*sys.argv[1:])
