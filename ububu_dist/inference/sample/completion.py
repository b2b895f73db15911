"""Gets ArviZ's other groups from the front end: data, log likelihoods, predictions and generated quantities.

`try_groups` computes the groups at one point before sampling, so that errors appear early. `complete` then
computes them at every draw.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import psutil

from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.workflow import Groups, Wanted
from ububu_dist.errors import InputError

if TYPE_CHECKING:
    from ububu_dist.density.interface import LogDensity

# The groups with values for each draw
VARYING = ("log_likelihood", "posterior_predictive", "log_prior", "prior_predictive", "prior", "posterior")
_MOST_VALUES = 5 * 10**8  # 4 GB
_BYTES_PER_VALUE = 16  # the driver holds two float64 copies of each value
_AT_ONCE = 1 << 24  # the most values to compute in one call to the front end


class Rehearsal(NamedTuple):
    """The outcome of computing the groups at one point, before sampling."""

    groups: Groups  # at that point, without the generated quantities that would not fit in memory
    values: int  # the number of values computed for each draw, including those that are then left out
    notices: tuple[Notice, ...]


def wanted_groups(**options: Any) -> Wanted:
    """Check the options that ask for groups, and convert each to a bool or a tuple of names."""

    def names(option: str, given: Any) -> Any:
        if given is None or isinstance(given, bool | np.bool_):
            return bool(given)
        if option == "log_prior":
            raise InputError(f"log_prior = {given!r:.40} cannot be. Give True or False.")
        own = (given,) if isinstance(given, str) else given
        if not isinstance(own, list | tuple) or not all(isinstance(each, str) for each in own):
            raise InputError(f"{option} = {given!r:.40} cannot be. Give True, a name, or a list of names.")
        return tuple(own) or False

    return Wanted(**{option: names(option, given) for option, given in options.items()})


def try_groups(density: "LogDensity", wanted: Wanted, draws: int) -> Rehearsal:
    """Compute the groups at the starting point, and check that `draws` draws of them would fit in memory.

    Generated quantities that the user did not ask for are left out, largest first, until the rest fit.

    Raises:
        InputError: The model cannot give a wanted group, or the outputs and wanted groups would not fit.
    """
    groups = _groups_at(density, density.start[None], wanted, 0)[0]
    room = min(_MOST_VALUES, psutil.virtual_memory().total // _BYTES_PER_VALUE)
    sizes = {
        group: {name: each.values.size for name, each in getattr(groups, group).items()} for group in VARYING
    }
    needs = {group: draws * sum(sizes[group].values()) for group in VARYING} | {
        "posterior": draws * density.output_count
    }
    if wanted.prior_predictive:
        try:
            predicted = _groups_at(
                density, density.start[None], Wanted(predictive=wanted.prior_predictive), 0
            )[0]
        except InputError as error:
            raise type(error)(f"prior_predictive takes the same variables as predictive. {error}") from None
        needs["prior"] = needs["posterior"]
        needs["prior_predictive"] = draws * sum(
            each.values.size for each in predicted.posterior_predictive.values()
        )
    if (total := sum(needs.values())) > room:
        largest = max(needs, key=needs.__getitem__)
        remedy = "report fewer outputs" if largest == "posterior" else "leave that group out"
        raise InputError(
            f"The draws would hold {total:,} values, {needs[largest]:,} of them in {largest}, and the "
            f"limit is {room:,}. Ask for fewer, or {remedy}."
        )
    extra = {
        name: size
        for name, size in sizes["posterior"].items()
        if name not in {block.name for block in density.layout}
    }
    dropped = []
    while total + draws * sum(extra.values()) > room:
        dropped.append(name := max(extra, key=extra.__getitem__))
        del extra[name]
    message = f"Left out {listed(dropped)}, for which there is no room. Ask for fewer draws."
    return Rehearsal(
        groups._replace(posterior={name: groups.posterior[name] for name in extra}),
        sum(sum(each.values()) for each in sizes.values()),
        (Notice("generated-quantities", message),) * bool(dropped),
    )


def complete(
    density: "LogDensity", trial: Rehearsal, wanted: Wanted, x: np.ndarray, seed: int
) -> tuple[Groups, list[Notice]]:
    """Compute the groups at the draws `x`, [draws, dimension]. Returns the groups and any warnings."""
    notices = {notice.message: notice for notice in trial.notices}

    def parts() -> Iterator[Groups]:
        step = max(_AT_ONCE // max(trial.values, 1), 1)
        for first in range(0, len(x), step):
            own = int(np.random.SeedSequence([seed, first]).generate_state(1)[0])
            groups, said = _groups_at(density, x[first : first + step], wanted, own)
            notices.update((notice.message.partition(":")[0], notice) for notice in said)
            yield groups._replace(posterior={name: groups.posterior[name] for name in trial.groups.posterior})

    found = list(parts())
    whole = {
        group: {
            name: each._replace(values=np.concatenate([getattr(part, group)[name].values for part in found]))
            for name, each in getattr(found[0], group).items()
        }
        for group in VARYING
    }
    return found[0]._replace(**whole), list(notices.values())


def _groups_at(
    density: "LogDensity", x: np.ndarray, wanted: Wanted, seed: int
) -> tuple[Groups, list[Notice]]:
    """All the wanted groups at the rows of x, except those that need draws from the prior."""
    groups, notices = density.workflow.groups(density.params(x), wanted, seed)
    log_prior, more = density.workflow.log_priors(density.params(x)) if wanted.log_prior else ({}, [])
    return groups._replace(log_prior=log_prior), [*notices, *more]
