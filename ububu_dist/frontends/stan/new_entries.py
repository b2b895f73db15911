"""Draws the new entries of a Stan program's parameters from the program's own prior statements.

Loops and indices are not analysed. With a statement replaced by `copy ~ normal(argument, 1)`, the gradient at
copy = 0 is that argument for each entry. Each new entry is then the quantile of its distribution at a uniform
number. This is repeated with the same numbers until nothing changes, since an entry's distribution may depend
on other new entries, as in a random walk.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ububu_dist.density.matching import Matched, cannot_grow
from ububu_dist.frontends.stan.library import Density
from ububu_dist.frontends.stan.parts import COPY, Part, Parts
from ububu_dist.frontends.stan.terms import DensityTerm, subject
from ububu_dist.frontends.stan.tree import STAN, Node, edited, literal, number

Values = dict[str, np.ndarray]  # each parameter on its constrained scale, [draws, ...]

# SciPy's distribution for each of Stan's, from Stan's arguments.
_LAWS: Mapping[str, Callable[..., Any]] = {
    "std_normal": stats.norm,
    "normal": stats.norm,
    "student_t": stats.t,
    "cauchy": stats.cauchy,
    "logistic": stats.logistic,
    "double_exponential": stats.laplace,
    "gumbel": stats.gumbel_r,
    "lognormal": lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "inv_gamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "beta": stats.beta,
    "uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
}
_REMEDY = (
    "Give each entry one univariate prior, as in z ~ std_normal(), or draw the new entries with an _rng "
    "function in generated quantities."
)


class _PriorStatement(NamedTuple):
    """A univariate density of some entries of the parameter `name`."""

    name: str
    law: Callable[..., Any]
    parts: list[Part]  # for each argument, the program whose gradient gives it. There is at least one.
    arity: int

    def counts(self, values: Values) -> list[np.ndarray]:
        """By each of `parts`, the number of times that the statement adds each entry's density."""
        return [(self._slopes(part, values, 0) - self._slopes(part, values, 1))[0] for part in self.parts]

    def arguments(self, values: Values) -> list[np.ndarray]:
        """Each argument, in the shape of the parameter's draws."""
        return [self._slopes(part, values, 0) for part in self.parts[: self.arity]]

    def _slopes(self, part: Part, values: Values, copy: float) -> np.ndarray:
        points = _points(part, values | {self.name + COPY: np.full(values[self.name].shape, copy)})
        slopes = Density(part.library, 1 + points.shape[1], False)(points)[0][:, 1:]
        return slopes[:, part.places[self.name + COPY]]


def with_new_entries(parts: Parts, matched: Mapping[str, Matched], seed: int) -> Values:
    """The parameters' draws, with each new entry drawn from its prior given the others.

    Raises:
        InputError: That cannot be done exactly.
    """
    random, values = np.random.default_rng(seed), {name: each.values for name, each in matched.items()}
    new = {name: ~each.known for name, each in matched.items() if each.grown}
    first = {name: each[:1] for name, each in values.items()}
    stated = [pair for name in new for pair in _statements(parts, name, new[name], first)]
    bounds = {name: _bounds(parts, name) for name in new}
    uniform = {name: random.random(values[name].shape) for name in new}
    before = [statement.arguments(values) for statement, _ in stated]
    for _ in range(2 + sum(each.sum() for each in new.values())):
        earlier = {name: values[name].copy() for name in new}
        for statement, covered in stated:
            name, own = statement.name, covered & new[statement.name]
            law = statement.law(*(each[:, own] for each in statement.arguments(values)))
            values[name][:, own] = _quantiles(law, uniform[name][:, own], *bounds[name])
        if not (moving := [name for name in new if not np.array_equal(earlier[name], values[name], True)]):
            break
    for name in moving:
        raise cannot_grow(name, "their priors depend on each other in a cycle", _REMEDY)
    for (statement, covered), then in zip(stated, before, strict=True):
        old = covered & ~new[statement.name]
        if not all(
            np.array_equal(a[:, old], b[:, old])
            for a, b in zip(then, statement.arguments(values), strict=True)
        ):
            raise cannot_grow(statement.name, "the fitted entries' prior depends on them", "Put them last.")
    whole = parts.of([term for term in parts.terms.every if term.role == "prior"], guards=True)
    if not np.isfinite(whole.library.log_densities(_points(whole, values))).all():
        cause = "the program rejects some values that its statement gives"
        raise cannot_grow(next(iter(new)), cause, "State every limit as a bound in the declaration.")
    return values


def _statements(
    parts: Parts, name: str, new: np.ndarray, first: Values
) -> list[tuple[_PriorStatement, np.ndarray]]:
    """The statements of a parameter's prior, each with the entries that it covers."""
    if parts.blocks.parameters[name].is_structured:
        raise cannot_grow(name, f"it is a {parts.blocks.parameters[name].kind}", _REMEDY)
    found = []
    for term in parts.terms.every:
        if name not in term.owners or term.role == "likelihood" or term.form == "normaliser":
            if term.role == "unknown" and name in term.reads:
                raise cannot_grow(name, "it is in a term that may be prior or likelihood", _REMEDY)
            continue
        law = _LAWS.get(term.value.name.removesuffix("_lpdf")) if term.form == "density" else None
        if (
            law is None
            or term.role != "prior"
            or term.value.library != STAN
            or subject(term.value.args[0]) != name
        ):
            raise cannot_grow(name, "it is in a term that is not one of Stan's univariate priors", _REMEDY)
        arguments = term.value.args[1:]
        own = [_reading(parts, term, name, each) for each in arguments or [literal(0.0)]]
        counts = (statement := _PriorStatement(name, law, own, len(arguments))).counts(first)
        covered = np.isclose(counts[0], 1)
        if not all(np.allclose(each, covered) for each in counts):
            raise cannot_grow(name, "an entry has several densities", _REMEDY)
        found.append((statement, covered))
    if not (sum((covered for _, covered in found), np.zeros(new.shape, int))[new] == 1).all():
        raise cannot_grow(name, "they have no prior statement, or several", _REMEDY)
    return found


def _reading(parts: Parts, term: DensityTerm, name: str, argument: Node) -> Part:
    """The program `copy ~ normal(argument, 1)`, in the loops and with the indices of the term."""

    def copy(node: Node) -> Node | None:
        return node.but(name=name + COPY) if node.kind == "Var" and node.name == name else None

    normal = term.value.but(
        name="normal_lpdf", args=[edited(term.value.args[0], copy), argument, literal(1.0)]
    )
    return parts.of([term], edit=lambda _: (normal, []), copied=[name])


def _bounds(parts: Parts, name: str) -> tuple[float, float]:
    declared = parts.blocks.parameters[name].bounds
    lower = number(declared["lower"]) if "lower" in declared else -np.inf
    upper = number(declared["upper"]) if "upper" in declared else np.inf
    if lower is None or upper is None:
        raise cannot_grow(name, "its bounds are not plain numbers", _REMEDY)
    return lower, upper


def _quantiles(law: Any, uniform: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The quantiles of a truncated distribution. They are taken from the tail in which rounding is less."""
    below, above = (uniform * end(upper) + (1 - uniform) * end(lower) for end in (law.cdf, law.sf))
    return np.where(below < above, law.ppf(below), law.isf(above))


def _points(part: Part, values: Values) -> np.ndarray:
    """The rows of a part's vector, which holds the constrained values."""
    points = np.zeros((len(next(iter(values.values()))), part.library.model.param_unc_num()))
    for name, at in part.places.items():
        points[:, at] = values[name]
    return points
