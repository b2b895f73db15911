"""A PyMC model's data, pointwise likelihood, predictions and priors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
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
)
from ububu_dist.errors import InputError
from ububu_dist.frontends.observations import refuse_weights
from ububu_dist.frontends.pymc.angles import Turn
from ububu_dist.frontends.pymc.graph import Graph
from ububu_dist.frontends.pymc.likelihood import is_weighted, log_likelihood, pointwise
from ububu_dist.frontends.pymc.observations import observations_of
from ububu_dist.frontends.site_groups import SitePriors

_FLAT = ("flat", "halfflat")
# Families whose density may not integrate to 1. The first four lack a constant, in PyMC 5.28 and 6.3.
_DOUBTFUL = ("icar", "car", "lkjcorr", "lkjcholeskycov", "custom", "censored", "hurdle", *_FLAT)


class PymcWorkflow(Workflow):
    def __init__(self, model: Any, reported: Sequence[Any]) -> None:
        """Record the model's variables and data now, since the user may change the model later."""
        from pytensor.compile import SharedVariable
        from pytensor.graph.traversal import graph_inputs
        from pytensor.tensor.variable import TensorConstant

        self._model, self._free = model, list(model.free_RVs)
        self._observed = [each.name for each in model.observed_RVs]
        self._potentials = [each.name for each in model.potentials]
        self.turn = Turn({})
        values = [model.rvs_to_values[each] for each in model.observed_RVs]
        inputs = list(graph_inputs([*model.basic_RVs, *values, *model.potentials, *reported]))
        tensors = [each for each in inputs if hasattr(each.type, "dtype")]
        self._shared = {each: each.get_value() for each in tensors if isinstance(each, SharedVariable)}
        self._constants = [each.data for each in tensors if isinstance(each, TensorConstant)]
        self._empty = bool(values) and all(map(_is_empty, values))

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        import pymc

        # The key has PyMC's version, since each version puts different constants into a graph.
        return {f"PyMC {pymc.__version__}": [*self._shared.values(), *self._constants]}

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
            }

        read = set(ancestors([model[name] for name in self._potentials], self._free))
        return SitePriors(
            log_densities,
            [each.name for each in self._free if self._is_normalised(each)],
            [each.name for each in self._free if model.rvs_to_transforms[each] is not None],
            [each.name for each in self._free if next(_families(each)) in _FLAT],
            [f"the Potential {listed(self._potentials)}"] if self._potentials else [],
            [each.name for each in self._free if each in read],
        ).constant(draws)

    def _is_normalised(self, variable: Any) -> bool:
        """Whether a variable has a normalised PyMC density, and a transform that covers its support."""
        from pymc.distributions.transforms import _default_transform
        from pytensor.graph.basic import equal_computations

        value, inputs = self._model.rvs_to_values[variable], variable.owner.inputs
        transforms = self._model.rvs_to_transforms[variable], _default_transform(variable.owner.op, variable)
        own, usual = (value if each is None else each.backward(value, *inputs) for each in transforms)
        is_pymcs = type(variable.owner.op).__module__.startswith(("pymc.", "pytensor.", "abc"))
        doubtful = any(name.startswith(_DOUBTFUL) for name in _families(variable))
        return is_pymcs and not doubtful and equal_computations([own], [usual])

    def _function(self, graphs: Sequence[Any]) -> Callable[[Any], list[Any]]:
        """From the parameters to the values of graphs, which are in terms of the value variables."""
        graph = Graph(self._model, graphs, [self._model.rvs_to_values[each] for each in self._free])
        return lambda params: graph(list(self.turn(params).values()))

    def _likelihood(self, draws: Any, name: str) -> np.ndarray:
        function = self._function(pointwise(self._model, name))
        return _at_draws(lambda params: log_likelihood(*function(params)), draws)

    def _predictions(self, draws: Any, names: list[str], seed: int) -> Group:
        """Posterior predictive draws. PyMC's own function would use the prior where data had changed."""
        from pymc.pytensorf import compile as compile_graph

        values = _at_draws(self._function(self._model.replace_rvs_by_values(self._free)), draws)
        outputs = [self._model[name] for name in names]
        draw = compile_graph(
            self._free, outputs, random_seed=seed, on_unused_input="ignore", allow_input_downcast=True
        )
        drawn = zip(*(draw(*point) for point in zip(*values, strict=True)), strict=True)
        return self._group(dict(zip(names, drawn, strict=True)))

    def _group(self, arrays: Mapping[str, Any]) -> Group:
        dims = self._model.named_vars_to_dims
        return {name: Variable(np.array(each), dims.get(name, ())) for name, each in arrays.items()}

    @contextmanager
    def _as_read(self) -> Iterator[None]:
        """Temporarily restore the data that the model had when it was read, undoing any `pm.set_data`."""
        now = {each: each.get_value() for each in self._shared}
        try:
            for each, value in self._shared.items():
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


def _families(variable: Any) -> Iterator[str]:
    """The family of a variable, then those of its components, such as a random walk's first point."""
    for each in (variable, *(part for part in variable.owner.inputs if part.owner and part.name is None)):
        yield type(each.owner.op).__name__.strip("_").removesuffix("RV").lower()
