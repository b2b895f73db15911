"""Ways of writing a model with many rows. Each takes its data by name from `table`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit

import ububu_dist as ub

GROUPS = 6


def table(rows, groups=GROUPS):
    random = np.random.default_rng(0)
    x, group = random.normal(1, 1, (rows, 2)).astype(np.float32), random.integers(groups, size=rows)
    mean = x @ [0.5, -0.3] + 0.5 * random.normal(size=groups)[group]
    return {
        "x": x,
        "group": group,
        "y": mean + random.standard_t(8, rows),
        "yes": (random.random(rows) < expit(mean)).astype(np.int8),
        "count": random.negative_binomial(3, 3 / (3 + np.exp(mean))),
        "grade": np.digitize(mean + random.logistic(size=rows), [-0.5, 1.0]),
    }


def built(model, rows, groups=GROUPS):
    data = table(rows, groups)
    return ub.from_numpyro(model, **{name: data[name] for name in inspect.signature(model).parameters})


def _slopes():
    return numpyro.sample("slopes", dist.Normal(0, 2).expand([2]))


def _scale(name="sigma"):
    return numpyro.sample(name, dist.LogNormal())


def logistic(x, yes):
    numpyro.sample("yes", dist.BernoulliLogits(x @ _slopes()), obs=yes)


def centred_columns(x, y):
    numpyro.sample("y", dist.Normal((x - x.mean(axis=0)) / x.std(axis=0) @ _slopes(), _scale()), obs=y)


def by_hand(x, y):
    sigma, residuals = _scale(), y - x @ _slopes()
    numpyro.factor("y", -len(y) * jnp.log(sigma) - residuals @ residuals / sigma**2 / 2)


def previous_residual(x, y):
    residuals = y - x @ _slopes()
    lag = numpyro.sample("lag", dist.Uniform(-1, 1))
    numpyro.factor("y", dist.Normal(lag * residuals[:-1], _scale()).log_prob(residuals[1:]).sum())


def non_centred_groups(x, group, count):
    z = numpyro.sample("z", dist.Normal().expand([GROUPS]))
    mean = jnp.exp(x @ _slopes() + _scale("tau") * z[group])
    numpyro.sample("count", dist.NegativeBinomial2(mean, _scale("size")), obs=count)


def ordinal(x, grade):
    prior = dist.TransformedDistribution(dist.Normal().expand([2]), dist.transforms.OrderedTransform())
    numpyro.sample("grade", dist.OrderedLogistic(x @ _slopes(), numpyro.sample("cuts", prior)), obs=grade)


def two_tables(x, y, yes):
    mean = x @ _slopes()
    numpyro.sample("y", dist.StudentT(_scale("nu"), mean, _scale()), obs=y)
    with numpyro.handlers.mask(mask=x[:100, 0] > 0):
        numpyro.sample("yes", dist.BernoulliLogits(mean[:100]), obs=yes[:100])


def subsampled(x, yes):
    slopes = _slopes()
    with numpyro.plate("rows", len(yes), subsample_size=10) as rows:
        numpyro.sample("yes", dist.BernoulliLogits(numpyro.subsample(x, 1) @ slopes), obs=yes[rows])


def centred_predictor(x, yes):
    predictor = jax.nn.softplus(x @ _slopes())
    numpyro.sample("yes", dist.BernoulliLogits(predictor - predictor.mean()), obs=yes)


def running_total(x, y):
    numpyro.sample("y", dist.Normal(jnp.cumsum(x @ _slopes()) / len(y)), obs=y)


IN_ROWS = (
    logistic,
    centred_columns,
    by_hand,
    previous_residual,
    non_centred_groups,
    ordinal,
    two_tables,
    subsampled,
)
