"""kidiq as a NumPyro user would run it: 4 chains of 1,000 draws, in a process that loads nothing of ours.

python -m benchmarks.peer.kidiq FILE DTYPE STARTED
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS


def model(iq: np.ndarray, score: np.ndarray) -> None:
    beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("score", dist.Normal(beta[0] + beta[1] * iq, sigma), obs=score)


def main(file: str, dtype: str, started: str) -> dict[str, Any]:
    numpyro.set_host_device_count(4)
    numpyro.enable_x64(dtype == "float64")
    data = json.loads(Path(file).read_text())["data"]
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
    columns = (np.array(data[key], float) for key in ("mom_iq", "kid_score"))
    mcmc.run(jax.random.key(1), *columns, extra_fields=["num_steps"])
    draws = np.dstack([np.asarray(each) for each in mcmc.get_samples(group_by_chain=True).values()])
    total = time.time() - float(started)
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    # As for the others, an sd's ESS is sd²/(2·mcse²).
    sd_ess = effective_sample_size(squares) * 2 * squares.mean(axis=(0, 1)) ** 2 / squares.var(axis=(0, 1))
    gradients = float(mcmc.get_extra_fields()["num_steps"].sum())
    costs = gradients / np.concatenate([effective_sample_size(draws), sd_ess])
    return {
        "cost": [[float(cost), np.nan] for cost in (costs.max(), costs.max(), np.median(costs))],
        "gradients": gradients,
        "sampling_seconds": np.nan,
        "total_seconds": total,
        "disagreement": np.nan,
        "dtype": dtype,
    }


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
