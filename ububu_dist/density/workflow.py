"""`Workflow`: what a front end knows beyond the density, such as the observations and the priors."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.matching import PosteriorDraws
from ububu_dist.errors import InputError
from ububu_dist.job.faults import suggest

Names = bool | tuple[str, ...]  # True asks for the front end's default variables


class Variable(NamedTuple):
    """An array in one of ArviZ's groups. If it has a first axis for the draws, `dims` leaves that out."""

    values: Any
    dims: Sequence[str | None] = ()
    alias: str | None = None  # the model's own name, where ArviZ needs another


Group = dict[str, Variable]


class Wanted(NamedTuple):
    log_likelihood: Names = False
    predictive: Names = False
    log_prior: bool = False
    prior_predictive: Names = False
    of_prior: bool = False  # whether the draws are from the prior, so nothing may be drawn given the data


class Groups(NamedTuple):
    """The variables of each of ArviZ's groups. `posterior` has only those that are not outputs.

    `Workflow.groups` gives the first five.
    """

    observed_data: Group
    constant_data: Group
    log_likelihood: Group
    posterior_predictive: Group
    posterior: Group
    log_prior: Mapping[str, Variable] = {}
    prior: Mapping[str, Variable] = {}
    prior_predictive: Mapping[str, Variable] = {}


class Constant(NamedTuple):
    """The log joint density of the parameters and the data, minus the model's log density."""

    value: float
    notices: Sequence[Notice] = ()
    notes: Sequence[str] = ()
    error: float = 0.0  # the standard error of `value`, if part of it was found by sampling


class Observations(NamedTuple):
    """A model's observations, for cross-validation.

    Attributes:
        scorer: The model with other outputs: the unweighted, normalised log likelihood of each observation,
            in one array for each observed variable. Its `dims` are those of the observations.
        keeping: Takes a vector with a boolean for each of the scorer's flat outputs. Returns the model with
            only those observations in its likelihood. None for a Stan program that has no weights.
        notices: Warnings about terms of the likelihood that are not among the observations.
    """

    scorer: Any  # a `Model`
    keeping: Callable[[np.ndarray], Any] | None
    notices: tuple[Notice, ...]


class Workflow:
    """The base class, which serves a model that has only a density. It is never sent to a worker."""

    earlier: Any = None  # the `Model` in an earlier release's coordinates, to resume its runs

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        """The numbers that the model's functions use, apart from `Model.data`.

        Returns:
            Arrays and scalars, by the name of their source. A run resumes only if they are unchanged.
        """
        return {}

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        """The variables that `dims` may name besides the outputs, with any default names of their axes."""
        return {}

    def is_empty(self) -> bool:
        """Whether the model has a likelihood with no terms, as for a group with no rows."""
        return False

    def posterior_only(self) -> Sequence[str]:
        """The outputs that are conditional on the data, and so have no place among draws from the prior."""
        return ()

    def observations(self, model: Any, weights: str | None = None) -> Observations:
        """The log likelihood of each observation, and a way to leave observations out.

        Args:
            model: The `Model` that has this workflow.
            weights: For Stan, the data by which the program multiplies each observation's term.

        Raises:
            InputError: The model has no observations, or they cannot be left out one by one.
        """
        raise InputError(
            "A ub.Model has only a density, and no observations. Write it in NumPyro, PyMC or Stan."
        )

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        """The model's data, and its pointwise log likelihood and predictions at posterior draws.

        Args:
            draws: A pytree like the model's `init`, of NumPy arrays with a first axis for the draws.
            wanted: The variables whose log likelihood, and whose predictions, are to be computed.
            seed: The seed of the predictions, and of any random generated quantities.

        Returns:
            The groups, and warnings about anything that they leave out.

        Raises:
            InputError: The model cannot give a variable that is wanted.
            ModelCodeError: The user's own code raised an exception.
        """
        if wanted.log_likelihood or wanted.predictive:
            raise InputError(
                "A ub.Model has only a density, so log_likelihood and predictive cannot be had. Report each "
                "row's log likelihood among its observables, or write it in NumPyro, PyMC or Stan."
            )
        return Groups({}, {}, {}, {}, {}), []

    def predictions(self, posterior: PosteriorDraws, seed: int) -> tuple[dict[str, np.ndarray], list[Notice]]:
        """The outcomes and deterministic values at the draws of a fit to other data, and any warnings.

        Returns:
            Arrays by name, with a first axis for the draws.

        Raises:
            InputError: The draws do not fit the model, or its new entries cannot be drawn exactly.
        """
        raise InputError(
            "predict needs a model from from_numpyro, from_pymc or from_stan. Write it in one of those."
        )

    def log_priors(self, draws: Any) -> tuple[Group, list[Notice]]:
        """The terms of the log prior at some draws, on the constrained scale; and any warnings."""
        raise InputError(
            "A ub.Model has only a density, so log_prior cannot be had. Report it among the observables, or "
            "write the model in NumPyro, PyMC or Stan."
        )

    def prior_draws(self, count: int, seed: int) -> tuple[Mapping[str, Any], list[Notice]] | None:
        """Independent draws of the unconstrained parameters from the prior, and any warnings.

        Returns:
            None if they cannot be drawn directly. MCMC then draws them from `prior_model`.
        """
        return None

    def prior_model(self, model: Any) -> tuple[Any, list[Notice]]:
        """The `Model` without its likelihood, in the same coordinates; and any warnings."""
        raise InputError("A ub.Model has only a density, and no prior. Write it in NumPyro, PyMC or Stan.")

    def log_constant(self, draws: Any) -> Constant:
        """The constant to add to the log density, so that its integral is the evidence.

        Args:
            draws: Posterior draws, as for `groups`.

        Returns:
            The constant, with a warning for each prior that may not integrate to 1.

        Raises:
            InputError: The terms that the density drops are not constant, or cannot be computed.
        """
        return Constant(0.0)


def chosen(option: str, names: Names, observed: Collection[str]) -> list[str]:
    """The observed variables that an option asks for."""
    if names and not observed:
        raise InputError(f"{option} needs observed data, and the model has none. Pass it, or leave that off.")
    for name in () if isinstance(names, bool) else names:
        if name not in observed:
            raise InputError(f'{option} names "{name}", which is not observed. {suggest(name, observed)}')
    return list(observed) * names if isinstance(names, bool) else list(names)


def never_held_out(kind: str, free: Sequence[str], weighted: Sequence[str]) -> Iterator[Notice]:
    """Warnings about terms that cross-validation does not score. The arguments are as for `left_out`."""
    if free:
        remedy = "If that holds observations, such as censored ones, write them as an observed variable."
        yield partial_likelihood(f"No fold leaves out the {kind} {listed(free)}.", remedy)
    if weighted:
        cause = f"The density weights the terms of {listed(weighted)}, and their scores are unweighted."
        yield partial_likelihood(cause, "A fold leaves out all the copies that a row stands for.")


def partial_prior(group: str, verb: str, kind: str, names: Sequence[str]) -> list[Notice]:
    """The warning, if there are any `names`, that a group `verb` terms that may be prior or likelihood."""
    message = (
        f"The group {group} {verb} the {kind} {listed(names)}, which may be prior or likelihood. Write it "
        "as the distribution of a parameter or of data."
    )
    return [Notice("partial-prior", message)] * bool(names)


def partial_likelihood(cause: str, remedy: str) -> Notice:
    """The warning that the pointwise log likelihoods do not add up to the model's whole likelihood."""
    return Notice("partial-likelihood", f"{cause} Leave-one-out then scores only what it is given. {remedy}")


def left_out(
    kind: str, free: Sequence[str], weighted: Sequence[str], likely: Sequence[str], predicted: Sequence[str]
) -> Iterator[Notice]:
    """Warnings about terms of the density that the pointwise log likelihood or the predictions leave out.

    Args:
        kind: The front end's word for a term that is added directly to the log density, such as "factor".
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
