"""The result of a stored run so far. Reading changes nothing, and is safe while a driver writes."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ububu_dist.base.layout import MODE_WEIGHTS
from ububu_dist.base.notices import Notice
from ububu_dist.job.options import Settings
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.hints import PythonModelResult, resume_hint
from ububu_dist.store.manifest import MANIFEST, State, read_state
from ububu_dist.store.results import Results
from ububu_dist.store.spares import is_sound
from ububu_dist.ububu.multilevel.reducer import reduce
from ububu_dist.ububu.multilevel.result import JSON_FORMAT, Result, Seconds, Status

T = TypeVar("T")
Location = str | os.PathLike[str]


def summarise(directory: RunDirectory, results: Results) -> Result:
    """Combine the stored `results` into the run's `Result`, with warnings about any damaged files."""
    state = read_state(directory.folder) or State()
    done = results.done
    notices = _notices(state)
    if results.damaged:
        names = ", ".join(results.damaged[:3]) + (" and more" if len(results.damaged) > 3 else "")
        message = f"Damaged, and left out: {names}. To recompute: {resume_hint(directory)}"
        notices += (Notice("damaged-file", message),)
    elif not is_sound(directory.folder, MANIFEST):
        message = f"{MANIFEST} is damaged or was edited, so its spare was read. To restore it: "
        notices += (Notice("damaged-file", message + resume_hint(directory)),)
    status: Status = "complete" if len(done) == len(directory.plan.tasks) else _unfinished(state)
    result = (Result if directory.manifest.job.model else PythonModelResult)(
        layout=directory.setup.layout,
        plan=directory.plan,
        calibration=directory.calibration,
        reduction=reduce(directory.plan, done, results),
        status=status,
        tasks_done=len(done),
        seconds=_seconds(state),
        out=directory.folder.location,
        notices=notices,
        link=directory.manifest.job.link,
        default_size=not directory.manifest.job.estimator.sets_size,
    )
    if result.layout[-1].name != MODE_WEIGHTS:
        return result
    return result.of_outputs(own := result.layout[:-1], np.arange(sum(block.size for block in own)))


def load_result(location: Location) -> Result:
    return read_steadily(location, lambda directory: summarise(directory, directory.results()))


def load_document(location: Location) -> dict[str, Any]:
    """The run's JSON document, which has the same keys whether or not the set-up has finished."""
    directory = RunDirectory.open(location)
    if directory.manifest.setup is not None:
        return load_result(location).to_dict()
    state, estimator = read_state(directory.folder) or State(), directory.manifest.job.estimator
    waiting = (
        "The set-up has not finished. If no driver is running, give the command that began it again. For an "
        f"estimate, that is the same as: {resume_hint(directory)}"
    )
    notices = _notices(state) if state.failure else (*state.notices, Notice("setup", waiting))
    return {
        "format": JSON_FORMAT,
        "status": _unfinished(state),
        "method": None,
        "unbiased": estimator.max_level is None,
        "tasks": {"done": 0, "total": 0},
        "replicates": {"used": 0, "total": estimator.replicates},
        "quantities": [],
        "terms": [],
        "taming": [],
        "divergences": None,
        "gradient_evaluations": 0,
        "seconds": _seconds(state)._asdict(),
        "settings": dict.fromkeys(Settings.model_fields)
        | {key: None if value == "auto" else value for key, value in estimator},
        "link": directory.manifest.job.link,
        "warnings": [notice._asdict() for notice in notices],
    }


def read_steadily(location: Location, read: Callable[[RunDirectory], T]) -> T:
    """Open the run and call `read` on it. Retry if a running driver merges the files that are being read."""
    for _ in range(3):
        try:
            return read(RunDirectory.open(location))
        except FileNotFoundError:
            continue
    return read(RunDirectory.open(location))


def _unfinished(state: State) -> Status:
    return "failed" if state.failure else "partial"


def _notices(state: State) -> tuple[Notice, ...]:
    return (Notice("failed", state.failure), *state.notices) if state.failure else state.notices


def _seconds(state: State) -> Seconds:
    return Seconds(state.total_seconds, state.setup_seconds, state.sampling_seconds)
