"""Whether a model's prior integrates to 1, as the evidence assumes.

A front end states the prior as a product of densities, each of a group of parameters given the others. The
integral of each is measured, unless it is known from how the density was made.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.workflow import Constant
from ububu_dist.frontends.integral import Integrand, LogMass, log_integral

_SAME, _ERRORS = 1e-4, 4.0  # two log integrals agree within _SAME nats plus _ERRORS standard errors
_GIVEN_DRAWS = 3  # draws at which to integrate a group whose density depends on other parameters
# To find where a prior is undefined, up to _MOVED coordinates of each group move by each of the _MOVES. A
# point counts only if the log density of the moved group falls by less than _PLAUSIBLE nats there.
_MOVES, _MOVED, _PLAUSIBLE = np.outer([-1, 1], 2.0 ** np.arange(-2, 11)).ravel(), 8, 8.0
_FARTHEST_CONSTRAINED = 16.0  # further out, a constraint's exponential makes densities overflow
_UNNORMALISED = "unnormalised-prior"


class PriorGroup(NamedTuple):
    """Parameters with a joint prior density, given the others. Points are on the unconstrained scale."""

    names: Sequence[str]
    coordinates: np.ndarray  # the group's positions in the model's flat vector
    given: Callable[[np.ndarray], Integrand]  # the group's log density with Jacobian, given the rest of x
    known: LogMass | None  # the log integral, if it is known without integrating
    constrained: bool
    conditional: bool = True  # whether the density may depend on other parameters
    cut: bool = False  # whether each entry has exactly one density, which its bounds may truncate
    flat: bool = False


class Prior(NamedTuple):
    groups: Sequence[PriorGroup]
    defined: Callable[[np.ndarray], np.ndarray]  # whether the prior can be evaluated at each row of points
    in_free_terms: Sequence[str] = ()  # the parameters that the `free_terms` may depend on
    free_terms: Sequence[str] = ()  # descriptions of terms that may be prior or likelihood, as a Potential
    constants: Sequence[float] = ()  # terms that read no parameter, and may be there to normalise a prior
    of_data: bool = False  # whether the constants read data, as a transformed response's Jacobian does


def normalising(prior: Prior, points: np.ndarray) -> Constant:
    """What to add to a log evidence to normalise truncated or flat priors, and warnings about other priors.

    Args:
        prior: The model's prior.
        points: Draws from the posterior, [draws, dimension].
    """
    masses = [_measured(group, points) for group in prior.groups]
    notices = [*_undefined(prior, points[0])]
    off = {at: mass for at, mass in enumerate(masses) if mass is None or not _agree(mass, LogMass(0.0))}
    spare = _cancelled(off, list(prior.constants))
    value, notes, improper, unknown = 0.0, [], list[str](), list[str]()
    for group, mass in ((prior.groups[at], mass) for at, mass in off.items()):
        names, incomplete = listed(group.names), bool(set(group.names) & set(prior.in_free_terms))
        if mass is None:
            message = (
                f"The prior of {names} does not integrate to 1: its integral depends on other parameters, as "
                "when a bound cuts a density whose location is a parameter. The evidence counts it as "
                "written. If it is meant to be truncated, state the truncation in the model."
            )
            notices.append(Notice(_UNNORMALISED, message))
        elif math.isnan(mass.value) or (incomplete and (group.flat or mass.value == math.inf)):
            unknown += group.names
        elif mass.value == math.inf:
            improper += group.names
        elif (group.cut or group.flat) and not mass.error:  # sampling can miss some mass in a tail
            value -= mass.value
            notes.append(
                f"The prior of {names} is normalised over its bounds, which adds {-mass.value:.4g} nats."
            )
        else:
            message = (
                f"The prior of {names} does not integrate to 1: the log of its integral is {mass.value:.3g}, "
                "and the evidence counts it as written. Subtract that number from the log evidence, or give "
                "each parameter one normalised density."
            )
            notices.append(Notice(_UNNORMALISED, message))
    free_terms = list(prior.free_terms)
    if abs(spare) > _SAME and (notes or not prior.of_data):
        free_terms.append(f"a constant of {spare:.3g}")
    notices += [_improper_notice(improper)] if improper else []
    cause = "Its integral could not be measured. Give each parameter one density of a named family."
    notices += [unmeasured_notice(unknown, cause)] if unknown else []
    notices += [_free_terms_notice(free_terms)] if free_terms else []
    error = math.hypot(*(mass.error for at, mass in enumerate(masses) if mass and at not in off))
    return Constant(value, notices, notes, error)


def unmeasured_notice(names: Sequence[str], cause: str) -> Notice:
    return Notice(
        _UNNORMALISED,
        f"The prior of {listed(names)} may not integrate to 1, and the evidence is then off by that "
        f"factor. {cause}",
    )


def _improper_notice(names: Sequence[str]) -> Notice:
    return Notice(
        "improper-prior",
        f"There is no proper prior for {listed(names)}, so the evidence holds an arbitrary constant. That "
        "cancels only against a model with the same prior. Give each a proper one.",
    )


def _free_terms_notice(terms: Sequence[str]) -> Notice:
    return Notice(
        "unchecked-term",
        f"The evidence counts {', and '.join(terms)} as written, and we cannot tell whether that is "
        "normalised. The evidence is right if it is a log likelihood with all its constants. If it is part "
        "of a prior, check that the prior still integrates to 1.",
    )


def _agree(one: LogMass, other: LogMass) -> bool:
    return abs(one.value - other.value) < _SAME + _ERRORS * math.hypot(one.error, other.error)


def _measured(group: PriorGroup, points: np.ndarray) -> LogMass | None:
    """A group's log integral; or None if that depends on the other parameters."""
    if group.known is not None:
        return group.known
    first, *others = points[:: -(-len(points) // _GIVEN_DRAWS)]
    mass = log_integral(group.given(first), first[group.coordinates], group.constrained)
    for x in others if group.conditional and math.isfinite(mass.value) else ():
        again = log_integral(group.given(x), x[group.coordinates], group.constrained)
        if not _agree(mass, again):
            return again if math.isnan(again.value) else None
    return mass


def _cancelled(off: dict[int, LogMass | None], constants: list[float]) -> float:
    """Remove from `off` the groups that constant terms normalise. Returns the sum of the other constants."""
    measured = {at: mass for at, mass in off.items() if mass is not None and math.isfinite(mass.value)}

    def cancels(constant: float, groups: list[int]) -> bool:
        total = LogMass(
            sum(measured[at].value for at in groups), math.hypot(*(measured[at].error for at in groups))
        )
        if found := _agree(total, LogMass(-constant)):
            for at in groups:
                del off[at], measured[at]
        return found

    if cancels(sum(constants), list(measured)):
        return 0.0
    spare = sum(each for each in constants if not any(cancels(each, [at]) for at in list(measured)))
    return 0.0 if cancels(spare, list(measured)) else spare


def _undefined(prior: Prior, x: np.ndarray) -> Iterator[Notice]:
    """A warning if one parameter's prior allows values at which the whole prior cannot be evaluated."""
    names: list[str] = []
    for group in prior.groups:
        moves = _MOVES[np.abs(_MOVES) <= _FARTHEST_CONSTRAINED] if group.constrained else _MOVES
        axes = group.coordinates[:: -(-len(group.coordinates) // _MOVED)]
        rows = x + np.concatenate([np.outer(moves, np.arange(len(x)) == axis) for axis in axes])
        own = group.given(x)(np.vstack([x, rows])[:, group.coordinates])
        plausible = rows[own[1:] > own[0] - _PLAUSIBLE]
        if not group.flat and len(plausible) and not prior.defined(plausible).all():
            names += group.names
    if names:
        cause = (
            "It allows values that a reject, a constraint or another prior's arguments rule out. Declare "
            "those bounds on the parameter itself."
        )
        yield unmeasured_notice(names, cause)
