"""From a model or a job to plain draws."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from ububu_dist.errors import InputError
from ububu_dist.job.options import Job
from ububu_dist.markov.container import check_names, require_arviz, to_container
from ububu_dist.pipeline import job_and_model, prepared, requesting
from ububu_dist.report.voice import Voice
from ububu_dist.runtime.launch import Where
from ububu_dist.store.manifest import read_manifest
from ububu_dist.store.outcome import Location

if TYPE_CHECKING:
    from ububu_dist.markov.draws import Drawn
    from ububu_dist.models.model import Model
    from ububu_dist.models.target import Target

_MOST = {"draws": 10**6, "chains": 4096}
_MOST_VALUES = 5 * 10**8  # chains × draws × quantities: 4 GB, which the driver holds twice over


def sample(
    model: "Model | Location",
    draws: int = 1000,
    chains: int = 4,
    *,
    out: Location | None = None,
    overrides: Sequence[str] = (),
    inline: bool = False,
    address: str | None = None,
    **options: Any,
) -> Any:
    """Equally weighted draws of a model or a job file, `draws` from each chain, in ArviZ's container.

    They are ordinary MCMC draws, by Metropolised RHMC: unlike `estimate`, they are not free of burn-in bias.
    The set-up of a run at `out` is reused; if there is none, it is stored there. `options`, such as `seed`,
    `start` and `workers`, are as for `estimate`.
    """
    job, given = job_and_model(model, overrides, **options)
    target, drawn = sample_job(job, given, out, Where(inline, address), Voice(), draws, chains)
    Voice().notices(drawn.notices)
    return to_container(target, drawn)


def sample_job(
    job: Job, model: "Model | None", out: Location | None, where: Where, voice: Voice, draws: int, chains: int
) -> tuple["Target", "Drawn"]:
    for name, count in {"draws": draws, "chains": chains}.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= _MOST[name]:
            raise InputError(
                f"{name} = {count!r:.40} cannot be. Give a whole number from 1 to {_MOST[name]:,}."
            )
    require_arviz()

    from ububu_dist.markov.draws import draw

    def check(target: "Target") -> None:
        check_names(target.layout)
        if (values := int(chains) * int(draws) * target.outputs) > _MOST_VALUES:
            raise InputError(
                f"The draws would hold {values:,} values, and the limit is {_MOST_VALUES:,}. Ask for fewer, "
                "or report fewer outputs."
            )

    with requesting(job, model, out, where, voice) as request:
        stored = read_manifest(request.out)
        if stored is not None and stored.setup is not None:
            # Any set-up of the same model will do, whatever the run's own seed and size.
            own = stored.job.model_copy(update={"model": job.model, "resources": job.resources})
        else:
            own = job if request.kept else job.without_quantiles()
        with prepared(request._replace(job=own), check) as (directory, target, pool):
            return target, draw(directory, target, pool, voice, job.seed, int(chains), int(draws))
