"""One default estimate, in this process. It prints a JSON object.

python -m benchmarks.tall.ours NAME FRONT_END SEED [ROWS [COLUMNS]]
"""

import json
import resource
import sys
import tempfile
from pathlib import Path

import ububu_dist as ub
from benchmarks.tall.models import CLICKS_IN_STAN, MODELS, Data


def built(name: str, front_end: str, data: Data) -> ub.Model:
    if front_end == "numpyro":
        return ub.from_numpyro(MODELS[name].numpyro, **data)
    if front_end == "pymc":
        return ub.from_pymc(MODELS[name].pymc(**data))
    with tempfile.TemporaryDirectory() as folder:
        (program := Path(folder, "clicks.stan")).write_text(CLICKS_IN_STAN)
        return ub.from_stan(program, data | dict(zip(("rows", "columns"), data["x"].shape, strict=True)))


def main(name: str, front_end: str, seed: str, *sizes: str) -> None:
    data = MODELS[name].data(*map(int, sizes))
    result = ub.estimate(built(name, front_end, data), seed=int(seed), inline=True)
    found = {
        "ess": result.estimates.worst_ess,
        "unbiased": result.unbiased,
        "warnings": [notice.code for notice in result.warnings],
        "gradients": result.gradient_evaluations,
        "set_up": result.seconds.setup,
        "sampling": result.seconds.sampling,
        "data_bytes": sum(array.nbytes for array in data.values()),
        "peak_bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << 10,
        "names": result.names,
        "moments": [getattr(result.estimates, key).tolist() for key in ("mean", "mcse", "sd", "sd_mcse")],
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
