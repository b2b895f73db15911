"""Whole runs through the sparse map, against a state-space model's exact posterior."""

import numpy as np
import pytest
from scipy import fft, special

import ububu_dist as ub
from tests.support import assert_within

PROGRAM = """
data { int N; vector[N] y; }
parameters { real<lower=0> step; sum_to_zero_vector[N] x; }
model {
  step ~ lognormal(-1, 1);
  target += -dot_self(x[2:N] - x[1:(N - 1)]) / (2 * square(step)) - (N - 1) * log(step);
  y ~ normal(x, 1);
}"""


def series(size):
    random = np.random.default_rng(0)
    walk = np.cumsum(random.normal(0, 0.3, size))
    return walk - walk.mean() + random.standard_normal(size)


def exact(y):
    """The moments of step and x, and the log of the density's integral. A walk's eigenvectors are cosines."""
    size, logs = len(y), np.linspace(-3, 0.5, 400)
    basis = fft.dct(np.eye(size), norm="ortho", axis=0)[1:]
    seen, prior = basis @ y, (2 - 2 * np.cos(np.pi * np.arange(1, size) / size)) * np.exp(-2 * logs)[:, None]
    variance = 1 / (1 + prior)
    joint = (np.log(variance) + variance * seen**2).sum(axis=1) / 2 - (size - 1) * logs - (logs + 1) ** 2 / 2
    weights, means = special.softmax(joint), variance * seen @ basis
    first = np.append(weights @ np.exp(logs), weights @ means)
    second = np.append(weights @ np.exp(2 * logs), weights @ (means**2 + variance @ basis**2))
    total = special.logsumexp(joint, b=logs[1] - logs[0]) - y @ y / 2 - np.log(2 * np.pi)
    return first, np.sqrt(second - first**2), total


def assert_exact(result, y):
    mean, sd, _ = exact(y)
    found = {
        key: np.append(getattr(result, key)["step"], getattr(result, key)["x"])
        for key in ("mean", "mcse", "sd", "sd_mcse")
    }
    assert_within(5, found["mean"], mean, found["mcse"])  # of a thousand, each with a few dozen chains
    assert_within(5, found["sd"], sd, found["sd_mcse"])
    document = result.to_dict()
    assert (document["settings"]["precondition"], result.unbiased, result.warnings) == ("sparse", True, ())
    assert sum(term["gradient_evaluations"] for term in document["terms"]) < 10 * result.estimates.worst_ess


def test_a_long_stan_series_takes_the_sparse_map_by_itself_and_the_stored_map_gives_its_evidence(tmp_path):
    (tmp_path / "m.stan").write_text(PROGRAM)
    model = ub.from_stan(tmp_path / "m.stan", {"N": 1001, "y": (y := series(1001))})
    assert_exact(ub.estimate(model, tmp_path / "run", inline=True, quantiles=[]), y)
    found = ub.evidence(model, tmp_path / "run", target_mcse=0.02, inline=True)
    assert_within(4, found.log_evidence, exact(y)[2], found.mcse)


@pytest.mark.parametrize("plain", [True, False])
def test_a_short_series_takes_it_on_request_with_the_slopes_of_a_small_field_or_a_large(plain, monkeypatch):
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        step = numpyro.sample("step", dist.LogNormal(-1, 1))
        x = numpyro.sample("x", dist.ZeroSumNormal(1e4, (len(y),)))
        numpyro.factor("walk", dist.Normal(0, step).log_prob(x[1:] - x[:-1]).sum())
        numpyro.sample("y", dist.Normal(x, 1), obs=y)

    if not plain:
        monkeypatch.setattr("ububu_dist.ububu.controls.selection._NORM_SECONDS", (0, 0))
    y = series(200)
    assert_exact(ub.estimate(ub.from_numpyro(model, y), precondition="sparse", inline=True), y)
