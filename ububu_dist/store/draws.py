"""A run's kept draws, as one table."""

from typing import TYPE_CHECKING

import numpy as np

from ububu_dist.base.layout import flat_names
from ububu_dist.errors import InputError
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.hints import resume_hint
from ububu_dist.store.outcome import Location, read_steadily

if TYPE_CHECKING:
    import pandas


def load_draws(location: Location) -> "pandas.DataFrame":
    return read_steadily(location, _draws)


def _draws(directory: RunDirectory) -> "pandas.DataFrame":
    import pandas

    plan, results = directory.plan, directory.results()
    used = plan.complete_prefix(results.done)
    if not plan.settings.keep_draws:
        raise InputError(f"{directory.folder.location} kept no draws. Run it with estimator.keep_draws set.")
    if not used:
        raise InputError(f"No replicate is complete yet. Go on with: {resume_hint(directory)}")
    tasks, found = zip(*results.draws(), strict=True)
    replicate, chain, level, weight, values = (np.concatenate(column) for column in zip(*found, strict=True))
    term = np.repeat([plan.tasks[task].term.name for task in tasks], [len(draws.weight) for draws in found])
    labels = {"term": term, "level": level, "replicate": replicate, "chain": chain, "weight": weight / used}
    names = [f"{name}_" if name in labels else name for name in flat_names(directory.setup.layout)]
    table = pandas.concat([pandas.DataFrame(labels), pandas.DataFrame(values, columns=names)], axis=1)
    return table[replicate < used].reset_index(drop=True)
