"""What a front end knows beyond the density: its data, its likelihood term by term, and its constants."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ububu_dist.data.table import listed
from ububu_dist.errors import InputError
from ububu_dist.job.faults import suggest
from ububu_dist.multilevel.records import Notice

Names = bool | tuple[str, ...]  # True for the front end's usual ones


class Variable(NamedTuple):
    """Of one of ArviZ's groups. One that varies has a first axis for the draws, which `dims` leaves out."""

    values: Any
    dims: Sequence[str | None] = ()
    alias: str | None = None  # the model's own name, where ArviZ needs another


Group = dict[str, Variable]


class Wanted(NamedTuple):
    log_likelihood: Names = False
    predictive: Names = False


class Groups(NamedTuple):
    """Under ArviZ's names. `posterior` adds to the model's outputs."""

    observed_data: Group
    constant_data: Group
    log_likelihood: Group
    posterior_predictive: Group
    posterior: Group


class Constant(NamedTuple):
    """What a log density lacks of the log joint density of parameters and data."""

    value: float
    notices: Sequence[Notice] = ()
    notes: Sequence[str] = ()


class Workflow:
    """It stays on the driver. `draws` are parameters, as NumPy arrays with a first axis for the draws."""

    earlier: Any = None  # the `Model` as an earlier release read it, whose runs go on with that

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        """Numbers that the model's functions hold, by their source. A run resumes only with the same."""
        return {}

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        if any(wanted):
            raise InputError(
                "A ub.Model has only a density, so log_likelihood and predictive cannot be had. Report each "
                "row's log likelihood among its observables, or write it in NumPyro, PyMC or Stan."
            )
        return Groups({}, {}, {}, {}, {}), []

    def log_constant(self, draws: Any) -> Constant:
        return Constant(0.0)


def chosen(option: str, names: Names, observed: Collection[str]) -> list[str]:
    """The observed variables that an option asks for."""
    if names and not observed:
        raise InputError(f"{option} needs observed data, and the model has none. Pass it, or leave that off.")
    for name in () if isinstance(names, bool) else names:
        if name not in observed:
            raise InputError(f'{option} names "{name}", which is not observed. {suggest(name, observed)}')
    return list(observed) * names if isinstance(names, bool) else list(names)


def prior_notices(flat: Sequence[str], doubtful: Sequence[str], remedy: str) -> list[Notice]:
    """For the parameters with no proper prior, and those whose prior may lack a constant."""
    improper = Notice(
        "improper-prior",
        f"There is no proper prior for {listed(flat)}, so the evidence holds an arbitrary constant. That "
        "cancels only against a model with the same prior. Give each a proper one.",
    )
    unnormalised = Notice(
        "unnormalised-prior",
        f"The prior of {listed(doubtful)} may not integrate to 1, and the evidence is then off by that "
        f"factor. {remedy}",
    )
    return [notice for notice, names in ((improper, flat), (unnormalised, doubtful)) if names]
