"""Models whose marginal likelihood is known, each written for NumPyro, PyMC and Stan."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import ububu_dist as ub

FRONT_ENDS = ("numpyro", "pymc", "stan")


class Known(NamedTuple):
    log_evidence: float
    data: dict[str, Any]
    numpyro: Callable[..., Any]  # of `sample`, its distributions and the data
    pymc: Callable[..., Any]  # of PyMC and the data
    stan: str

    def model(self, front_end: str) -> ub.Model:
        if front_end == "numpyro":
            import numpyro

            return ub.from_numpyro(
                lambda **data: self.numpyro(numpyro.sample, numpyro.distributions, **data), **self.data
            )
        if front_end == "pymc":
            import pymc

            with pymc.Model():
                self.pymc(pymc, **self.data)
                return ub.from_pymc()
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "model.stan")).write_text(self.stan)
            return ub.from_stan(path, self.data)


def proportion() -> Known:
    return Known(
        stats.betabinom(20, 2, 3).logpmf(17),
        {"y": 17},
        lambda sample, d, y: sample("y", d.Binomial(20, sample("p", d.Beta(2, 3))), obs=y),
        lambda pm, y: pm.Binomial("y", 20, pm.Beta("p", 2, 3), observed=y),
        "data { int y; } parameters { real<lower=0, upper=1> p; }"
        "model { p ~ beta(2, 3); y ~ binomial(20, p); }",
    )


def shares() -> Known:
    y = np.array([9, 0, 3, 18])
    return Known(
        stats.dirichlet_multinomial(np.full(4, 1.5), 30).logpmf(y),
        {"y": y},
        lambda sample, d, y: sample("y", d.Multinomial(30, sample("p", d.Dirichlet(np.full(4, 1.5)))), obs=y),
        lambda pm, y: pm.Multinomial("y", 30, pm.Dirichlet("p", np.full(4, 1.5)), observed=y),
        "data { array[4] int y; } parameters { simplex[4] p; }"
        "model { p ~ dirichlet(rep_vector(1.5, 4)); y ~ multinomial(p); }",
    )


def rates(count: int) -> Known:
    """The posterior is a product of gammas, with shapes from 2."""
    y = np.random.default_rng(count).negative_binomial(2, 0.5, count)
    return Known(
        stats.nbinom(2, 0.5).logpmf(y).sum(),
        {"y": y},
        lambda sample, d, y: sample("y", d.Poisson(sample("rate", d.Gamma(2, 1).expand([count]))), obs=y),
        lambda pm, y: pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=count), observed=y),
        f"data {{ array[{count}] int y; }} parameters {{ vector<lower=0>[{count}] rate; }}"
        "model { rate ~ gamma(2, 1); y ~ poisson(rate); }",
    )


def regression(rows: int, columns: int) -> Known:
    """With the conjugate normal and inverse gamma prior, and correlated features."""
    random = np.random.default_rng(columns)
    x = (random.standard_normal((rows, columns)) + random.standard_normal((rows, 1))) / np.sqrt(columns)
    y = x @ random.standard_normal(columns) + random.standard_normal(rows)

    def in_numpyro(sample: Any, d: Any, x: Any, y: Any) -> None:
        sd = sample("variance", d.InverseGamma(3, 2)) ** 0.5
        sample("y", d.Normal(x @ sample("beta", d.Normal(0, sd).expand([columns])), sd), obs=y)

    def in_pymc(pm: Any, x: Any, y: Any) -> None:
        sd = pm.InverseGamma("variance", 3, 2) ** 0.5
        pm.Normal("y", x @ pm.Normal("beta", 0, sd, shape=columns), sd, observed=y)

    return Known(
        stats.multivariate_t(shape=2 / 3 * (np.eye(rows) + x @ x.T), df=6).logpdf(y),
        {"x": x, "y": y},
        in_numpyro,
        in_pymc,
        f"""data {{ matrix[{rows}, {columns}] x; vector[{rows}] y; }}
        parameters {{ real<lower=0> variance; vector[{columns}] beta; }}
        model {{
          variance ~ inv_gamma(3, 2);
          beta ~ normal(0, sqrt(variance));
          y ~ normal(x * beta, sqrt(variance));
        }}
        generated quantities {{
          vector[{rows}] log_lik, y_rep;
          for (n in 1:{rows}) {{
            real mean_n = x[n] * beta;
            log_lik[n] = normal_lpdf(y[n] | mean_n, sqrt(variance));
            y_rep[n] = normal_rng(mean_n, sqrt(variance));
          }}
        }}""",
    )


def schools(centred: bool) -> Known:
    y, sigma = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def given(tau: float) -> float:
        return stats.multivariate_normal(cov=25 + np.diag(sigma**2 + tau**2)).pdf(y) * stats.halfcauchy(
            0, 5
        ).pdf(tau)

    def in_numpyro(sample: Any, d: Any, y: Any, sigma: Any) -> None:
        mu, tau = sample("mu", d.Normal(0, 5)), sample("tau", d.HalfCauchy(5))
        theta = sample("theta", (d.Normal(mu, tau) if centred else d.Normal()).expand([8]))
        sample("y", d.Normal(theta if centred else mu + tau * theta, sigma), obs=y)

    def in_pymc(pm: Any, y: Any, sigma: Any) -> None:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", *((mu, tau) if centred else (0, 1)), shape=8)
        pm.Normal("y", theta if centred else mu + tau * theta, sigma, observed=y)

    prior, mean = ("mu, tau", "theta") if centred else ("0, 1", "mu + tau * theta")
    return Known(
        np.log(integrate.quad(given, 0, np.inf, epsabs=0)[0]),
        {"y": y, "sigma": sigma},
        in_numpyro,
        in_pymc,
        "data { vector[8] y, sigma; } parameters { real mu; real<lower=0> tau; vector[8] theta; } model {"
        f"mu ~ normal(0, 5); tau ~ cauchy(0, 5); theta ~ normal({prior}); y ~ normal({mean}, sigma); }}",
    )


KNOWN: dict[str, Callable[[], Known]] = {
    "proportion": proportion,
    "shares": shares,
    "regression, 4": lambda: regression(30, 3),
    "regression, 100": lambda: regression(200, 99),
    "rates, 20": lambda: rates(20),
    "rates, 500": lambda: rates(500),
    "schools": lambda: schools(centred=False),
    "schools, centred": lambda: schools(centred=True),
}
