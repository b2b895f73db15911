"""The rest of ArviZ's groups, from the front end: a trial before any sampling, then all the draws in turn."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import psutil

from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.workflow import Groups, Names, Wanted
from ububu_dist.errors import InputError

if TYPE_CHECKING:
    from ububu_dist.density.interface import LogDensity

VARYING = ("log_likelihood", "posterior_predictive", "posterior")  # with the draw
_MOST_VALUES = 5 * 10**8  # 4 GB
_BYTES_PER_VALUE = 16  # the driver holds each twice over
_AT_ONCE = 1 << 24  # values


class Rehearsal(NamedTuple):
    groups: Groups  # of one draw, without what would not fit
    values: int  # in a draw, with that
    notices: tuple[Notice, ...]


def wanted_groups(**options: Any) -> Wanted:
    def names(option: str, given: Any) -> Names:
        if given is None or isinstance(given, bool | np.bool_):
            return bool(given)
        own = (given,) if isinstance(given, str) else given
        if not isinstance(own, list | tuple) or not all(isinstance(each, str) for each in own):
            raise InputError(f"{option} = {given!r:.40} cannot be. Give True, a name, or a list of names.")
        return tuple(own) or False

    return Wanted(**{option: names(option, given) for option, given in options.items()})


def try_groups(density: "LogDensity", wanted: Wanted, draws: int) -> Rehearsal:
    """Refuse what cannot be had, or held. Generated quantities that nobody asked for give way instead."""
    groups = density.workflow.groups(density.params(density.start[None]), wanted, 0)[0]
    room = min(_MOST_VALUES, psutil.virtual_memory().total // _BYTES_PER_VALUE)
    sizes = {
        group: {name: each.values.size for name, each in getattr(groups, group).items()} for group in VARYING
    }
    needs = {group: draws * sum(sizes[group].values()) for group in VARYING[:2]} | {
        "posterior": draws * density.output_count
    }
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
    """For each row of x."""
    notices = {notice.message: notice for notice in trial.notices}

    def parts() -> Iterator[Groups]:
        step = max(_AT_ONCE // max(trial.values, 1), 1)
        for first in range(0, len(x), step):
            own = int(np.random.SeedSequence([seed, first]).generate_state(1)[0])
            groups, said = density.workflow.groups(density.params(x[first : first + step]), wanted, own)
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
