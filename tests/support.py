"""Small targets with known answers, and runs on them with no pilot, store or Ray.

The engines are cached because compiling a ladder takes longer than any test runs one.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, ndtr

from ububu_dist.base.devices import GPUS
from ububu_dist.base.streams import Stream, chain_keys
from ububu_dist.density.model import Model
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.gaussian import gaussian_model
from ububu_dist.job.options import GRID_POINTS, METHODS, Settings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.hierarchical.groups import GroupLayer
from ububu_dist.transforms.hierarchical.layers import Transport
from ububu_dist.transforms.hierarchical.scalars import Scalars, feature_count
from ububu_dist.transforms.linear.basic import Dense, Diagonal
from ububu_dist.ububu.kernels.schedule import Schedule
from ububu_dist.ububu.multilevel.distribution import Distribution
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Grid, Readout
from ububu_dist.ububu.multilevel.reducer import estimates, reduce
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.batch import Batch
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.tasks import task_work

GRADIENTS = tuple(METHODS)
SIZING = Sizing(batch=64, step_seconds=1e-7)
# With launches this quick its batches are a few hundred chains wide, which a CPU can run.
SMALL_GPU = GPUS["a100"]._replace(launch_seconds=1e-9)
PRECISIONS = np.linspace(1, 4, 1000)
GAUSSIAN_SIZING = Sizing(batch=8, step_seconds=1e-6)


def settings_for(gradients="exact", **changes):
    method = METHODS[gradients]
    values = {
        "gradients": gradients,
        "chains": 64,
        "replicates": 4,
        "samples": 4,
        "burn_in": 2,
        "burn_in_per_level": 1,
        "step_size": 0.75,
        "friction": 1.0,
        "level_fraction": 1 / 16,
        "level_decay": method.level_decay,
        "richardson": method.richardson,
        "minibatch": 6 if gradients == "svrg" else None,
        "anchor_every": 3 if method.laplace_base else None,
        "precondition": "dense",
        "control_variates": False,
        "dtype": "float64",
    }
    return Settings(**values | changes)


class Logistic:
    """A skewed posterior in two dimensions, in NumPy. Its outputs are the parameters and one probability."""

    prior_variance = 2.0
    query = np.array([1.0, 0.5])
    features = np.column_stack([np.ones(16), np.linspace(-1.5, 1.5, 16)])
    labels = np.array([0, 1, 0, 0, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1.0])

    def __init__(self):
        self.mode = np.zeros(2)
        for _ in range(20):
            self.mode -= np.linalg.solve(self.hessian(self.mode), self.gradient(self.mode))
        self.matrix = np.linalg.cholesky(np.linalg.inv(self.hessian(self.mode)))
        self.centre = self.outputs(self.mode)
        slope = self.centre[2] * (1 - self.centre[2])
        self.jacobian = np.vstack([np.eye(2), slope * self.query]) @ self.matrix

    def row_gradients(self, x):
        return (expit(self.features @ x) - self.labels)[:, None] * self.features

    def gradient(self, x):
        return x / self.prior_variance + self.row_gradients(x).sum(axis=0)

    def hessian(self, x):
        p = expit(self.features @ x)
        return np.eye(2) / self.prior_variance + self.features.T * (p * (1 - p)) @ self.features

    def outputs(self, x):
        return np.concatenate([x, expit(x @ self.query)[..., None]], axis=-1)

    def potential(self, x):
        logits = x @ self.features.T
        likelihood = (np.logaddexp(0, logits) - self.labels * logits).sum(axis=-1)
        return likelihood + (x**2).sum(axis=-1) / (2 * self.prior_variance)

    def quantiles(self, probabilities):
        """[probabilities, outputs]. Each output grows along one direction; the other is integrated out."""
        along, across, found = np.linspace(-5, 10, 1501), np.linspace(-9, 9, 61), []
        for direction in ([1.0, 0.0], [0.0, 1.0], self.query):
            basis = np.linalg.inv([direction, [-direction[1], direction[0]]])
            x = np.stack(np.meshgrid(along, across, indexing="ij"), axis=-1) @ basis.T
            density = np.exp(-self.potential(x)).sum(axis=1)
            found.append(np.interp(probabilities, (np.cumsum(density) - density / 2) / density.sum(), along))
        return np.column_stack([*found[:2], expit(found[2])])

    def quadrature(self, laplace=False):
        """The outputs' means and sds, by the trapezoid rule, which converges geometrically here."""
        z = np.stack(np.meshgrid(*[np.linspace(-14, 14, 281)] * 2), axis=-1).reshape(-1, 2)
        x = self.mode + z @ self.matrix.T
        weights = np.exp(-(z**2).sum(axis=1) / 2 if laplace else -self.potential(x))
        mean = np.average(self.outputs(x), axis=0, weights=weights)
        return mean, np.sqrt(np.average((self.outputs(x) - mean) ** 2, axis=0, weights=weights))

    def model(self):
        def log_likelihood(beta, rows):
            logits = rows["features"] @ beta
            return rows["labels"] @ logits - jnp.log1p(jnp.exp(logits)).sum()

        return Model(
            init=np.zeros(2),
            data={"features": self.features, "labels": self.labels},
            log_prior=lambda beta: -beta @ beta / (2 * self.prior_variance),
            log_likelihood=log_likelihood,
            observables=lambda beta: {"p": jax.nn.sigmoid(beta @ self.query)},
            keep_parameters=True,
        )


LOGISTIC = Logistic()


def readout_for(centre, jacobian_norm=None, rounding=0.0):
    """Its coefficients are unequal and not 1, so that no mix-up between them can cancel."""
    ones = np.ones(len(centre))
    norm = ones if jacobian_norm is None else jacobian_norm
    return Readout(np.asarray(centre, float), norm, 0.9 * ones, 0.7 * ones, rounding * ones, 0.2 * ones)


def engine_for(model, geometry, readout, device=None):
    engine = Engine(device)
    engine.receive("target", Target(model))
    engine.receive("geometry", geometry)
    engine.receive("readout", readout)
    return engine


@cache
def logistic_engine(device=None):
    geometry = Geometry("dense", LOGISTIC.mode, Dense(LOGISTIC.matrix))
    readout = readout_for(LOGISTIC.centre, (LOGISTIC.jacobian**2).sum(axis=1))
    grid = Grid.smooth(LOGISTIC.quantiles(ndtr(np.linspace(-3.1, 3.3, GRID_POINTS))))
    return engine_for(LOGISTIC.model(), geometry, readout._replace(grid=grid), device)


@cache
def gaussian_engine():
    """The Gaussian with `PRECISIONS`, not whitened. The last output is the norm."""
    size = len(PRECISIONS)
    geometry = Geometry("none", np.zeros(size), Diagonal(np.ones(size)))
    readout = readout_for(np.zeros(size + 1), np.append(np.ones(size), 0))
    return engine_for(gaussian_model(size, PRECISIONS[-1]), geometry, readout)


def random_transport(scalars, layers, size=0.3):
    """With arbitrary weights of about this size. `layers` has each one's size, and whether it is declared."""
    random, features = np.random.default_rng(0), feature_count(scalars)

    def noise(*shape):
        return size * random.standard_normal(shape)

    plain = Scalars.affine(noise(scalars), np.eye(scalars) + np.tril(noise(scalars, scalars)))
    first = Scalars(*plain[:2], *jax.tree.map(lambda zeros: noise(*zeros.shape), plain[2:]))
    sizes, built = [], []
    for count, declared in layers:
        shapes = [(features, 2 * (not declared), count), (count,), (count,), (features, 3, count), (2, count)]
        shapes += [(count,), (features,), (len(sizes) + sum(sizes), count), (sizes.count(count), count)]
        built.append(GroupLayer(noise(count), np.exp(noise(count)), *(noise(*shape) for shape in shapes)))
        sizes.append(count)
    order = random.permutation(scalars + sum(sizes))
    return Transport(order, np.argsort(order), first, tuple(built))


def keys_for(chains, seed=1):
    return chain_keys(seed, Stream.CHAINS, 0, 0, np.arange(chains))


def ladder_averages(engine, settings, level, rungs, keys, sizing=SIZING):
    """Each rung's averages over the window, as [rungs, chains, statistic, outputs]."""
    batch = Batch(engine, Schedule(settings, level, rungs), sizing, keys)
    batch.run_to(batch.schedule.end)
    return batch.take_averages()


class Run(NamedTuple):
    plan: Plan
    results: list
    readout: Readout

    def reduction(self):
        return reduce(self.plan, frozenset(result.task for result in self.results), self.results)

    def estimates(self):
        return estimates(self.reduction().moments.values(), self.readout.centre, self.readout.rounding)

    def distribution(self, terms=slice(None)):
        return Distribution(self.readout.grid, list(self.reduction().shares.values())[terms])


def run(engine, settings, seed=1, sizing=SIZING):
    plan = Plan.draw(settings, seed, sizing)
    return Run(plan, [task_work(plan, task, seconds=np.inf)(engine) for task in plan.tasks], engine.readout)


def standard_error(samples):
    """Of the mean along the first axis."""
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def assert_within(errors, found, expected, standard_errors):
    scores = np.abs(found - expected) / standard_errors
    assert np.all(scores < errors), f"off by up to {np.max(scores):.1f} standard errors"


def derived(density, x):
    """The outputs at one point, other than the parameters themselves."""
    return density.outputs(x[None])[0, density.reported_parameters :]
