"""A Stan program's data, its generated quantities at posterior draws, and its dropped constants."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.matching import PosteriorDraws, cannot_grow
from ububu_dist.density.model import Model
from ububu_dist.density.workflow import (
    Constant,
    Group,
    Groups,
    Names,
    Observations,
    Variable,
    Wanted,
    Workflow,
    partial_likelihood,
    partial_prior,
)
from ububu_dist.errors import InputError
from ububu_dist.frontends.prior_mass import normalising, unmeasured_notice
from ububu_dist.frontends.stan.building import Program, generating
from ububu_dist.frontends.stan.coordinates import StanCoordinates
from ububu_dist.frontends.stan.library import Library, plainly
from ububu_dist.frontends.stan.new_entries import with_new_entries
from ububu_dist.frontends.stan.observations import (
    LOG_LIK,
    finite_points,
    log_lik_function,
    weighting,
    with_density,
)
from ububu_dist.frontends.stan.parts import Part, Parts
from ububu_dist.frontends.stan.prior_groups import prior_of
from ububu_dist.frontends.stan.sizes import transformed_data
from ububu_dist.frontends.stan.starts import probe_points
from ububu_dist.frontends.stan.terms import DensityTerm, is_density, subject
from ububu_dist.frontends.stan.tree import deep_recursion, walk
from ububu_dist.frontends.stan.variables import Places, places_by_name
from ububu_dist.job.faults import suggest

_USUAL = {"log_likelihood": LOG_LIK, "predictive": "y_rep"}
_LOG_PRIOR = "lprior"  # as brms and priorsense name it
_FAILED = "generated-quantities"
_COMPARED_DRAWS, _SAME = 16, 1e-4  # draws to compare, and the nats by which a constant may vary


@dataclass(eq=False)
class StanWorkflow(Workflow):
    program: Program
    free: Places
    log_radial_mass: float  # the log integral over the lengths of any unit vectors, which is removed
    coordinates: StanCoordinates
    earlier: Any = None

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        return dict.fromkeys([*self.program.data.values, *self.program.generated], ())

    def is_empty(self) -> bool:
        if all(getattr(each, "size", 1) for each in self.program.data.values.values()):
            return False
        if self.program.blocks is None:
            return False
        with suppress(InputError, RuntimeError), deep_recursion():
            terms = [term for term in self._parts().terms.every if term.role in ("likelihood", "unknown")]
            points = np.array(list(islice(probe_points(self.program.library.model.param_unc_num()), 3)))
            return bool(terms) and np.ptp(self._parts().of(terms).log_densities(points)) == 0
        return False

    @deep_recursion()
    def observations(self, model: Model, weights: str | None = None) -> Observations:
        log_lik = log_lik_function(model, self.program, self.coordinates)
        points, (block,) = finite_points(model, log_lik), log_lik.layout or ()
        keeping = None if weights is None else weighting(model, self.program, weights, log_lik, points)
        notices = []
        if len(points) > 1 and self.program.blocks:
            notices = self._left_out(self.coordinates.to_stan(points), {LOG_LIK: log_lik.routine(points)[0]})
        dims = {LOG_LIK: model.dims.get(LOG_LIK) or _axes_like(block.shape, *self._data(), model.dims)}
        scorer = replace(model, observables=log_lik, keep_parameters=False, dims=dims)
        return Observations(scorer, keeping, tuple(notices))

    @deep_recursion()
    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        likely = self._named("log_likelihood", wanted.log_likelihood)
        predicted = self._named("predictive", wanted.predictive)
        for name, cause in self._generating()[1].items():
            if name in (*likely, *predicted):
                raise InputError(cause)
        values, notices = self._generated(points := self._points(draws), seed, [*likely, *predicted])
        if likely and len(points) > 1 and self.program.blocks:
            notices += self._left_out(points, {name: values[name] for name in likely if name in values})
        data, observed = self._data()
        pairs: dict[str, str] = {}
        for name in (name for name in predicted if name in values):
            unpaired = {key: data[key] for key in data if key not in pairs.values()}
            pairs[name] = _partner(name, values[name].shape[1:], unpaired, observed)
        # ArviZ's plots look for a prediction of each observed variable, under that variable's name.
        observed = [name for name in pairs.values() if name in data] or observed

        def likelihood(name: str) -> Variable:
            return Variable(values[name], _axes_like(values[name].shape[1:], data, observed, {}))

        groups = Groups(
            {name: Variable(data[name]) for name in observed},
            {name: Variable(each) for name, each in data.items() if name not in observed},
            {name: likelihood(name) for name in likely if name in values},
            {partner: Variable(values[name], alias=name) for name, partner in pairs.items()},
            {name: Variable(each) for name, each in values.items() if name not in (*likely, *predicted)},
        )
        return groups, notices

    @deep_recursion()
    def predictions(self, posterior: PosteriorDraws, seed: int) -> tuple[dict[str, np.ndarray], list[Notice]]:
        stan = self.program.library.model
        places = places_by_name(stan.param_names())
        matched = {name: posterior.matched(name, at.shape) for name, at in places.items()}
        values = {name: each.values for name, each in matched.items()}
        if grown := [name for name, each in matched.items() if each.grown]:
            if self.program.blocks is None:
                raise cannot_grow(
                    grown[0], "a compiled model's statements cannot be read", "Give the .stan file."
                )
            values = with_new_entries(self._parts(), matched, seed)
        rows = np.empty((posterior.size, stan.param_num()))
        for name, at in places.items():
            rows[:, at] = values[name]
        try:
            points = np.array([stan.param_unconstrain(row) for row in rows])
        except RuntimeError as error:
            raise InputError(
                f"The draws do not fit the declarations on the new data: {plainly(error)} Keep the fitted "
                "bounds, and all the entries of a constrained type such as a simplex."
            ) from None
        return self._generated(points, seed, self._transformed())

    @deep_recursion()
    def log_priors(self, draws: Any) -> tuple[Group, list[Notice]]:
        points = self._points(draws)
        if _LOG_PRIOR in (*self.program.generated, *self._transformed()):
            if cause := self._generating()[1].get(_LOG_PRIOR):
                raise InputError(cause)
            return {_LOG_PRIOR: Variable(self._generated(points, 0, [_LOG_PRIOR])[0][_LOG_PRIOR])}, []
        found = {name: Variable(part.log_densities(points)) for name, part in self._prior_parts().items()}
        return found, self._partial_prior("log_prior")

    @deep_recursion()
    def prior_model(self, model: Model) -> tuple[Model, list[Notice]]:
        terms = self._prior_terms()
        for name, each in self.program.parameters.items():
            is_bounded = each.is_structured or {"lower", "upper"} <= each.bounds.keys()
            if name in self.free and not is_bounded and not any(name in term.reads for term in terms):
                raise InputError(
                    f'{each.line.place}: "{name}" has no prior, so prior_predictive cannot draw it. Give it '
                    "a proper prior, or leave that option off."
                )
        prior = self._parts().of(terms, transformed=self.program.parameters, guards=True)
        return with_density(model, prior.library), self._partial_prior("prior")

    @deep_recursion()
    def log_constant(self, draws: Any) -> Constant:
        stan, points = self.program.library.model, self._points(draws)
        if self.program.blocks is None:
            gap = stan.log_density(points[0], propto=False) - stan.log_density(points[0])
            cause = "A compiled model's priors cannot be read: check their bounds."
            return Constant(gap, [unmeasured_notice(list(self.free), cause)])
        gaps = self._parts().whole().log_densities(points) - self.program.library.log_densities(points)
        if not np.ptp(gaps) < _SAME:
            raise InputError(
                f"{self.program.blocks.source.path}: the constants that ~ and _lupdf drop depend on the "
                "parameters here, as in the branches of an if, so Stan samples another posterior. Use "
                "target += with _lpdf or _lpmf."
            )
        found = normalising(prior_of(self._parts(), points), points)
        return found._replace(value=found.value + float(np.median(gaps)) - self.log_radial_mass)

    @once
    def _parts(self) -> Parts:
        return Parts(self.program, self.free)

    def _prior_terms(self) -> list[DensityTerm]:
        if self.program.blocks is None:
            raise InputError(
                "A compiled model's prior cannot be read. Give the .stan file or, for log_prior, add the log "
                f"prior to the program as {_LOG_PRIOR}."
            )
        return [term for term in self._parts().terms.every if term.role == "prior"]

    @once
    def _prior_parts(self) -> dict[str, Part]:
        """A program for the prior terms of each parameter. A term of several has all their names."""
        groups = defaultdict[str, list[DensityTerm]](list)
        for term in self._prior_terms():
            groups["_".join(name for name in self.program.parameters if name in term.owners)].append(term)
        if not groups:
            raise InputError(
                "log_prior needs a prior, and the program states none. Add one, or leave that off."
            )
        return {name: self._parts().of(terms) for name, terms in groups.items()}

    def _partial_prior(self, group: str) -> list[Notice]:
        unknown = [term for term in self._parts().terms.every if term.role == "unknown"]
        names = [name for name in self.free if any(name in term.reads for term in unknown)]
        return partial_prior(group, "leaves out", "term that reads both data and", names)

    def _left_out(self, points: np.ndarray, pointwise: Mapping[str, np.ndarray]) -> list[Notice]:
        """A warning, unless the pointwise terms add up to the program's likelihood plus a constant."""
        terms = np.hstack(
            [np.zeros((len(points), 0)), *(each.reshape(len(points), -1) for each in pointwise.values())]
        )
        # Where Stan stopped, every term is NaN. Otherwise a NaN is a term that the program never set.
        total, usable = np.nansum(terms, axis=1), np.flatnonzero(~np.isnan(terms).all(axis=1))
        rows = usable[:: max(len(usable) // _COMPARED_DRAWS, 1)]
        spreads = []
        for roles in (["likelihood", "unknown"], ["likelihood"]) if len(rows) else ():
            part = self._parts().of([term for term in self._parts().terms.every if term.role in roles])
            spreads.append(np.ptp(part.log_densities(points[rows]) - total[rows]))
        if not spreads or min(spreads) < _SAME:
            return []
        return [
            partial_likelihood(
                f"The sum of {listed(list(pointwise))} is not the likelihood in the model block. Their "
                f"difference varies by {spreads[0]:.2g} nats between draws, so it leaves out, weights or "
                "changes some terms.",
                "Compute it from the same densities, with any truncation.",
            )
        ]

    def _points(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.coordinates.to_stan(np.hstack([each.reshape(len(each), -1) for each in draws.values()]))

    def _named(self, option: str, names: Names) -> tuple[str, ...]:
        names = (_USUAL[option],) * names if isinstance(names, bool) else names
        known = [*self.program.generated, *self._transformed()]
        for name in (name for name in names if name not in known):
            raise InputError(
                f'{option} needs a generated quantity "{name}", and the program has none. Add it, or name '
                f"another. {suggest(name, known) if known else ''}".strip()
            )
        return names

    @once
    def _transformed(self) -> list[str]:
        """The names of the transformed parameters."""
        stan = self.program.library.model
        return list(places_by_name(stan.param_names(include_tp=True)[stan.param_num() :]))

    @once
    def _generating(self) -> tuple[Library, dict[str, str]]:
        return generating(self.program)

    def _generated(
        self, points: np.ndarray, seed: int, asked: list[str]
    ) -> tuple[dict[str, np.ndarray], list[Notice]]:
        """The generated quantities at each point, and any transformed parameters that were `asked` for.

        If Stan stops at a draw, as at a `reject`, all that draw's values are NaN, as in Stan's own output.
        """
        library, failed = self._generating()
        notices = [Notice(_FAILED, f"{cause} It is left out.") for cause in failed.values()]
        transformed = [name for name in asked if name in self._transformed()]
        if not (names := [name for name in self.program.generated if name not in failed] + transformed):
            return {}, notices
        stan, faults = library.model, []
        parts = {"include_tp": bool(transformed), "include_gq": True}
        places, generator = places_by_name(stan.param_names(**parts)), stan.new_rng(seed % 2**31)
        rows = np.empty((len(points), stan.param_num(**parts)))
        for point, row in zip(points, rows, strict=True):
            try:
                stan.param_constrain(point, **parts, out=row, rng=generator)
            except RuntimeError as error:
                row[:] = np.nan
                faults.append(plainly(error))
        if faults:
            message = f"Stan could not compute {listed(names)} at some draws, where they are NaN: {faults[0]}"
            notices.append(Notice(_FAILED, f"{message} Guard that statement."))
        declared = self.program.blocks.generated if self.program.blocks and not faults else {}
        whole = [name for name, each in declared.items() if each.kind == "int"]
        return {
            name: rows[:, at].astype(int if name in whole else float, copy=False)
            for name, at in places.items()
            if re.split("[.:]", name)[0] in names
        }, notices

    @once
    @deep_recursion()
    def _data(self) -> tuple[dict[str, np.ndarray], list[str]]:
        """The numeric data, and the names of the observed variables, which may include transformed data."""
        blocks, given = self.program.blocks, self.program.data
        data = {name: np.asarray(each) for name, each in given.values.items() if _is_numeric(each)}
        if blocks is None:
            return data, []
        subjects = [
            subject(each.args[0]) for each in walk(self._parts().terms.statements) if is_density(each)
        ]
        names = list(dict.fromkeys(filter(None, subjects)))
        data |= transformed_data(blocks.tree, given, names)
        return data, [name for name in names if name in data]


def _axes_like(
    shape: tuple[int, ...], data: Mapping[str, np.ndarray], observed: list[str], dims: Mapping[str, Any]
) -> Sequence[str | None]:
    """The names of the axes of the first observed variable that has this shape, if any has."""
    own = [name for name in observed if data[name].shape == shape]
    return dims.get(own[0]) or [f"{own[0]}_dim_{axis}" for axis in range(len(shape))] if own else []


def _is_numeric(value: Any) -> bool:
    with suppress(ValueError):  # a tuple's parts may differ in shape
        return np.asarray(value).dtype.kind in "if"
    return False


def _partner(name: str, shape: tuple[int, ...], data: Mapping[str, np.ndarray], observed: list[str]) -> str:
    """The name of the data that a quantity such as `y_rep` predicts; or its own name, if that is unclear."""
    alike = [key for key, each in data.items() if each.shape == shape]
    named = [key for key in alike if re.fullmatch(rf"(?i){key}_?(rep|pred|new|sim|ppc|tilde)\w*", name)]
    seen = [key for key in alike if key in observed]
    both = [key for key in named if key in seen]
    return next((found[0] for found in (both, named, seen) if len(found) == 1), name)
