"""A PyMC model's data, pointwise likelihood and predictions, by PyMC's own functions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ububu_dist.frontends.pymc.graph import Graph
from ububu_dist.models.placement import on_host
from ububu_dist.models.user_code import blaming_user
from ububu_dist.models.workflow import (
    Constant,
    Group,
    Groups,
    Variable,
    Wanted,
    Workflow,
    chosen,
    prior_notices,
)
from ububu_dist.multilevel.records import Notice

_FLAT = ("flat", "halfflat")
_WRONG_CONSTANT = ("icar", "car", "lkjcorr", "lkjcholeskycov")  # in PyMC 5.28 and 6.3


class PymcWorkflow(Workflow):
    def __init__(self, model: Any, reported: Sequence[Any]) -> None:
        """The model may change later, so all that it holds is noted now."""
        from pytensor.compile import SharedVariable
        from pytensor.graph.traversal import graph_inputs
        from pytensor.tensor.variable import TensorConstant

        self._model, self._free = model, list(model.free_RVs)
        self._observed = [each.name for each in model.observed_RVs]
        self.turned: Callable[[Any], Any] = lambda params: params
        values = [model.rvs_to_values[each] for each in model.observed_RVs]
        inputs = list(graph_inputs([*model.basic_RVs, *values, *model.potentials, *reported]))
        tensors = [each for each in inputs if hasattr(each.type, "dtype")]
        self._shared = {each: each.get_value() for each in tensors if isinstance(each, SharedVariable)}
        self._constants = [each.data for each in tensors if isinstance(each, TensorConstant)]

    def inputs(self) -> Mapping[str, Sequence[Any]]:
        import pymc

        # Each version writes its own constants into a graph.
        return {f"PyMC {pymc.__version__}": [*self._shared.values(), *self._constants]}

    def groups(self, draws: Any, wanted: Wanted, seed: int) -> tuple[Groups, list[Notice]]:
        from pymc.backends.arviz import find_constants, find_observations

        likely, predicted = (chosen(*pair, self._observed) for pair in wanted._asdict().items())
        with self._as_read(), blaming_user("The PyMC model"):
            values = self._free_values(draws) if any(wanted) else []
            likelihood = self._likelihood(values, likely) if likely else {}
            predictive = self._predictions(values, predicted, seed) if predicted else {}
            observed, constant = (
                {
                    name: Variable(np.array(value), self._dims(name))
                    for name, value in find(self._model).items()
                }
                for find in (find_observations, find_constants)
            )
        return Groups(observed, constant, likelihood, predictive, {}), []

    def log_constant(self, draws: Any) -> Constant:
        flat = [each.name for each in self._free if any(name in _FLAT for name in _families(each))]
        partial = [each.name for each in self._free if each.name not in flat and self._lacks_constant(each)]
        remedy = "PyMC's LKJ and CAR densities do not. For a bound, use pm.Truncated and no transform."
        return Constant(0.0, prior_notices(flat, partial, remedy))

    def _lacks_constant(self, variable: Any) -> bool:
        """A transform of the user's own, such as an ordering, may keep only part of the prior."""
        from pymc.distributions.transforms import _default_transform

        own, usual = self._model.rvs_to_transforms[variable], _default_transform(variable.owner.op, variable)
        changed = own is not None and (usual is None or own.name != usual.name)
        return changed or any(name in _WRONG_CONSTANT for name in _families(variable))

    def _free_values(self, draws: Any) -> list[np.ndarray]:
        """Of every free variable, whichever the run reports."""
        model = self._model
        graph = Graph(model, model.replace_rvs_by_values(self._free))
        spare = [jnp.zeros(())] * (len(model.value_vars) - len(self._free))  # for variables added since
        with on_host():
            return jax.device_get(
                jax.jit(jax.vmap(lambda at: graph([*self.turned(at).values(), *spare])))(draws)
            )

    def _likelihood(self, values: list[np.ndarray], names: list[str]) -> Group:
        import arviz
        import pymc
        import xarray

        posterior = xarray.Dataset(
            {
                free.name: (["chain", "draw", *(f"{free.name} {n}" for n in range(free.ndim))], each[None])
                for free, each in zip(self._free, values, strict=True)
            },
            {"chain": [0], "draw": np.arange(len(values[0]))},
        )
        is_tree = int(arviz.__version__.partition(".")[0]) > 0
        given = (
            xarray.DataTree.from_dict({"posterior": posterior})
            if is_tree
            else arviz.InferenceData(posterior=posterior)
        )
        options = {"model": self._model, "progressbar": False, "extend_inferencedata": False}
        found = pymc.compute_log_likelihood(given, var_names=names, **options)
        return {name: Variable(found[name].to_numpy()[0], self._dims(name)) for name in names}

    def _predictions(self, values: list[np.ndarray], names: list[str], seed: int) -> Group:
        """`pm.sample_posterior_predictive` would draw from the prior wherever it thought data changed."""
        from pymc.pytensorf import compile as compile_graph

        outputs = [self._model[name] for name in names]
        draw = compile_graph(
            self._free, outputs, random_seed=seed, on_unused_input="ignore", allow_input_downcast=True
        )
        drawn = zip(*(draw(*point) for point in zip(*values, strict=True)), strict=True)
        return {
            name: Variable(np.array(each), self._dims(name)) for name, each in zip(names, drawn, strict=True)
        }

    def _dims(self, name: str) -> Sequence[str | None]:
        return self._model.named_vars_to_dims.get(name, ())

    @contextmanager
    def _as_read(self) -> Iterator[None]:
        """With the data that the density has, whatever `pm.set_data` has done since."""
        now = {each: each.get_value() for each in self._shared}
        try:
            for each, value in self._shared.items():
                each.set_value(value)
            yield
        finally:
            for each, value in now.items():
                each.set_value(value)


def _families(variable: Any) -> Iterator[str]:
    """Its own, and those of its parts, such as a random walk's first point."""
    for each in (variable, *(part for part in variable.owner.inputs if part.owner and part.name is None)):
        yield type(each.owner.op).__name__.strip("_").removesuffix("RV").lower()
