"""The draws, pointwise likelihood and priors of a model whose discrete parameters are summed out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.memo import once
from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.matching import PosteriorDraws
from ububu_dist.density.model import Function, Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.tracing import pruned
from ububu_dist.density.traced.widening import widened
from ububu_dist.density.workflow import (
    Constant,
    Group,
    Groups,
    Observations,
    Variable,
    Wanted,
    Workflow,
)
from ububu_dist.errors import InputError
from ububu_dist.frontends.discrete.joint import JointModel, discrete_part, split_function
from ububu_dist.frontends.discrete.marginal import SummedDensity
from ububu_dist.frontends.observations import masking, scoring
from ububu_dist.frontends.prior_mass import unmeasured_notice

_AT_ONCE = 1 << 20  # the terms of the sum, over all the draws that are computed together


def probability_name(name: str) -> str:
    return f"P({name})"


def value_axis(name: str) -> str:
    return f"{name}_value"


@dataclass(eq=False)
class SummedWorkflow(Workflow):
    """Adds the sums and the draws of the discrete parameters to the front end's own workflow."""

    joint: JointModel
    marginal: SummedDensity
    leaves: Sequence[str]  # the discrete variables that are left out of the density
    random: Sequence[str]  # the front end's outputs that depend on a discrete variable
    dependent: Sequence[str]  # the other variables whose terms do

    @property
    def _own(self) -> Workflow:
        return self.joint.model.workflow

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        return self._own.inputs()

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        return self._own.axes()

    def is_empty(self) -> bool:
        return self._own.is_empty()

    def posterior_only(self) -> Sequence[str]:
        return list(map(probability_name, self.marginal.supports))

    def predictions(self, posterior: PosteriorDraws, seed: int) -> tuple[dict[str, np.ndarray], list[Notice]]:
        return self._own.predictions(posterior, seed)

    def prior_draws(self, count: int, seed: int) -> tuple[Mapping[str, Any], list[Notice]] | None:
        return self._own.prior_draws(count, seed)

    def observations(self, model: Model, weights: str | None = None) -> Observations:
        notices = self._own.observations(self.joint.model, weights).notices
        counted, marginal = self._counted(), self.marginal
        if not counted:
            raise InputError("The model has no observed variable to hold out. Write its data as one.")
        if links := marginal.links(counted):
            raise InputError(
                f"Several observations share the discrete {listed(links)}, so they cannot be scored one by "
                "one. Use ub.sample(log_likelihood=True), which scores each given the earlier ones, or "
                "compare the models by ub.evidence."
            )
        self._refuse_weighted(list(counted))
        scores = partial(marginal.pointwise, names=list(counted))
        return Observations(scoring(model, scores, None, counted, model.dims), self._keeping(model), notices)

    def prior_model(self, model: Model) -> tuple[Model, list[Notice]]:
        return self._keeping(model)(np.array(False)), self._own.prior_model(self.joint.model)[1]

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        first, second, third = np.random.SeedSequence(seed).generate_state(3).tolist()
        whole = {**draws, **self._summed_draws(draws, wanted.of_prior, first)}
        whole |= self.joint.drawn(whole, self.leaves, second) if self.leaves else {}
        groups, notices = self._own.groups(whole, wanted, third)
        likelihood = dict(groups.log_likelihood)
        if names := tuple(name for name in likelihood if name in self.dependent):
            self._refuse_weighted(names)
            pointwise = partial(widened, partial(self.marginal.pointwise, names=names))
            for name, each in self._at_draws(pointwise, draws).items():
                counted = self._counted().get(name, np.array(True))
                values = each if counted.all() else each[:, counted]
                likelihood[name] = likelihood[name]._replace(values=values)
        random, axes = self._at_draws(self._random_outputs, whole), self._own.axes()
        posterior = {name: Variable(random[name], axes.get(name, ())) for name in self.random}
        return groups._replace(log_likelihood=likelihood, posterior=posterior), notices

    def log_priors(self, draws: Any) -> tuple[Group, list[Notice]]:
        if names := [name for name in draws if name in self.dependent]:
            raise InputError(
                f"The prior of {listed(names)} depends on a discrete parameter, so log_prior has no term "
                "for it alone. Leave that option off."
            )
        found, notices = self._own.log_priors(draws)
        return {name: each for name, each in found.items() if name in draws}, notices

    def log_constant(self, draws: Any) -> Constant:
        names = [name for name in draws if name in self.dependent] + list(self.marginal.supports)
        found = self._own.log_constant(draws)
        if doubtful := [name for name in names if not self.joint.is_normalised(name)]:
            cause = (
                "A prior that involves a discrete parameter is not measured. Use a standard distribution, "
                "with no scale or extra transform."
            )
            return found._replace(notices=[*found.notices, unmeasured_notice(doubtful, cause)])
        return found

    def _refuse_weighted(self, names: Sequence[str]) -> None:
        if weighted := [name for name in names if name in self.dependent and self.joint.is_weighted(name)]:
            raise InputError(
                f"The terms of {listed(weighted)} are weighted inside the sum over a discrete parameter, so "
                "they have no log likelihood of their own. Repeat the rows in place of weighting them."
            )

    @once
    def _counted(self) -> dict[str, np.ndarray]:
        with on_host():
            shapes = jax.eval_shape(self.joint.terms, self.joint.model.init, self.joint.model.data)
        return {
            name: np.broadcast_to(np.asarray(each, bool), shapes[name].shape)
            for name, each in self.joint.observed().items()
        }

    def _keeping(self, model: Model) -> Callable[[np.ndarray], Model]:
        marginal, names = self.marginal, list(self._counted())

        def logdensity(params: Any, data: Any) -> Any:
            return pruned(marginal.log_density, params, data[0], dict(zip(names, data[1], strict=True)))

        return masking(model, model.data, self._counted(), logdensity=jax.jit(logdensity))

    def _summed_draws(self, draws: Any, of_prior: bool, seed: int) -> dict[str, np.ndarray]:
        if not self.marginal.supports:
            return {}
        with on_host():
            keys = jax.random.split(jax.random.key(seed), len(jax.tree.leaves(draws)[0]))
        masks = dict.fromkeys(self._outside_prior() if of_prior else (), False)
        return self._at_draws(
            lambda own, data: self.marginal.draw(own[0], data, own[1], masks), (draws, keys)
        )

    def _outside_prior(self) -> list[str]:
        """The terms that the prior's draws leave out. Factors count only where the prior needs chains."""
        factors = self.joint.factors()
        return [*self._counted(), *(factors if factors and self.prior_draws(1, 0) is not None else ())]

    def _random_outputs(self, draw: Any, data: Any) -> dict[str, Any]:
        model = self.joint.model
        assert model.observables is not None
        found = split_function(model.observables, model.init)(draw, discrete_part(draw), data)
        return {name: found[name] for name in self.random}

    def _at_draws(self, function: Function, draws: Any) -> dict[str, np.ndarray]:
        """The results of `function(draw, data)` at each draw."""
        marginal, model = self.marginal, self.joint.model
        size = max(_AT_ONCE // max(sum(each.work for each in marginal.sweeps), _AT_ONCE // 64), 1)
        with on_host():
            compiled = Effort.SOME.jit(
                lambda data, each: jax.lax.map(lambda draw: function(draw, data), each, batch_size=size)
            )
            return jax.device_get(compiled(model.data, draws))
