"""A batch of estimates: what a worker does for each model, and the driver for the whole batch."""

import math
import time
from collections.abc import Hashable, Mapping, Sequence
from functools import partial

from ububu_dist.base.notices import Notice
from ububu_dist.density.model import Model
from ububu_dist.density.sharing import Shared
from ububu_dist.errors import InputError
from ububu_dist.inference.earlier import EarlierMap
from ububu_dist.inference.many.batch import by_encoded_key, open_batch
from ububu_dist.inference.many.task import Ended, Source
from ububu_dist.inference.opening import Request
from ububu_dist.inference.planning import draw_plan, pool_size_for, tune
from ububu_dist.job.options import Job
from ububu_dist.report.voice import Silence
from ububu_dist.runtime.inline import InlinePool
from ububu_dist.store.fits import Fits
from ububu_dist.store.packing import pack, unpack
from ububu_dist.ububu.multilevel.reducer import reduce
from ububu_dist.ububu.multilevel.result import Result, Seconds
from ububu_dist.ububu.worker.engine import Engine
from ububu_dist.ububu.worker.pool import share_run
from ububu_dist.ububu.worker.tasks import task_work

_MOST_NOTES = 10


def estimate_batch(request: Request, models: Mapping[Hashable, Source], notes: Sequence[str] = ()) -> Fits:
    """Start the requested batch, or go on with it. `notes` say how the data was read."""
    job, sources = request.job, by_encoded_key(models)
    if job.estimator.keep_draws:
        raise InputError("A batch keeps no draws. Remove keep_draws, or fit that group alone.")
    if request.replicates is not None:
        raise InputError(
            "A batch cannot be extended. Run it into a new directory, with a greater target_ess or "
            "estimator.replicates."
        )
    own = (note for source in sources.values() if isinstance(source, Model) for note in source.notes)
    for note in (notes := list(dict.fromkeys([*notes, *own]))[:_MOST_NOTES]):
        request.voice.warn(note)
    fitting = partial(_estimated, EarlierMap.stored_in(job.setup_from))
    with open_batch(request, "estimates", notes) as batch:
        batch.run({key: (source, fitting) for key, source in sources.items()})
    return Fits(batch.directory, request.kept, models.keys())


def _estimated(earlier: EarlierMap | None, job: Job, shared: Shared, engine: Engine) -> Ended:
    """What `driver.py` does, on one engine and with no store."""
    began, pool, voice = time.monotonic(), InlinePool(engine=engine), Silence()
    if job.estimator.dtype == "auto":  # shared code is compiled for one precision
        job = job.model_copy(update={"estimator": job.estimator.model_copy(update={"dtype": "float64"})})
    tuned = tune(job, shared.target, pool, voice, earlier)
    size = pool_size_for(
        tuned.model, tuned.geometry, tuned.settings, tuned.sizing, engine.device, 1, tuned.skewed
    )
    plan, set_up = draw_plan(job, tuned, size, pool, voice), time.monotonic() - began
    share_run(pool, tuned.geometry, tuned.calibration.readout)
    results = pool.in_order([task_work(plan, task, seconds=math.inf) for task in plan.tasks])
    reduction = reduce(plan, frozenset(range(len(plan.tasks))), results)  # type: ignore[arg-type]
    total = time.monotonic() - began
    result = Result(
        tuned.model.layout,
        plan,
        tuned.calibration,
        reduction,
        "complete",
        len(plan.tasks),
        Seconds(total, set_up, total - set_up),
        link=job.link,
        default_size=not job.estimator.sets_size,
    )
    packed = pack(result.of_outputs(shared.layout, shared.real))
    warnings: tuple[Notice, ...] = unpack(packed).warnings
    return Ended(packed, warnings, tuned.recognised[:, : shared.target.dimension])
