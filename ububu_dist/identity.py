"""Whether a job is the one that a run directory holds."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ububu_dist.errors import InputError
from ububu_dist.job import RUN_SIZES, Job
from ububu_dist.models.inputs import input_files, replace_paths
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.hints import resume_hint
from ububu_dist.store.manifest import Identity

if TYPE_CHECKING:
    from ububu_dist.models.target import Target

_REPLICATES = "estimator.replicates"


def identify(job: Job, target: "Target", hashes: dict[str, str]) -> Identity:
    # A file counts by its hash, so that a job can move, as it does with every submission.
    files = dict.fromkeys(input_files(job.model) if job.model else [], "<file>")
    # Defaults are left out, so that a key added in a later version does not disown older runs.
    keys = dict(_flatten(replace_paths(job.model_dump(exclude={"resources"}, exclude_defaults=True), files)))
    return Identity(keys, hashes, target.fingerprint())


def require_same(directory: RunDirectory, job: Job, identity: Identity, target: "Target") -> None:
    """It may ask for more replicates than the run has, which `added_replicates` then gives."""
    stored = directory.manifest.identity
    keys = [
        key for key in stored.keys | identity.keys if _differ(stored.keys.get(key), identity.keys.get(key))
    ]
    if job.estimator.replicates in directory.setup.replicates or added_replicates(directory, job):
        keys = [key for key in keys if key.removeprefix("estimator.") not in RUN_SIZES]
    differences = [
        f"{key} was {_show(stored.keys.get(key))} and is now {_show(identity.keys.get(key))}" for key in keys
    ]
    hashes = stored.hashes | identity.hashes
    differences += [
        f"{role} has changed" for role in hashes if stored.hashes.get(role) != identity.hashes.get(role)
    ]
    if (job.model is None) != (directory.manifest.job.model is None):
        # One route has a job file and the other a Python object, so only the built models compare.
        differences = [
            line for key, line in zip(keys, differences, strict=False) if not key.startswith("model.")
        ]
    explained = any(not line.startswith(("estimator.", "seed ")) for line in differences)
    if not explained and (difference := target.difference(stored.fingerprint)):
        differences.insert(0, difference)
    if not differences:
        return
    remedy = "Restore the original, or choose a new directory."
    if keys == [_REPLICATES] and len(differences) == 1:
        remedy = (
            f"To go on with its {directory.setup.settings.replicates} replicates: {resume_hint(directory)}"
        )
    raise InputError(f"{directory.folder.location} holds a different job: {'; '.join(differences)}. {remedy}")


def added_replicates(directory: RunDirectory, job: Job) -> int | None:
    """The job's `replicates`, if they are more than the run has."""
    asked = job.estimator.replicates
    return asked if asked is not None and asked > directory.setup.settings.replicates else None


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
