"""The digits, MNIST and soccer models at their true sizes, with made-up values and no set-up.

Neither a kernel's shape nor its time depends on the values.
"""

import numpy as np

from benchmarks.field_models import series
from ububu_dist.base.devices import Device
from ububu_dist.data.matches import Matches
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.frontends.builtin.soccer import soccer_model
from ububu_dist.job.options import DEFAULT_QUANTILES, METHODS, Settings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Dense, Diagonal
from ububu_dist.transforms.linear.structured import model_whitening
from ububu_dist.transforms.sparse.following import follow
from ububu_dist.transforms.sparse.marginal import Laplace
from ububu_dist.transforms.sparse.structure import find_structure
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.worker.engine import Engine

DESIGNS = {"digits": (1797, 65), "mnist": (60_000, 785)}
CLASSES = 10
TEAMS, WEEKS, GAMES = 43, 1041, 7600


def engine_of(name: str, device: Device) -> Engine:
    random = np.random.default_rng(0)
    if name == "soccer":
        home, week = random.integers(TEAMS, size=GAMES), np.arange(GAMES) % WEEKS
        games = {
            "home": home,
            "away": (home + 1) % TEAMS,
            "week": week,
            "home_goals": home % 3,
            "away_goals": week % 3,
        }
        matches = Matches(teams=tuple(map(str, range(TEAMS))), weeks=WEEKS, notes=(), **games)
        target = Target(soccer_model(matches, 0.01, 10.0))
        geometry = Geometry("structured", target.origin, model_whitening(target, target.origin))
    else:
        rows, columns = DESIGNS[name]
        design, labels = random.random((rows, columns), np.float32) / columns, np.arange(rows) % CLASSES
        names = [list(map(str, range(count))) for count in (columns, CLASSES)]
        target = Target(regression_model("softmax", Design(design, labels, *names), 0.1))
        geometry = Geometry("dense", target.origin, Dense(np.eye(target.dimension, dtype=np.float32) / 10))
    return _engine(target, geometry, device)


def field_engine(device: Device) -> Engine:
    """Of a short series, through its sparse map."""
    target, random = Target(series(300)), np.random.default_rng(0)
    laplace = Laplace(target, find_structure(target, random.normal(size=302) / 10, random))
    field, _ = follow(laplace, *laplace.peak(laplace.given(target.start)))
    return _engine(target, Geometry("sparse", target.origin, Diagonal(np.ones(302)), transform=field), device)


def _engine(target: Target, geometry: Geometry, device: Device) -> Engine:
    engine = Engine(device)
    for key, value in {
        "target": target,
        "geometry": geometry,
        "readout": Readout.plain(target.origin),
    }.items():
        engine.receive(key, value)
    return engine


def settings_of(gradients: str = "exact", **changes: object) -> Settings:
    """About those that the pilot chooses for digits."""
    method = METHODS[gradients]
    return Settings(
        gradients=gradients, chains=64, replicates=16, samples=150, burn_in=9, burn_in_per_level=4,
        step_size=0.5, friction=1.0, level_fraction=1 / 16, level_decay=method.level_decay,
        richardson=method.richardson, precondition="dense", control_variates=True, dtype="float32",
        quantiles=DEFAULT_QUANTILES,
        minibatch=1000 if gradients == "svrg" else None, anchor_every=10 if method.laplace_base else None,
    ).changed(**changes)  # fmt: skip
