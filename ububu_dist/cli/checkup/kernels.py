"""Each kind of kernel, run on a small model from the start of its chains to their moments."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ububu_dist.base.devices import Device
from ububu_dist.data.matches import Matches
from ububu_dist.density.traced.target import Target
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.builtin.regression import regression_model
from ububu_dist.frontends.builtin.soccer import soccer_model
from ububu_dist.job.options import METHODS, Gradients, Settings
from ububu_dist.transforms.geometry import Geometry
from ububu_dist.transforms.linear.basic import Dense
from ububu_dist.transforms.linear.on_host import OnHost
from ububu_dist.transforms.linear.structured import model_whitening
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Readout
from ububu_dist.ububu.multilevel.sizing import Sizing
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.tasks import task_work

_CHAINS = 4
_TEAMS, _WEEKS = 4, 7
# By name: the model, the gradients, control variates, and the dtype in which a worker is tested.
KERNELS: dict[str, tuple[str, Gradients, bool, str]] = {
    "exact": ("regression", "exact", True, "float32"),
    "svrg": ("regression", "svrg", True, "float32"),
    "approx": ("regression", "approx", False, "float32"),
    "structured": ("soccer", "exact", False, "float64"),
}


def kernel_results(device: Device, dtype: str | None = None) -> Iterator[tuple[str, np.ndarray]]:
    """Each kernel's name and its moments for levels 0 and 1, in `dtype` or else the dtype in KERNELS."""
    engines = {"regression": regression_engine(device, 200, 4, 3), "soccer": _soccer_engine(device)}
    for name, (model, gradients, control_variates, usual) in KERNELS.items():
        settings = trial_settings(gradients, control_variates=control_variates, dtype=dtype or usual)
        plan = Plan.draw(settings, 0, Sizing(_CHAINS, 1e-6))
        task = next(task for task in plan.tasks if task.term.name == "0-1")
        result: Any = task_work(plan, task, seconds=np.inf)(engines[model])
        yield name, result.moments


def trial_settings(gradients: Gradients, **changes: Any) -> Settings:
    method = METHODS[gradients]
    return Settings(
        gradients=gradients, chains=_CHAINS, replicates=2, samples=8, burn_in=2, burn_in_per_level=1,
        step_size=0.5, friction=1.0, level_fraction=1.0, level_decay=method.level_decay, max_level=2,
        richardson=method.richardson, precondition="dense", control_variates=True, dtype="float32",
        minibatch=50 if gradients == "svrg" else None, anchor_every=3 if method.laplace_base else None,
    ).changed(**changes)  # fmt: skip


def regression_engine(device: Device, rows: int, columns: int, classes: int) -> Engine:
    """An engine with a random softmax regression. Small features keep it stable with almost no whitening."""
    random, dimension = np.random.default_rng(0), columns * classes
    design = random.standard_normal((rows, columns)) / np.sqrt(rows)
    features, labels = ([str(at) for at in range(count)] for count in (columns, classes))
    model = regression_model("softmax", Design(design, np.arange(rows) % classes, features, labels), 1.0)
    matrix = np.eye(dimension) + np.triu(random.standard_normal((dimension, dimension))) / (4 * dimension)
    return _engine(device, Target(model), Geometry("dense", np.zeros(dimension), Dense(matrix)))


def _soccer_engine(device: Device) -> Engine:
    game = np.arange(_TEAMS * _WEEKS)
    teams, home, away = tuple(map(str, range(_TEAMS))), game % _TEAMS, (game + 1) % _TEAMS
    matches = Matches(teams, _WEEKS, home, away, game // _TEAMS, game % 3, game % 2, ())
    target = Target(soccer_model(matches, 0.01, 1.0))
    return _engine(
        device, target, Geometry("structured", target.origin, model_whitening(target, target.origin))
    )


def _engine(device: Device, target: Target, geometry: Geometry) -> Engine:
    engine, ones = Engine(device), np.ones(target.output_count)
    readout = Readout.plain(geometry.centre, OnHost(geometry.whitening).variances())
    engine.receive("target", target)
    engine.receive("geometry", geometry)
    engine.receive("readout", readout._replace(mean_coefficient=ones / 2, square_coefficient=ones / 2))
    return engine
