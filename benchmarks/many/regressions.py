"""A conjugate linear regression in each front end, with its posterior and its predictions in closed form.

sigma² is InverseGamma(3, 3), and each coefficient is Normal(0, sigma).
"""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import ububu_dist as ub

FRONT_ENDS = ("numpyro", "pymc", "stan")
COLUMNS, SHAPE, RATE = 9, 3.0, 3.0
STAN = """
data { int N; int K; matrix[N, K] x; vector[N] y; }
parameters { real<lower=0> variance; vector[K] b; }
model {
  variance ~ inv_gamma(3, 3);
  b ~ normal(0, sqrt(variance));
  y ~ normal_id_glm(x, 0, b, sqrt(variance));
}
"""
WEIGHTED_STAN = """
data { int N; int K; matrix[N, K] x; vector[N] y; vector[N] w; }
parameters { real<lower=0> variance; vector[K] b; }
model {
  variance ~ inv_gamma(3, 3);
  b ~ normal(0, sqrt(variance));
  for (n in 1:N) target += w[n] * normal_lpdf(y[n] | x[n] * b, sqrt(variance));
}
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | x[n] * b, sqrt(variance));
}
"""


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray

    @classmethod
    def drawn(cls, count: int, seed: int, columns: int = COLUMNS) -> "Rows":
        random = np.random.default_rng([count, seed])
        x = np.column_stack([np.ones(count), random.normal(size=(count, columns - 1))])
        return cls(x, x @ random.normal(size=columns) + random.normal(size=count))

    def posterior(self) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The coefficients' mean, their covariance over sigma², and the shape and the rate of sigma²."""
        covariance = np.linalg.inv(np.eye(self.x.shape[1]) + self.x.T @ self.x)
        mean = covariance @ self.x.T @ self.y
        return (
            mean,
            covariance,
            SHAPE + len(self.y) / 2,
            RATE + (self.y @ self.y - self.y @ self.x @ mean) / 2,
        )

    def moments(self) -> dict[str, tuple[Any, Any]]:
        """The posterior mean and sd of each parameter."""
        mean, covariance, shape, rate = self.posterior()
        variance = stats.invgamma(shape, scale=rate)
        sd = np.sqrt(variance.mean() * np.diag(covariance))
        return {"b": (mean, sd), "variance": (variance.mean(), variance.std())}

    def errors(self, result: ub.Result) -> np.ndarray:
        """The errors of the estimated means, then of the sds, each in its own standard errors."""
        known = self.moments().items()
        means = [(result.mean[name] - mean) / result.mcse[name] for name, (mean, _) in known]
        sds = [(result.sd[name] - sd) / result.sd_mcse[name] for name, (_, sd) in known]
        return np.hstack([*means, *sds])

    def log_predictive(self, labels: np.ndarray) -> np.ndarray:
        """Each row's log predictive density, given the rows that have another label."""
        found = np.empty(len(self.y))
        for label in np.unique(labels):
            held = labels == label
            mean, covariance, shape, rate = Rows(self.x[~held], self.y[~held]).posterior()
            x = self.x[held]
            scale = np.sqrt(rate / shape * (1 + np.sum(x @ covariance * x, axis=1)))
            found[held] = stats.t.logpdf(self.y[held], 2 * shape, x @ mean, scale)
        return found

    def stan_data(self) -> dict[str, Any]:
        return {"N": len(self.y), "K": self.x.shape[1], "x": self.x, "y": self.y}

    def model(self, front_end: str, weighted: bool = False) -> ub.Model:
        if front_end == "numpyro":
            return ub.from_numpyro(numpyro_model, *self)
        if front_end == "stan":
            data = self.stan_data() | ({"w": np.ones(len(self.y))} if weighted else {})
            with tempfile.TemporaryDirectory(prefix="ububu-") as folder:
                (path := Path(folder, "regression.stan")).write_text(WEIGHTED_STAN if weighted else STAN)
                return ub.from_stan(path, data)
        import pymc as pm

        with pm.Model() as model:
            sigma = pm.math.sqrt(pm.InverseGamma("variance", SHAPE, RATE))
            pm.Normal("y", self.x @ pm.Normal("b", 0, sigma, shape=self.x.shape[1]), sigma, observed=self.y)
        return ub.from_pymc(model)


def numpyro_model(x: Any, y: Any) -> None:
    import numpyro
    import numpyro.distributions as dist

    sigma = numpyro.sample("variance", dist.InverseGamma(SHAPE, RATE)) ** 0.5
    b = numpyro.sample("b", dist.Normal(0, sigma).expand([x.shape[1]]))
    with numpyro.plate("row", len(x)):
        numpyro.sample("y", dist.Normal(x @ b, sigma), obs=y)


def sizes(groups: int) -> list[int]:
    """The rows of each group: from 20 to 2,000, log-uniformly."""
    return np.exp(np.random.default_rng(0).uniform(np.log(20), np.log(2000), groups)).astype(int).tolist()


def built(front_end: str, count: int, seed: int) -> ub.Model:
    return Rows.drawn(count, seed).model(front_end)
