"""The constants that Stan leaves out of a density, and those that programs leave out of their priors.

stanli has only the density without constants. So the program is rewritten with them, and the two compared.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.declarations import Declaration, declarations, declared
from ububu_dist.frontends.stan.densities import CALL, Density, densities
from ububu_dist.frontends.stan.generated import keeping, set_by
from ububu_dist.frontends.stan.library import Library, plainly
from ububu_dist.frontends.stan.source import Source
from ububu_dist.frontends.stan.statements import WORD, Statement, edited, statements
from ububu_dist.frontends.stan.truncation import with_long_arguments
from ububu_dist.frontends.stan.variables import Places, places_by_name
from ububu_dist.models.workflow import Constant, prior_notices

_VARYING = ("transformed parameters", "model")
_SAME = 1e-4  # nats, between one draw's constant and another's
_PLAIN = ("real", "vector", "row_vector", "matrix")
_OWN_LAWS = {  # whose support is just that of the type
    "simplex": "dirichlet",
    "corr_matrix": "lkj_corr",
    "cholesky_factor_corr": "lkj_corr_cholesky",
    "cov_matrix": "(inv_)?wishart",
    "cholesky_factor_cov": "(inv_)?wishart_cholesky",
}
_POSITIVE = re.compile(
    "lognormal|(scaled_)?(inv_)?chi_square|exponential|(inv_)?gamma|weibull|frechet|rayleigh|loglogistic"
)
_COMPACT = re.compile("corr|unit_vector")  # types on which a flat prior is proper, with a constant of its own
_HALVED = re.compile(r"\blog\s*\(\s*(2(\.0*)?|0?\.50*)\s*\)|\blog2\s*\(\s*\)")
_BY_HAND = (
    "Write each prior as one density of the parameter as declared, with T[lower, upper] for its bounds."
)


class _Priors(NamedTuple):
    """What the parameters' statements lack."""

    flat: list[str]
    doubtful: list[str]
    mended: dict[str, list[tuple[slice, str]]]  # with statements to add after these spans


def log_constant(source: Source, library: Library, free: Places, points: np.ndarray) -> Constant:
    """`points` are on Stan's unconstrained scale."""
    stated = list(densities(source, *_VARYING))
    flat, doubtful, mended = _read_priors(source, stated, places_by_name(library.model.param_names()))
    dropped = [
        (each.statement.span, f"target += {each.call(True)} - {each.call(False)};")
        for each in densities(source, "functions", "model")
        if each.tilde
    ]
    usual = np.array([library.model.log_density(point) for point in points])

    def constant(added: list[tuple[slice, str]]) -> float | None:
        """None if it differs between the points."""
        model = _rewritten(source, library, added)
        gaps = np.array([model.log_density(point) for point in points]) - usual
        return float(np.median(gaps)) if np.ptp(gaps) < _SAME else None

    try:
        total = bare = constant(dropped)
    except RuntimeError as error:
        raise InputError(
            f"{source.path}: stanli cannot run this program with its constants: {plainly(error)} Write each "
            "~ as target += with _lpdf or _lpmf."
        ) from None
    if bare is None or total is None:
        raise InputError(
            f"{source.path}: the constants that ~ and _lupdf drop depend on the parameters here, as in the "
            "branches of an if, so Stan samples another posterior. Use target += with _lpdf or _lpmf."
        )
    notes = []
    for name, added in mended.items():
        found = None
        with suppress(RuntimeError):
            found = constant(dropped + added)
        if found is None:
            doubtful.append(name)
        elif abs(found - bare) > _SAME:
            total += found - bare
            notes.append(
                f'The prior of "{name}" is normalised over its bounds, which adds {found - bare:.4g} nats.'
            )
    for name in _partly_flat(source, library, stated, free, points[0]):
        (doubtful if _is_boxed(declarations(source, "parameters")[name]) else flat).append(name)
    return Constant(total, prior_notices(flat, doubtful, _BY_HAND), notes)


def _rewritten(source: Source, library: Library, added: list[tuple[slice, str]]) -> Any:
    after: dict[tuple[int, int], str] = defaultdict(str)
    for span, text in added:
        after[span.start, span.stop] += text
    # Keeping a call's length keeps the spans.
    whole = re.sub(r"_lup([dm]f)\b", r"_lp\1 ", keeping(source, ()))
    edits = [(slice(*span), f"{{{whole[slice(*span)]} {text}}}") for span, text in after.items()]
    return Library(library.recipe._replace(program=with_long_arguments(source, edited(whole, edits)))).model


def _read_priors(source: Source, stated: list[Density], places: Places) -> _Priors:
    parameters = {name: each for name, each in declarations(source, "parameters").items() if name in places}
    every = list(statements(source, *_VARYING))
    origins = _origins(parameters, every)

    def behind(code: str) -> set[str]:
        return {name for word in WORD.findall(code) for name in origins.get(word, ())}

    terms = [each.code for each in every if re.match(r"(target|jacobian)\s*\+=|\w+_lp\s*\(", each.code)]
    by_hand = [code for code in terms if not CALL.search(code)]
    indirect = behind(
        " ".join([*by_hand, *(each.variate for each in stated if each.subject[0] not in parameters)])
    )
    found, end = _Priors([], [], {}), source.block("model").stop
    for name, declaration in parameters.items():
        own = [each for each in stated if each.subject[0] == name]
        cut = [each for each in own if _is_cut(source, each, declaration)]
        if not own and name not in indirect and (uniform := _uniform(declaration, places[name].shape)):
            found.mended[name] = [(slice(end, end), uniform)]
        elif not own and name not in indirect and not _COMPACT.search(declaration.kind):
            found.flat.append(name)
        elif not _is_one_law(own, declaration):
            found.doubtful.append(name)
        elif not cut or any(map(_HALVED.search, terms)):
            continue
        # Any other term without a parameter may be this very constant.
        elif all(map(behind, by_hand)) and all(each.statement.code in terms or each.tilde for each in cut):
            found.mended[name] = [(each.statement.span, _truncation(each, declaration)) for each in cut]
        else:
            found.doubtful.append(name)
    return found


def _is_one_law(own: list[Density], declaration: Declaration) -> bool:
    """Whether these statements give each entry one density, on the space that its type has."""
    if declaration.kind not in _PLAIN:
        return bool(own) and all(re.fullmatch(_OWN_LAWS.get(declaration.kind, ""), each.law) for each in own)
    return bool(own) and sum(each.subject[1] and not each.statement.outer for each in own) <= 1


def _is_boxed(declaration: Declaration) -> bool:
    return declaration.kind in _PLAIN and {"lower", "upper"} <= declaration.bounds.keys()


def _origins(parameters: Mapping[str, Declaration], every: list[Statement]) -> dict[str, set[str]]:
    """For each variable, the parameters that it is computed from. A sum of densities has only a blank."""
    origins = {name: {name} for name in parameters}
    for each in every * 2:  # twice, for what a loop carries round
        read = {name for word in WORD.findall(each.code) for name in origins.get(word, ())}
        for name in set_by(each.code) - {"target", "lower", "upper"}:
            origins[name] = origins.get(name, set()) | ({""} if CALL.search(each.code) else read)
    return origins


def _uniform(declaration: Declaration, shape: tuple[int, ...]) -> str | None:
    """Statements that add a flat prior's log density, where that is proper. They want one number a bound."""
    if declaration.kind == "simplex":
        return f"target += {math.prod(shape[:-1]) * math.lgamma(shape[-1])!r};"
    if _is_boxed(declaration):
        width = "({upper}) - ({lower})".format_map(declaration.bounds)
        return f"real ububu_width = {width}; target += -{math.prod(shape)} * log(ububu_width);"
    return None


def _is_cut(source: Source, prior: Density, declaration: Declaration) -> bool:
    """Whether the bounds may leave out some of its mass, and the program does not allow for that."""
    lower, upper = (declaration.bounds.get(side, "") for side in ("lower", "upper"))
    code, arguments, from_zero = _bare(source.code), _bare(prior.arguments), re.fullmatch(r"0\.?0*", lower)
    whole = (
        not (lower or upper)
        or (from_zero and not upper and _POSITIVE.fullmatch(prior.law))
        or (from_zero and re.fullmatch(r"(1\.?0*)?", upper) and prior.law in ("beta", "beta_proportion"))
        or (prior.law == "uniform" and arguments == _bare(f"{lower},{upper}"))
        or f"real{prior.law}_lpdf(" in code  # the user's own
    )
    allowed = re.search(rf"{prior.law}_l?c?cdf\([^|;]*\|?{re.escape(arguments)}\)", code)
    return not (whole or prior.truncated or allowed)


def _truncation(prior: Density, declaration: Declaration) -> str:
    """Statements that add only the truncation's constant."""
    limits = ", ".join(declaration.bounds.get(side, "") for side in ("lower", "upper"))
    return f"{prior.variate} ~ {prior.law}({prior.arguments}) T[{limits}]; target += -{prior.call(False)};"


def _partly_flat(
    source: Source, library: Library, stated: list[Density], free: Places, point: np.ndarray
) -> list[str]:
    """Arrays whose priors are stated in parts, and miss an entry. A term added for each part shows which."""
    wholly = {
        each.subject[0]
        for each in stated
        if each.subject[1] or each.statement.span.start < source.block("model").start
    }
    names = [
        name
        for name, each in declarations(source, "parameters").items()
        if name in free and name not in wholly and each.kind in _PLAIN
    ]
    parts = [each for each in stated if each.subject[0] in names and not any(declared(each.statement.code))]
    if not parts:
        return []
    added = [(each.statement.span, f"target += logistic_lpdf({each.variate} | 1e9, 1);") for each in parts]
    with suppress(RuntimeError):
        slopes = _rewritten(source, library, added).log_density_gradient(point)[1]
        missed = np.isclose(slopes, library.model.log_density_gradient(point)[1], 1e-12, 1e-12)
        return [
            name
            for name in names
            if missed[free[name]].any() and any(each.subject[0] == name for each in parts)
        ]
    return []


def _bare(code: str) -> str:
    return "".join(code.split())
