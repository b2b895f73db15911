"""A model whose density is not finite at zero still runs, and users may say where to start."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ububu_dist as ub
from tests.quadrature import assert_right, grid_moments
from tests.support import derived
from ububu_dist.base.layout import unflatten
from ububu_dist.density.starts import is_usable
from ububu_dist.density.traced.target import Target
from ububu_dist.job.file import job_from_options, load_job

MAXIMA = stats.genextreme(-0.1, 3).rvs(60, random_state=0)
LIFETIMES = np.random.default_rng(0).normal(70, 4, 30)
TIMES = np.linspace(1, 200, 12)
DECAYED = np.exp(-TIMES / 90) + 0.05 * np.random.default_rng(0).normal(size=12)


def total(terms):
    return terms.sum(axis=1, keepdims=True)


def extremes():
    place, shape = numpyro.sample("place", dist.Normal(0, 10)), numpyro.sample("shape", dist.Normal(0, 0.2))
    reduced = jnp.log1p(shape * (MAXIMA - place)) / shape
    numpyro.factor("maxima", -jnp.sum((1 + shape) * reduced + jnp.exp(-reduced)))


def extremes_moments():
    def log_density(place, shape):
        return (
            total(stats.genextreme.logpdf(MAXIMA, -shape, place))
            - (place / 10) ** 2 / 2
            - (shape / 0.2) ** 2 / 2
        )

    return grid_moments(log_density, place=(2, 4.2, 200), shape=(-0.5, 0.9, 200))


def censored():
    life = dist.Normal(numpyro.sample("mean", dist.Normal(70, 10)), 4)
    numpyro.sample("failed", life, obs=LIFETIMES[LIFETIMES < 72])
    numpyro.factor("working", np.sum(LIFETIMES >= 72) * jnp.log(1 - life.cdf(72.0)))


def censored_moments():
    def log_density(mean):
        terms = np.where(LIFETIMES < 72, stats.norm.logpdf(LIFETIMES, mean, 4), stats.norm.logsf(72, mean, 4))
        return total(terms) + stats.norm.logpdf(mean, 70, 10)

    return grid_moments(log_density, mean=(60, 80, 400))


def decay():
    numpyro.sample(
        "y", dist.Normal(jnp.exp(-TIMES / numpyro.sample("life", dist.Normal(80, 6))), 0.05), obs=DECAYED
    )


def decay_moments():
    def log_density(life):
        return total(stats.norm.logpdf(DECAYED, np.exp(-TIMES / life), 0.05)) + stats.norm.logpdf(life, 80, 6)

    return grid_moments(log_density, life=(40, 140, 400))


@pytest.mark.parametrize(
    ("model", "moments"), [(extremes, extremes_moments), (censored, censored_moments), (decay, decay_moments)]
)
def test_models_that_are_not_finite_at_zero_are_right(model, moments):
    posterior = ub.from_numpyro(model)
    target = Target(posterior)
    assert not is_usable(target, target.origin)
    assert_right(ub.estimate(posterior, inline=True, chains=16), moments())


def test_a_prior_of_no_known_family_is_drawn_from():
    def model():
        prior = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(5e5, 2.0))
        numpyro.sample("y", dist.Normal(jnp.log(numpyro.sample("x", prior) - 499_980)), obs=3.0)

    assert Target(ub.from_numpyro(model)).start == pytest.approx(5e5, abs=2)


def constrained(start=0.0, init=0.0):
    """A model whose keyword arguments have names that a sampler might also use."""
    top = numpyro.sample("top", dist.HalfNormal(5))
    level = numpyro.sample("level", dist.Uniform(0, top).expand([2]))
    share = numpyro.sample("share", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("y", dist.Normal(level.sum() + share[0] + start), obs=init)


def reported_start(target):
    return unflatten(target.layout, derived(target, target.start))


def test_starting_values_are_by_name_and_on_the_constrained_scale():
    start = {"top": 4, "level": np.array(3.0), "share": jnp.array([0.5, 0.25, 0.25])}
    posterior = ub.from_numpyro(constrained, start=1.0, init=2.0)
    found = reported_start(Target(posterior, job_from_options(start=start).start))
    for name, value in start.items():
        np.testing.assert_allclose(found[name], value)
    assert reported_start(Target(posterior, {"level": [1.0, 2.0]}))["top"] > 2


def test_a_job_file_gives_them_in_a_table_and_they_reach_a_mode_that_no_search_would(tmp_path):
    (tmp_path / "model.py").write_text(
        "import jax.numpy as jnp\nimport ububu_dist as ub\n"
        "def build():\n"
        "    density = lambda p: jnp.log1p(-(p['far']['x'] - 1e6) ** 2 / 100) * 50 - p['y'] ** 2\n"
        "    return ub.Model(density, {'far': {'x': 0.0}, 'y': 0.0})\n"
    )
    (job := tmp_path / "job.toml").write_text('[model]\nkind = "python"\nentry = "model.py:build"\n')
    with pytest.raises(ub.NumericalError, match="Give starting values by name"):
        ub.run(job, inline=True)
    job.write_text(job.read_text() + "[start]\nfar.x = 1_000_001\n")
    assert load_job(job, ["start.y=2"]).start == {"far.x": 1_000_001, "y": 2}
    result = ub.run(job, tmp_path / "run", inline=True, chains=4)
    assert_right(ub.resume(tmp_path / "run", 20, inline=True), {"far.x": (1e6, 10 / np.sqrt(103))})
    assert result.settings["replicates"] == 16


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"tops": 1}, 'Did you mean "top"'),
        ({"top": -1}, r"start.top is outside its prior's support"),
        ({"share": [0.5, 0.5, 0.5]}, r"start.share is outside"),
        ({"level": [1, 2, 3]}, r"start.level does not fit the parameter's shape \(2,\)"),
        ({"top": "4"}, "top holds '4'. Give a finite number"),
        ({"top": np.nan}, "top holds nan"),
    ],
)
def test_bad_starting_values_are_refused_with_the_cause(start, message):
    with pytest.raises(ub.InputError, match=message):
        ub.estimate(ub.from_numpyro(constrained), start=start, inline=True)
