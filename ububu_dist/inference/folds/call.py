"""The call `ub.cross_validate`."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.model import Model
from ububu_dist.density.native import is_native
from ububu_dist.errors import InputError
from ububu_dist.inference.folds.assignment import LOO, assign_folds
from ububu_dist.inference.folds.record import CrossValidation
from ububu_dist.inference.folds.scoring import as_density
from ububu_dist.inference.folds.validation import WEIGHTS_REMEDY, Validation
from ububu_dist.inference.many.batch import open_batch
from ububu_dist.inference.opening import job_and_model, model_of, requesting
from ububu_dist.inference.sample.container import require_arviz
from ububu_dist.job.keywords import SetUpOptions
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.outcome import Location

_MOST_FOR_LOO = 100_000  # observations. Their log likelihoods at all the draws then take 1.6 GB.
_ROUNDING = 1e-6  # relative. JAX computes some terms of a density in float32.


def cross_validate(
    model: Model | Location,
    folds: Any = 10,
    out: Location | None = None,
    *,
    weights: str | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Unpack[SetUpOptions],
) -> CrossValidation:
    """Score a model by how well it predicts each observation, when it is fitted without that one's fold.

    Args:
        model: A `Model` from a front end, or the path of a job file.
        folds: A number of random folds; or a label for each observation, such as its group; or "loo", which
            uses importance sampling where Pareto k allows, and refits elsewhere.
        out: A folder or URI to store the fits in. The same call then resumes them.
        weights: For a Stan program: the data vector by which it multiplies each observation's term.
        overrides: Keys that replace a job file's, such as `["model.prior_variance=1"]`.
        inline, address: As for `estimate`.
        options: Any of `Options`, such as `seed` and `workers`.

    Returns:
        The expected log predictive density, its errors, and any warnings, which are also printed to stderr.

    Raises:
        InputError: The model, `folds`, an option or `out` cannot be used.
        NumericalError: The fit of all the data or of a fold failed, as when its posterior is improper.
    """
    job, given = job_and_model(model, overrides, **options)
    found = cross_validate_job(job, given, out, Where(inline, address), Voice(), folds, weights)
    Voice().notices(found.warnings)
    return found


def cross_validate_job(
    job: Job,
    model: Model | None,
    out: Location | None,
    where: Where,
    voice: Voice,
    folds: Any,
    weights: str | None,
) -> CrossValidation:
    model = model_of(job, model, None)
    for note in () if is_native(model) else model.notes:  # Stan's are about what an estimate reports
        voice.warn(note)
    observations = model.workflow.observations(model, weights)
    observed = as_density(observations.scorer).layout
    count = sum(block.size for block in observed)
    if observations.keeping is not None:
        _require_same_density(model, observations.keeping(np.ones(count, bool)))
    if isinstance(folds, str) and folds == LOO:
        require_arviz()
        if count > _MOST_FOR_LOO:
            raise InputError(
                f'"loo" takes up to {_MOST_FOR_LOO:,} observations, not {count:,}. Use folds=10.'
            )
        assigned = None
    else:
        assigned = assign_folds(folds, observed, job.seed)
        if observations.keeping is None:
            raise InputError(f"To leave observations out, a Stan program needs weights. {WEIGHTS_REMEDY}")
    with requesting(job, None, out, where, voice) as request, open_batch(request, "folds") as batch:
        return Validation(batch, model, observations, observed).score(assigned)


def _require_same_density(model: Model, rebuilt: Model) -> None:
    """Folds are built by the front end, which knows nothing of a function that the user has replaced."""
    ours, theirs = map(as_density, (model, rebuilt))
    points = ours.start + np.array([probe_offsets(ours.dimension, number) for number in range(3)])
    with np.errstate(invalid="ignore"):
        own, gaps = np.array([(u := ours.evaluate(x)[0], u - theirs.evaluate(x)[0]) for x in points]).T
    if (finite := np.isfinite(gaps)).any() and np.ptp(gaps[finite]) > _ROUNDING * (
        1 + np.abs(own[finite]).max()
    ):
        raise InputError(
            "This Model's density is not that of the model that it was read from, so its folds would be "
            "those of another model. Make the change in the NumPyro, PyMC or Stan model itself."
        )
