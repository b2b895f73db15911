"""What identifies a job, so that a stored run is continued only by the same job, and how two jobs differ."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.job.inputs import input_files, replace_paths
from ububu_dist.job.options import Job

_DIFFERENCES = {
    "data": "the model's data has changed",
    "layout": "the model's parameters or outputs have other names or shapes",
    "density": "the model's log density has changed",
    "density near the start": "the model's log density has changed",
    "observables": "the model's observables have changed",
    "inputs": "the model's data or constants have changed",
}


class Identity(NamedTuple):
    """What must match for a job to continue a run. Nothing in it depends on where the files are."""

    keys: dict[str, Any]  # the job, flattened, without its resources
    hashes: dict[str, str]  # of the data files and the model's source files, by the key that names each
    fingerprint: dict[str, Any]  # hashes and numerical values that identify the built model


def identify(job: Job, hashes: dict[str, str], fingerprint: dict[str, Any]) -> Identity:
    # Files are compared by hash and not by path, because paths change, as they do with every submission.
    files = dict.fromkeys(input_files(job.model) if job.model else [], "<file>")
    # Defaults are left out, so that older runs still match after a later version adds a key.
    keys = dict(
        _flatten(
            replace_paths(job.model_dump(exclude={"resources", "setup_from"}, exclude_defaults=True), files)
        )
    )
    if keys.get("estimator.gradients") == "exact":  # the default of earlier releases
        del keys["estimator.gradients"]
    return Identity(keys, hashes, fingerprint)


def changed_keys(stored: Identity, current: Identity) -> dict[str, str]:
    """The job keys whose values differ, each with a phrase that gives the old and the new value."""
    return {
        key: f"{key} was {_show(old)} and is now {_show(new)}"
        for key in stored.keys | current.keys
        if _differ(old := stored.keys.get(key), new := current.keys.get(key))
    }


def changed_files(stored: Identity, current: Identity, common_only: bool) -> list[str]:
    roles = sorted((set.intersection if common_only else set.union)(set(stored.hashes), current.hashes))
    return [f"{role} has changed" for role in roles if stored.hashes.get(role) != current.hashes.get(role)]


def changed_model(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """A phrase that says how the models with these fingerprints differ, or None if they agree."""
    for key in (key for key in current if key in stored):
        if isinstance(current[key], str):
            same = stored[key] == current[key]
        else:
            before, now = (np.array(found[key], np.float64) for found in (stored, current))
            same = np.allclose(before, now, rtol=1e-11, atol=1e-11, equal_nan=True)
        if not same:
            return _DIFFERENCES[key.partition(":")[0]]
    return None


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _differ(old: Any, new: Any) -> bool:
    return old != new and repr(old) != repr(new)  # nan is the same setting as nan


def _show(value: Any) -> str:
    return "the default" if value is None else f"{value!r:.80}"
