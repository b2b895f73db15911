"""Run directories filled with made-up results, for tests of the driver that need no JAX."""

import numpy as np
from scipy.special import ndtr

from ububu_dist.base.layout import Block
from ububu_dist.job.identity import Identity
from ububu_dist.job.options import GRID_POINTS, Job, Settings
from ububu_dist.job.specs import GaussianSpec
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import Manifest
from ububu_dist.store.result_files import Finished, TaskRecord
from ububu_dist.ububu.multilevel.moments import Moments
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Calibration, Grid, Readout, TaskResult
from ububu_dist.ububu.multilevel.sizing import Sizing

SETTINGS = Settings(
    gradients="exact", chains=64, replicates=8, samples=50, burn_in=10, burn_in_per_level=10,
    step_size=1, friction=1, level_fraction=1 / 16, level_decay=4, richardson=1 / 4,
    precondition="none", control_variates=False, dtype="float64",
)  # fmt: skip
LAYOUT = (Block("x", (3,)),)
POINTS = np.linspace(-3, 3, GRID_POINTS)[:, None]


def make_plan(batch=24, step_seconds=1.0, **changes):
    return Plan.draw(SETTINGS.changed(**changes), 1, Sizing(batch, step_seconds))


def make_run(location, layout=LAYOUT, **changes):
    folder = Folder(location)
    folder.create()
    job = Job(seed=1, model=GaussianSpec(kind="gaussian", dimension=3))
    run = RunDirectory.begin(folder, Manifest(version="0", job=job, identity=Identity({}, {}, {})))
    readout = Readout.plain(np.zeros(sum(block.size for block in layout)))
    if changes.get("quantiles"):
        readout = readout._replace(grid=Grid.smooth(POINTS + readout.centre))
    run.store_setup(layout, {"centre": np.zeros(3)}, Calibration(readout, (), 10.0), make_plan(**changes))
    return run


def chain_values(task, outputs=3):
    values = np.random.default_rng(task.id).normal(0, 0.1, (len(task.chains), 2, outputs))
    return values + np.array([[0], [task.term.name == "0"]])


def chain_shares(task, outputs=3):
    """About a standard normal's."""
    noise = np.random.default_rng(task.id).normal(0, 0.1, (len(task.chains), 1, outputs))
    return ndtr(-POINTS) * (task.term.name == "0") + noise * ndtr(POINTS) * ndtr(-POINTS)


def finished(task, outputs=3, traced=False):
    replicates, firsts, sizes = np.unique(
        np.asarray(task.chains) // task.term.copies, return_index=True, return_counts=True
    )
    moments = np.stack(
        [Moments.of(part).values for part in np.split(chain_values(task, outputs), firsts[1:])]
    )
    record = TaskRecord(task.id, "node", f"worker {task.id % 2}", "cpu", "", task.id, task.id + 0.5)
    shares = (
        np.stack([(chain_shares(task, outputs) ** power).sum(axis=0) for power in (1, 2)]) if traced else None
    )
    return Finished(TaskResult(task.id, replicates, sizes, moments, 7.0, shares=shares), record)


def fill(run, tasks=None, per_file=8):
    outputs = len(run.calibration.readout.centre)
    results, tasks = run.results(), list(run.plan.tasks if tasks is None else tasks)
    for start in range(0, len(tasks), per_file):
        results.add(
            [
                finished(task, outputs, bool(run.plan.settings.quantiles))
                for task in tasks[start : start + per_file]
            ]
        )
    return run
