"""`FitTask`: all of one fit, from building its model to its result, as work for one worker."""

import dataclasses
import hashlib
import json
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.encoding import encode
from ububu_dist.base.notices import Notice
from ububu_dist.density.fingerprint import at_draws, fingerprint, recognises
from ububu_dist.density.model import HOW_TO_WRAP, Model
from ububu_dist.density.sharing import Shared
from ububu_dist.density.traced.shipping import pickle_by_value
from ububu_dist.density.traced.trees import split_arrays
from ububu_dist.density.user_code import blaming_user
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import InputError, NumericalError, UbubuError
from ububu_dist.job.identity import changed_model
from ububu_dist.job.options import Job
from ububu_dist.runtime.pool import device_fault
from ububu_dist.store.batch import FitRow
from ububu_dist.ububu.worker.engine import Engine

Source = Model | Callable[[], Model]

# A single fit spends some seconds compiling, and so takes more time for its checks and its sampling than it
# needs. A fit that compiles nothing takes only this share of those times. `benchmarks/many` has the coverage.
_SPARE = 0.1


class Ended(NamedTuple):
    value: dict[str, Any]  # plain data
    warnings: tuple[Notice, ...]
    draws: np.ndarray  # some rows of x from the posterior


Fitting = Callable[[Job, Shared, Engine], Ended]


@dataclasses.dataclass(frozen=True)
class FitTask:
    """Calling it gives the fit's row, with any failure; or None if the model is the one that `known` names.

    Attributes:
        key: As from `encode_key`.
        source: The model, or a function that builds it.
        fitting: What to do with the model.
        job: The batch's options. The fit's seed comes from the job's seed and the key.
        known: The `identity` of the row that is stored for this key, if any.
    """

    key: str
    source: Source
    fitting: Fitting
    job: Job
    known: str

    def __call__(self, engine: Engine) -> FitRow | None:
        identity: dict[str, Any] = {}
        try:
            shared = engine.shared_code.checked(_built(self.source), self.job.start, self.job.estimator)
            values = {**fingerprint(shared.target), **(shared.signature or {})}
            identity = {"hashes": dict(shared.target.model.hashes), "values": values}
            if self.known and _is_same(json.loads(self.known), identity, shared):
                return None
            shared.target.usage.spare = _SPARE
            value, warnings, draws = self.fitting(self._own_job(), shared, engine)
            if shared.signature is None:
                identity["draws"] = at_draws(shared.target, draws).tolist()
            value |= {"warnings": [tuple(notice) for notice in warnings]}
            codes = " ".join(dict.fromkeys(notice.code for notice in warnings))
            return FitRow(self.key, json.dumps(identity), "", codes, *encode(value))
        except Exception as error:
            if device_fault(error):
                raise
            # Only a fault of the posterior is sure to happen again, so any other failure will be retried.
            return failed(self.key, error, identity if isinstance(error, NumericalError) else {})

    def _own_job(self) -> Job:
        digest = hashlib.sha256(f"{self.job.seed} {self.key}".encode()).digest()
        return self.job.model_copy(update={"seed": int.from_bytes(digest[:8]) >> 1})

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's code is pickled by value, as the task is sent. Any error fails this fit alone."""
        try:
            source = _built(self.source) if isinstance(self.source, Model) else self.source
            return _Sent, (self.key, pickle_by_value(vars(self) | {"source": source}))
        except InputError as error:
            return _Sent, (self.key, failed(self.key, error))


@dataclasses.dataclass(frozen=True)
class _Sent:
    key: str
    task: bytes | FitRow

    def __call__(self, engine: Engine) -> FitRow | None:
        if isinstance(self.task, FitRow):
            return self.task
        try:
            task = FitTask(**pickle.loads(self.task))
        except Exception as error:
            remedy = "Every node needs the packages that the model imports, in the driver's versions."
            return failed(self.key, InputError(f"A worker cannot load the model: {error}. {remedy}"))
        return task(engine)


def failed(key: str, error: Exception, identity: dict[str, Any] | None = None) -> FitRow:
    message = str(error) if isinstance(error, UbubuError) else f"{type(error).__name__}: {error}"
    return FitRow(key, json.dumps(identity) if identity else "", message.encode(errors="replace").decode())


def _built(source: Source) -> Model:
    """The model, without its front end's record of the data, which a fit does not need."""
    with blaming_user("The function that builds the model"):
        model = source if isinstance(source, Model) else source()
    if not isinstance(model, Model):
        raise InputError(f"The function returned a {type(model).__name__}, and not a Model. {HOW_TO_WRAP}")
    if model.workflow.is_empty() or {len(each) for each in split_arrays(model.data)[1] if each.ndim} == {0}:
        raise InputError(
            "The model has no rows of data, so its posterior is its prior. Leave this group out."
        )
    return dataclasses.replace(model, workflow=Workflow())


def _is_same(stored: dict[str, Any], current: dict[str, Any], shared: Shared) -> bool:
    if stored["hashes"] != current["hashes"] or changed_model(stored["values"], current["values"]):
        return False
    return "draws" not in stored or recognises(shared.target, np.array(stored["draws"]))
