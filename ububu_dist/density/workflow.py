"""What a front end knows beyond the density: its data, its likelihood term by term, and its constants."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.errors import InputError
from ububu_dist.job.faults import suggest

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
    error: float = 0.0  # the standard error of `value`, if part of it was found by sampling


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


def partial_likelihood(cause: str, remedy: str) -> Notice:
    """The warning that the pointwise log likelihoods do not add up to the model's whole likelihood."""
    return Notice("partial-likelihood", f"{cause} Leave-one-out then scores only what it is given. {remedy}")


def left_out(
    kind: str, free: Sequence[str], weighted: Sequence[str], likely: Sequence[str], predicted: Sequence[str]
) -> Iterator[Notice]:
    """Warnings of what the density has, and the pointwise log likelihoods or the predictions lack.

    Args:
        kind: The front end's word for a term that is no variable's density.
        free: The names of the model's terms of that kind.
        weighted: The observed variables, among `likely`, whose terms the density multiplies by weights.
        likely: The names in the pointwise log likelihood.
        predicted: The names in the predictions.
    """
    if likely and (lacking := [name for name in free if name not in likely]):
        remedy = "If that holds observations, such as censored ones, name it in log_likelihood too."
        yield partial_likelihood(f"log_likelihood leaves out the {kind} {listed(lacking)}.", remedy)
    if weighted:
        cause = (
            f"The density weights the terms of {listed(weighted)}, and log_likelihood has them unweighted."
        )
        yield partial_likelihood(
            cause, "Leaving out a row there leaves out one of the copies that it stands for."
        )
    if predicted and free:
        yield Notice(
            "partial-prediction",
            f"The predictions ignore the {kind} {listed(free)}, except through the posterior. If that "
            "censors or truncates the data, they do not have the data's law. Write it as a distribution.",
        )
