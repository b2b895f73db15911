"""A Stan program's prior, as groups of parameters that each have a density given the other parameters."""

import math
from functools import cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from ububu_dist.frontends.integral import Integrand, LogMass, restricted
from ububu_dist.frontends.prior_mass import Prior, PriorGroup
from ububu_dist.frontends.stan.declarations import Declaration
from ububu_dist.frontends.stan.library import Density
from ububu_dist.frontends.stan.parts import COPY, Parts
from ububu_dist.frontends.stan.terms import DensityTerm
from ububu_dist.frontends.stan.tree import (
    STAN,
    Node,
    call,
    edited,
    increment,
    is_scalar,
    literal,
    number,
    walk,
)

# Stan's own densities that integrate to 1 over just the values that a declaration allows: by its numeric
# lower and upper bounds, or by its type. The integral of any other is measured.
_SUPPORTS: dict[object, str] = {
    (None, None): "std_normal normal student_t cauchy logistic double_exponential gumbel skew_normal "
    "exp_mod_normal skew_double_exponential multi_normal multi_normal_prec multi_normal_cholesky "
    "multi_student_t multi_student_t_cholesky multi_gp multi_gp_cholesky matrix_normal_prec",
    (0, None): "lognormal chi_square inv_chi_square scaled_inv_chi_square exponential gamma inv_gamma "
    "weibull frechet rayleigh loglogistic",
    (0, 1): "beta beta_proportion",
    "simplex": "dirichlet",
    "corr_matrix": "lkj_corr",
    "cholesky_factor_corr": "lkj_corr_cholesky",
    "cov_matrix": "wishart inv_wishart",
    "cholesky_factor_cov": "wishart_cholesky inv_wishart_cholesky",
}


def prior_of(parts: Parts, points: np.ndarray) -> Prior:
    """The program's prior. `points` are some posterior draws, on Stan's unconstrained scale."""
    every = parts.terms.every
    priors, unknown = ([term for term in every if term.role == role] for role in ("prior", "unknown"))
    groups = [
        _group(parts, names, [term for term in priors if term.owners & set(names)], points)
        for names in _linked(parts, priors)
    ]
    constants = [parts.of([term]).log_densities(points[:1])[0] for term in every if term.role == "constant"]
    guarded = parts.of(priors, guards=True)
    return Prior(
        groups,
        lambda x: ~np.isnan(guarded.log_densities(x)),
        [name for name in parts.free if any(name in term.reads for term in unknown)],
        ["a term of the model block that is not a density of data alone or of parameters alone"]
        * bool(unknown),
        constants,
        any(term.role == "constant" and parts.terms.reads_data(term) for term in every),
    )


def log_radial_mass(shape: tuple[int, ...], power: int = 0) -> float:
    """The log of ∫ r^(n - 1 + power) exp(-r²/2) dr, summed over the unit vectors x/r of n entries each."""
    half = (shape[-1] + power) / 2
    return math.prod(shape[:-1]) * (math.lgamma(half) + (half - 1) * math.log(2))


def _linked(parts: Parts, priors: list[DensityTerm]) -> list[list[str]]:
    """Parameters are in one group if a term is a density of both, or if each one's prior reads the other."""
    names = list(parts.free)
    given = np.array([[other in _reads(parts, [name], priors) for other in names] for name in names])
    count, labels = connected_components(given, connection="strong")
    return [[name for name, own in zip(names, labels, strict=True) if own == label] for label in range(count)]


def _reads(parts: Parts, names: list[str], priors: list[DensityTerm]) -> set[str]:
    """The parameters that the priors and the bounds of these parameters depend on."""
    bounds = [parts.blocks.parameters[name].constraint for name in names]
    return set(parts.terms.parameters_in(bounds)).union(
        *(each.reads for each in priors if each.owners & set(names))
    )


def _group(parts: Parts, names: list[str], terms: list[DensityTerm], points: np.ndarray) -> PriorGroup:
    declared = [parts.blocks.parameters[name] for name in names]
    coordinates = np.concatenate([parts.free[name].ravel() for name in names])
    radial = sum(
        log_radial_mass(parts.free[each.name].shape) for each in declared if each.kind == "unit_vector"
    )
    built = cache(lambda: parts.of(terms, transformed=names))

    def given(x: np.ndarray) -> Integrand:
        part = built()
        point, own = part.point(x), np.concatenate([part.places[name].ravel() for name in names])
        return restricted(lambda rows: part.library.log_densities(rows) - radial, point, own)

    densities = [term for term in terms if term.form != "normaliser"]
    counts = _counts(parts, names, densities, points[0]) if densities else None
    known = None
    if not terms and all(each.kind == "simplex" for each in declared):
        shapes = [parts.constrained(points[0])[name].shape for name in names]
        known = LogMass(-sum(math.prod(shape[:-1]) * math.lgamma(shape[-1]) for shape in shapes))
    elif counts and terms == densities and all(_has_the_support(parts, term) for term in terms):
        unstated = [parts.blocks.parameters[name] for name in names if not counts[name].all()]
        if not unstated and _is_acyclic(parts, names, terms, points):
            known = LogMass(0.0)
        elif any(
            not each.is_structured and len(each.bounds.keys() & {"lower", "upper"}) < 2 for each in unstated
        ):
            known = LogMass(math.inf)
    stated_once = counts is not None and all(each.all() for each in counts.values())
    constrained = any(each.is_structured or each.bounds.keys() & {"lower", "upper"} for each in declared)
    conditional = bool(_reads(parts, names, terms) - set(names))
    return PriorGroup(names, coordinates, given, known, constrained, conditional, stated_once, flat=not terms)


def _counts(
    parts: Parts, names: list[str], terms: list[DensityTerm], x: np.ndarray
) -> dict[str, np.ndarray] | None:
    """Whether each entry has a density; or None, unless every term is a density and no entry has two.

    We measure this, so that loops, branches and indices need not be analysed. With each density replaced by
    the sum of the sines of its variate, the derivative in an entry must be the entry's cosine or zero.
    """
    if not all(term.form == "density" and not _repeats_its_variate(term.value) for term in terms):
        return None

    def sines(term: DensityTerm) -> tuple[Node, list[Node]]:
        variate = term.value.args[0]
        typed = {field: getattr(variate, field) for field in ("type", "depth", "leaf")}
        # The 1 and the -1 cancel only if the term reaches the target once, and with a plus sign.
        return literal(1.0), [increment(call("sin", "UReal", variate).but(**typed)), increment(literal(-1.0))]

    part = parts.of(terms, edit=sines)
    point = part.point(x)
    value, slopes = part.library.model.log_density_gradient(point)
    counts = slopes != 0
    once = np.allclose(slopes, counts * np.cos(point)) and np.isclose(value, counts @ np.sin(point))
    return {name: counts[part.places[name]] for name in names} if once else None


def _repeats_its_variate(density: Node) -> bool:
    """Whether one of Stan's own densities counts its variate once for each entry of an argument."""
    variate, *arguments = density.args
    if is_scalar(variate):
        return density.library == STAN and not all(map(is_scalar, arguments))
    is_multivariate = density.name.startswith(("multi_", "dirichlet"))
    return is_multivariate and any(each.depth > variate.depth for each in arguments)


def _has_the_support(parts: Parts, term: DensityTerm) -> bool:
    def has(each: Declaration) -> bool:
        ends = [each.bounds.get(side) for side in ("lower", "upper")]
        if term.value.name == "uniform_lpdf":
            return None not in ends and _bare(ends) == _bare(term.value.args[1:])
        numbers = tuple(end and (math.nan if number(end) is None else number(end)) for end in ends)
        laws = _SUPPORTS.get(each.kind if each.is_structured else numbers, "")
        return term.value.name.removesuffix("_lpdf") in laws.split()

    return term.value.library == STAN and all(has(parts.blocks.parameters[name]) for name in term.owners)


def _bare(values: list) -> list[tuple]:
    """A form in which equal expressions compare equal, even if one has 1 where the other has 1.0."""
    return [(node.name, getattr(node, "value", None)) for node in walk(values)]


def _is_acyclic(parts: Parts, names: list[str], terms: list[DensityTerm], points: np.ndarray) -> bool:
    """Whether the entries have an order in which each one's density reads only earlier ones, as in an AR(1).

    We make each variate read a copy of the parameters. Moving some entries of the original then changes the
    gradient in just those copied entries whose densities read them. We repeat with only the changed entries.
    In the end none changes, unless there is a cycle.
    """
    if not any(parts.terms.parameters_in(term.value.args[1:]) & set(names) for term in terms):
        return True

    def copy(node: Node) -> Node | None:
        return node.but(name=node.name + COPY) if node.kind == "Var" and node.name in names else None

    def of_the_copy(term: DensityTerm) -> tuple[Node, list[Node]]:
        density = term.value.but(args=[edited(term.value.args[0], copy), *term.value.args[1:]])
        if "double_exponential" in density.name:  # its gradient ignores a small change of location
            density = density.but(name="normal_lpdf", args=density.args[:3])
        return density, []

    part = parts.of(terms, edit=of_the_copy, copied=names)
    slopes = Density(part.library, 1 + len(here := part.point(points[0])), False)
    own, copies = (np.concatenate([part.places[name + end].ravel() for name in names]) for end in ("", COPY))
    there, moved = part.point(points[-1]), np.ones(len(own), bool)
    usual = slopes(here[None])[0][0, 1 + copies]
    while usual.all() and moved.any():
        point = here.copy()
        point[own[moved]] = there[own[moved]]
        if np.array_equal(moved, moved := moved & (slopes(point[None])[0][0, 1 + copies] != usual)):
            return False
    return not moved.any()
