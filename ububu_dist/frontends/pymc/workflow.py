"""A PyMC model's data, pointwise likelihood, predictions and priors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.density.matching import PosteriorDraws
from ububu_dist.density.model import Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.widening import widened
from ububu_dist.density.user_code import blaming_user
from ububu_dist.density.workflow import (
    Constant,
    Group,
    Groups,
    Observations,
    Variable,
    Wanted,
    Workflow,
    chosen,
    left_out,
    never_held_out,
    partial_prior,
)
from ububu_dist.errors import InputError
from ububu_dist.frontends.discrete.joint import discrete_part
from ububu_dist.frontends.observations import refuse_weights
from ububu_dist.frontends.pymc.angles import Turn
from ububu_dist.frontends.pymc.bambi import is_from_bambi
from ububu_dist.frontends.pymc.graph import Graph
from ububu_dist.frontends.pymc.likelihood import is_weighted, log_likelihood, pointwise
from ububu_dist.frontends.pymc.normalised import has_usual_transform, is_flat, is_normalised
from ububu_dist.frontends.pymc.observations import observations_of
from ububu_dist.frontends.pymc.predictions import drawn, predictions_of
from ububu_dist.frontends.site_groups import SitePriors


class PymcWorkflow(Workflow):
    def __init__(self, model: Any, reported: Sequence[Any], init: Mapping[str, Any]) -> None:
        """Record the model's variables and data now, since the user may change the model later."""
        from pytensor.compile import SharedVariable
        from pytensor.graph.traversal import graph_inputs
        from pytensor.tensor.variable import TensorConstant

        self._model, self._free = model, list(model.free_RVs)
        self._observed = [each.name for each in model.observed_RVs]
        self._potentials = [each.name for each in model.potentials]
        self._deterministics = [each.name for each in model.deterministics]
        self._discrete = discrete_part(init)  # the values to take where the draws have none
        self.turn = Turn({})
        values = [model.rvs_to_values[each] for each in model.observed_RVs]
        inputs = list(graph_inputs([*model.basic_RVs, *values, *model.potentials, *reported]))
        tensors = [each for each in inputs if hasattr(each.type, "dtype")]
        self._shared = {each: each.get_value() for each in tensors if isinstance(each, SharedVariable)}
        self._constants = [each.data for each in tensors if isinstance(each, TensorConstant)]
        others = graph_inputs(model.deterministics)  # even those that are not reported can be predicted
        self._restored = self._shared | {
            each: each.get_value()
            for each in others
            if isinstance(each, SharedVariable) and hasattr(each.type, "dtype") and each not in self._shared
        }
        self._empty = bool(values) and not model.potentials and all(map(_is_empty, values))

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        import pymc

        # The key has PyMC's version, since each version puts different constants into a graph.
        return {f"PyMC {pymc.__version__}": [*self._shared.values(), *self._constants]}

    def axes(self) -> Mapping[str, Sequence[str | None]]:
        return {name: self._model.named_vars_to_dims.get(name, ()) for name in self._model.named_vars}

    def is_empty(self) -> bool:
        return self._empty

    def observations(self, model: Model, weights: str | None = None) -> Observations:
        refuse_weights(weights)
        if not (names := self._observed or self._potentials):
            raise InputError("The PyMC model has no observed variable. Pass its data, as observed=.")
        others = [name for name in self._potentials if name not in names]
        with self._as_read(), blaming_user("The PyMC model"):
            found = observations_of(model, self._model, self._free, names, others, self.turn)
            weighted = [name for name in self._observed if is_weighted(self._model, name)]
        return found._replace(notices=tuple(never_held_out("Potential", others, weighted)))

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        from pymc.backends.arviz import find_constants, find_observations

        usual = self._observed and wanted.log_likelihood is True
        terms = self._observed if usual else self._observed + self._potentials
        likely = chosen("log_likelihood", wanted.log_likelihood, terms)
        predicted = chosen("predictive", wanted.predictive, self._observed)
        with self._as_read(), blaming_user("The PyMC model"):
            likelihood = self._group({name: self._likelihood(draws, name) for name in likely})
            predictive = self._predictions(draws, predicted, seed) if predicted else {}
            observed = self._group(find_observations(self._model))
            constant = self._group(find_constants(self._model))
        weighted = [name for name in likely if name in self._observed and is_weighted(self._model, name)]
        notices = left_out("Potential", self._potentials, weighted, likely, predicted)
        return Groups(observed, constant, likelihood, predictive, {}), list(notices)

    def predictions(self, posterior: PosteriorDraws, seed: int) -> tuple[dict[str, np.ndarray], list[Notice]]:
        if is_from_bambi(self._model):
            raise InputError(
                "Bambi centres and codes the predictors of each data set anew, so the draws do not fit a "
                "model of other data. Use the fitted Bambi model's own predict(draws, data=new_data)."
            )
        names = [*self._observed, *self._deterministics]
        with self._as_read(), blaming_user("The PyMC model"):
            found, notices = predictions_of(self._model, self._free, names, self._potentials, posterior, seed)
        return found, [*notices, *left_out("Potential", self._potentials, [], [], list(found))]

    def log_priors(self, draws: Any) -> tuple[Group, list[Notice]]:
        with self._as_read(), blaming_user("The PyMC model"):
            terms = _at_draws(self._function(self._model.logp(self._free, jacobian=False, sum=False)), draws)
        found = self._group({each.name: own for each, own in zip(self._free, terms, strict=True)})
        return found, partial_prior("log_prior", "leaves out", "Potential", self._potentials)

    def prior_draws(self, count: int, seed: int) -> tuple[Mapping[str, Any], list[Notice]] | None:
        def unconstrained(variable: Any) -> Any:
            transform = self._model.rvs_to_transforms[variable]
            return variable if transform is None else transform.forward(variable, *variable.owner.inputs)

        # Another transform, such as `ordered`, may change the prior in a way that PyMC's own draws ignore.
        if not all(has_usual_transform(self._model, each) for each in self._free):
            return None
        with self._as_read(), blaming_user("The PyMC model"), suppress(NotImplementedError), on_host():
            values = drawn({}, list(map(unconstrained, self._free)), count, seed)
            params = self.turn.inverse({each.name: own for each, own in zip(self._free, values, strict=True)})
            return params, partial_prior("prior", "leaves out", "Potential", self._potentials)
        return None  # a variable, such as pm.Flat, has no random draws

    def drawn(self, draws: Any, names: Sequence[str], seed: int) -> dict[str, np.ndarray]:
        """The discrete variables in `names`, drawn from their priors given each draw of the others."""
        with self._as_read(), blaming_user("The PyMC model"):
            return {name: each.values for name, each in self._predictions(draws, list(names), seed).items()}

    def prior_model(self, model: Model) -> tuple[Model, list[Notice]]:
        keeping = self.observations(model).keeping
        assert keeping is not None
        return keeping(np.array(False)), partial_prior("prior", "includes", "Potential", self._potentials)

    def log_constant(self, draws: Any) -> Constant:
        from pytensor.graph.traversal import ancestors

        model, names = self._model, [each.name for each in self._free]
        with self._as_read():
            priors = self._function([model.logp([each]) for each in self._free])

        def log_densities(params: Any) -> dict[str, Any]:
            slopes = jax.jvp(self.turn, (params,), (jax.tree.map(jnp.ones_like, params),))[1]
            return {
                name: each + jnp.log(slopes[name]).sum()
                for name, each in zip(names, priors(params), strict=True)
                if name in params
            }

        read = set(ancestors([model[name] for name in self._potentials], self._free))
        return SitePriors(
            log_densities,
            [each.name for each in self._free if is_normalised(model, each)],
            [each.name for each in self._free if model.rvs_to_transforms[each] is not None],
            [each.name for each in self._free if is_flat(each)],
            [f"the Potential {listed(self._potentials)}"] if self._potentials else [],
            [each.name for each in self._free if each in read],
        ).constant(draws)

    def _function(self, graphs: Sequence[Any]) -> Callable[[Any], list[Any]]:
        """From the parameters to the values of graphs, which are in terms of the value variables."""
        graph = Graph(self._model, graphs, [self._model.rvs_to_values[each] for each in self._free])

        def function(params: Any) -> list[Any]:
            values = self.turn({**self._discrete, **params})
            return graph([values[each.name] for each in self._free])

        return function

    def _likelihood(self, draws: Any, name: str) -> np.ndarray:
        function = self._function(pointwise(self._model, name))
        return _at_draws(lambda params: log_likelihood(*function(params)), draws)

    def _predictions(self, draws: Any, names: list[str], seed: int) -> Group:
        """Posterior predictive draws. PyMC's own function would use the prior where data had changed."""
        values = _at_draws(self._function(self._model.replace_rvs_by_values(self._free)), draws)
        given = {each: own for each, own in zip(self._free, values, strict=True) if each.name not in names}
        outputs = [self._model[name] for name in names]
        return self._group(dict(zip(names, drawn(given, outputs, len(values[0]), seed), strict=True)))

    def _group(self, arrays: Mapping[str, Any]) -> Group:
        dims = self._model.named_vars_to_dims
        return {name: Variable(np.array(each), dims.get(name, ())) for name, each in arrays.items()}

    @contextmanager
    def _as_read(self) -> Iterator[None]:
        """Temporarily restore the data that the model had when it was read, undoing any `pm.set_data`."""
        now = {each: each.get_value() for each in self._restored}
        try:
            for each, value in self._restored.items():
                each.set_value(value)
            yield
        finally:
            for each, value in now.items():
                each.set_value(value)


def _is_empty(value: Any) -> bool:
    """Whether an observed value has no entries. It is evaluated only if it reads an empty array."""
    from pytensor.graph.traversal import graph_inputs

    leaves = (each for each in graph_inputs([value]) if hasattr(each.type, "dtype"))
    arrays = (
        each.get_value(True) if hasattr(each, "get_value") else getattr(each, "data", 0) for each in leaves
    )
    return any(np.size(each) == 0 for each in arrays) and not value.eval(mode="FAST_COMPILE").size


def _at_draws(function: Callable[[Any], Any], draws: Any) -> Any:
    with on_host():
        return jax.device_get(Effort.SOME.jit(jax.vmap(partial(widened, function)))(draws))
