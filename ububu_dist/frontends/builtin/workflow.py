"""The built-in models' data, pointwise likelihoods, predictions and constants."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import expit, gammaln, log_softmax

from ububu_dist.base.notices import Notice
from ububu_dist.density.model import Function, Model
from ububu_dist.density.workflow import (
    Constant,
    Group,
    Groups,
    Observations,
    Variable,
    Wanted,
    Workflow,
    chosen,
)
from ububu_dist.frontends.builtin.design import Design
from ububu_dist.frontends.observations import kept_sum, masking, refuse_weights, scoring

ROW, COLUMN = "row", "column"
_MOST_LOG_RATE = 43.0  # a wide prior may exceed it, and the count would then overflow 64 bits


class Law(NamedTuple):
    """The distribution of the response given each posterior draw. Both functions return [draws, rows]."""

    log_density: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator], np.ndarray]


def normal(mean: np.ndarray, sd: np.ndarray) -> Law:
    return Law(
        lambda y: -(((y - mean) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi)),
        lambda random: random.normal(mean, sd),
    )


def poisson(log_rate: np.ndarray) -> Law:
    return Law(
        lambda y: y * log_rate - np.exp(log_rate) - gammaln(y + 1),
        lambda random: random.poisson(np.exp(np.minimum(log_rate, _MOST_LOG_RATE))),
    )


def bernoulli(logit: np.ndarray) -> Law:
    return Law(lambda y: y * logit - np.logaddexp(0, logit), lambda random: random.binomial(1, expit(logit)))


def categorical(logits: np.ndarray) -> Law:
    """`logits` is [draws, classes, rows]."""
    return Law(
        lambda y: log_softmax(logits, axis=1)[:, y, np.arange(len(y))],
        lambda random: (logits + random.gumbel(size=logits.shape)).argmax(axis=1),
    )


LAWS: Mapping[str, Callable[[np.ndarray], Law]] = {
    "logit": bernoulli,
    "log": poisson,
    "softplus": lambda predictor: poisson(np.log(np.maximum(np.logaddexp(0, predictor), 1e-300))),
    "softmax": categorical,
}


class BuiltinPrior(NamedTuple):
    log_densities: Callable[[Any], Mapping[str, np.ndarray]]  # from draws of the parameters, by output
    draw: Callable[[np.random.Generator, int], Mapping[str, np.ndarray]]  # that many of each parameter


def normal_prior(variances: np.ndarray) -> BuiltinPrior:
    """Independent normal priors on `beta`, which has the shape of `variances`."""
    return BuiltinPrior(
        lambda draws: {"beta": normal(0 * variances, np.sqrt(variances)).log_density(draws["beta"])},
        lambda random, count: {"beta": random.normal(0, np.sqrt(variances), (count, *variances.shape))},
    )


@dataclass(eq=False)
class RowsWorkflow(Workflow):
    name: str
    response: np.ndarray
    constant_data: Group
    law: Callable[[Any], Law]  # takes the posterior draws
    constant: float
    terms: Function  # from `(params, rows)` to each row's term of the model's `log_likelihood`, in JAX
    dropped: np.ndarray  # the constant that each of those terms lacks
    prior: BuiltinPrior

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        return {self.name: [ROW]} | {name: each.dims for name, each in self.constant_data.items()}

    def is_empty(self) -> bool:
        return not len(self.response)

    def observations(self, model: Model, weights: str | None = None) -> Observations:
        refuse_weights(weights)
        name, terms, counted = self.name, self.terms, {self.name: np.ones(len(self.response), bool)}
        scorer = scoring(
            model,
            lambda params, data: {name: terms(params, data[0]) + data[1]},
            (model.data, self.dropped),
            counted,
            {name: [ROW]},
        )
        keeping = masking(
            model,
            model.data,
            counted,
            log_prior=model.log_prior,
            log_likelihood=lambda params, data: kept_sum(terms(params, data[0]), data[1][0]),
            hessian=_of_kept_rows(model.hessian),
            whitening=_of_kept_rows(model.whitening),
        )
        return Observations(scorer, keeping, ())

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        likely = chosen("log_likelihood", wanted.log_likelihood, [self.name])
        predicted = chosen("predictive", wanted.predictive, [self.name])
        return Groups(
            {self.name: Variable(self.response, [ROW])},
            self.constant_data,
            {name: Variable(self.law(draws).log_density(self.response), [ROW]) for name in likely},
            {name: Variable(self.law(draws).draw(np.random.default_rng(seed)), [ROW]) for name in predicted},
            {},
        ), []

    def log_priors(self, draws: Any) -> tuple[Group, list[Notice]]:
        return {name: Variable(each) for name, each in self.prior.log_densities(draws).items()}, []

    def prior_draws(self, count: int, seed: int) -> tuple[Mapping[str, Any], list[Notice]]:
        return self.prior.draw(np.random.default_rng(seed), count), []

    def log_constant(self, draws: Any) -> Constant:
        return Constant(self.constant)


def _of_kept_rows(function: Function | None) -> Function | None:
    """A NumPy function of `(params, rows)`, as a function of `(params, (rows, [mask]))`."""
    return function and (
        lambda params, data: function(params, jax.tree.map(lambda each: each[data[1][0]], data[0]))
    )


def design_data(design: Design) -> Group:
    offset = {} if design.offset is None else {"offset": Variable(design.offset, [ROW])}
    return {"design": Variable(design.matrix, [ROW, COLUMN]), **offset}


def predictors(design: Design, beta: np.ndarray) -> np.ndarray:
    return beta @ design.matrix.T + (0 if design.offset is None else design.offset)


def log_normal_constant(variances: np.ndarray) -> float:
    return -float(np.log(2 * math.pi * variances).sum()) / 2


def log_factorials(counts: np.ndarray) -> np.ndarray:
    return gammaln(counts + 1)
