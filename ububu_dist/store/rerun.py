"""Whether a job may continue the run that a directory holds."""

from ububu_dist.errors import InputError
from ububu_dist.job.identity import Identity, changed_files, changed_keys, changed_model
from ububu_dist.job.options import RUN_SIZES, Job
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.hints import resume_hint

_REPLICATES = "estimator.replicates"


def require_same(directory: RunDirectory, job: Job, identity: Identity) -> None:
    """Raise InputError, listing the differences, unless the job is the stored one. It may add replicates."""
    stored = directory.manifest.identity
    keys = changed_keys(stored, identity)
    if job.estimator.replicates in directory.setup.replicates or added_replicates(directory, job):
        keys = {key: line for key, line in keys.items() if key.removeprefix("estimator.") not in RUN_SIZES}
    if job.estimator.gradients == "exact" != (kind := directory.setup.settings.gradients):
        keys["estimator.gradients"] = f"estimator.gradients was {kind!r} and is now 'exact'"
    # If one model is from a job file and the other is a Python object, compare only what both have.
    mixed = (job.model is None) != (directory.manifest.job.model is None)
    keys = {key: line for key, line in keys.items() if not (mixed and key.startswith("model."))}
    differences = [*keys.values(), *changed_files(stored, identity, common_only=mixed)]
    explained = any(not line.startswith(("estimator.", "seed ")) for line in differences)
    if not explained and (difference := changed_model(stored.fingerprint, identity.fingerprint)):
        differences.insert(0, difference)
    if not differences:
        return
    remedy = "Restore the original, or choose a new directory."
    if list(keys) == [_REPLICATES] and len(differences) == 1:
        remedy = (
            f"To go on with its {directory.setup.settings.replicates} replicates: {resume_hint(directory)}"
        )
    raise InputError(f"{directory.folder.location} holds a different job: {'; '.join(differences)}. {remedy}")


def added_replicates(directory: RunDirectory, job: Job) -> int | None:
    """The job's `replicates`, if they are more than the run has."""
    asked = job.estimator.replicates
    return asked if asked is not None and asked > directory.setup.settings.replicates else None
