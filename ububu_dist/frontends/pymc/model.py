"""PyMC models as `Model`s."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from ububu_dist.base.compiling import Effort
from ububu_dist.data.table import listed
from ububu_dist.density.fingerprint import probe_offsets
from ububu_dist.density.labels import labels_for
from ububu_dist.density.model import Function, Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.errors import InputError, install_remedy
from ububu_dist.frontends.discrete.joint import discrete_part
from ububu_dist.frontends.discrete.model import summed_out
from ububu_dist.frontends.pymc.angles import in_one_turn
from ububu_dist.frontends.pymc.bambi import BARE_NOTE, is_bambi, is_from_bambi, read_bambi
from ububu_dist.frontends.pymc.discrete import joint_model, terms_of
from ububu_dist.frontends.pymc.graph import Graph, load_back_end, own_gradient, with_arrays
from ububu_dist.frontends.pymc.minibatches import with_all_rows
from ububu_dist.frontends.pymc.priors import location_and_scale, read_prior
from ububu_dist.frontends.pymc.refusals import check_indexing, check_variables, is_random, unconvertible
from ububu_dist.frontends.pymc.starts import Starts, initial_point
from ububu_dist.frontends.pymc.workflow import PymcWorkflow
from ububu_dist.job.faults import suggest

_BOUNDING = "for example, use pm.Truncated(name, prior, lower=y.max())"
_NUDGE = 0.1  # away from the initial point, where the gradient may be atypical

Params = Mapping[str, Any]


def from_pymc(model: Any = None, *, var_names: Sequence[str] | None = None) -> Model:
    """The posterior of a PyMC or Bambi model.

    Chains run on the unconstrained scale. Results are on the constrained scale, and labelled by their coords.
    `pm.Minibatch` stands for all its rows, so the posterior is that of all the data. A discrete variable
    `z` is summed out, and `P(z)` is reported in its place.

    Args:
        model: A `pymc.Model` or a `bambi.Model`. By default, the model of the enclosing `with` block.
        var_names: The free variables and deterministics to report. By default, all of them; or for a Bambi
            model, those that Bambi reports. Any that draw random numbers are left out, with a note.

    Returns:
        A model for `estimate`, `sample` or `predict`. Later calls of `pm.set_data` do not change it.

    Raises:
        InputError: PyMC is not installed; a name is unknown; or the model has no continuous variable, a
            discrete one that cannot be summed out, a random density, an index out of range, or an operation
            that JAX cannot run.
        ModelCodeError: PyMC could not compute the model's initial point.
    """
    if find_spec("pymc") is None:
        raise InputError(f"from_pymc needs PyMC. {install_remedy('pymc')}")
    load_back_end()
    model, variables, reported, notes = _read(model, [var_names] if isinstance(var_names, str) else var_names)
    init = initial_point(model)
    check_indexing(model, reported, init)
    discrete = discrete_part(init)
    plain = (
        not discrete
        and not any(model.rvs_to_transforms[each] for each in model.free_RVs)
        and list(reported.values()) == model.value_vars
    )
    arrays: list[np.ndarray] = []
    with on_host():
        try:
            graph = Graph(model, [model.logp()])
            density = with_arrays(graph, init, arrays)
            terms = terms_of(model, init, arrays) if discrete else None
            gradient = None if discrete else _gradient(model, graph, density, init, arrays)
            outputs = with_arrays(Graph(model, list(reported.values())), init, arrays)
            names = list(reported)
            logdensity = jax.jit(lambda params, data: density(params, data)[0])
            observables = jax.jit(
                lambda params, data: OrderedDict(zip(names, outputs(params, data), strict=True))
            )
            jax.eval_shape(gradient or jax.grad(logdensity, allow_int=True), init, arrays)
            shapes = jax.eval_shape(observables, init, arrays)
        except Exception as error:
            raise unconvertible(model, reported, init, error) from None
        priors = _priors(model, init, arrays)
    coords = _coords(model)
    dims = {name: model.named_vars_to_dims[name] for name in names if name in model.named_vars_to_dims}
    posterior = Model(
        logdensity,
        init,
        arrays,
        None if plain else observables,
        gradient=gradient,
        priors=priors,
        start_from=Starts(model),
        labels={name: labels_for(coords, own, shapes[name].shape) for name, own in dims.items()},
        dims=dims,
        coords=coords,
        notes=notes,
        hash_data=False,
        bounding=_BOUNDING,
        workflow=PymcWorkflow(model, variables, init),
    )
    transforms = {each.name: model.rvs_to_transforms[each] for each in model.free_RVs}
    angles = [name for name, transform in transforms.items() if transform and transform.name == "circular"]
    if terms is None:
        return in_one_turn(posterior, angles) if angles else posterior
    summed = summed_out(joint_model(posterior, model, terms))
    if not angles:
        return summed
    turned: Any = in_one_turn(posterior, angles, summed)
    return summed_out(joint_model(turned, model, turned.workflow.turn.terms(terms)))


def _read(given: Any, wanted: Sequence[str] | None) -> tuple[Any, list[Any], dict[str, Any], list[str]]:
    """Returns the PyMC model, the variables to report, their graphs of the value variables, and notes."""
    import pymc

    model, corrected, usual = read_bambi(given) if is_bambi(given) else (given, {}, None)
    if not isinstance(model := pymc.Model.get_context(False) if model is None else model, pymc.Model):
        raise InputError(f"from_pymc takes a PyMC or Bambi model, not a {type(given).__name__}.")
    check_variables(model := with_all_rows(model))
    known = {each.name: each for each in (*model.free_RVs, *model.deterministics)} | corrected
    names = list(dict.fromkeys(wanted or usual or known))
    for name in (name for name in names if name not in known):
        raise InputError(f'var_names has "{name}", which is no variable of the model. {suggest(name, known)}')
    graphs = dict(zip(names, model.replace_rvs_by_values([known[name] for name in names]), strict=True))
    random = [name for name, graph in graphs.items() if is_random(graph)]
    if random == names:
        raise InputError(f"All of var_names, {listed(names)}, draw random numbers. Name others to estimate.")
    notes = [BARE_NOTE] if usual is None and is_from_bambi(model) else []
    if random:
        notes.append(f"Left out {listed(random)}: a quantity that draws random numbers cannot be estimated.")
    kept = {name: graph for name, graph in graphs.items() if name not in random}
    return model, [known[name] for name in kept], kept, notes


def _coords(model: Any) -> dict[str, Sequence[Any]]:
    """The coordinates of each of the model's axes. An axis that has only a length is numbered from 0."""
    return {
        dim: range(int(model.dim_lengths[dim].eval(mode="FAST_COMPILE"))) if own is None else own
        for dim, own in model.coords.items()
    }


def _gradient(model: Any, graph: Graph, density: Function, init: Params, arrays: Any) -> Function | None:
    """PyTensor's gradient, where JAX's may be NaN, as when a switch on data hides a log(0); or else None.

    PyTensor's can be NaN too, as when a `logsumexp` underflows inside a `scan`. JAX's is then kept.
    """
    point = OrderedDict(
        (name, x + _NUDGE * probe_offsets(x.size, 0).reshape(x.shape)) for name, x in init.items()
    )

    def is_lost(gradient: Function) -> bool:
        """Whether a gradient is not finite at a point where the density is."""
        with suppress(Exception):  # what JAX cannot run is explained later
            value, slopes = Effort.LEAST.jit(lambda *at: (density(*at)[0], gradient(*at)))(point, arrays)
            return bool(np.isfinite(value) and not all(np.isfinite(x).all() for x in jax.tree.leaves(slopes)))
        return False

    usual = jax.grad(lambda *at: density(*at)[0])
    if not (graph.chooses or is_lost(usual)):
        return None
    own = own_gradient(model.logp(), model, model.value_vars, init, arrays)
    return None if own and is_lost(own) and not is_lost(usual) else own


def _priors(model: Any, init: Params, arrays: list[np.ndarray]) -> Function | None:
    """The `Model`'s `priors`. Errors are ignored, since the transport fits any prior that is not given."""
    with suppress(Exception):
        found = {each.name: read_prior(model, each, init[each.name].shape) for each in model.free_RVs}
        read = {name: pair for name, pair in found.items() if pair is not None}
        graphs = model.replace_rvs_by_values([graph for _, own in read.values() for graph in own])
        parameters = with_arrays(Graph(model, graphs), init, arrays)
        counts = {name: (family, len(own)) for name, (family, own) in read.items()}

        @jax.jit
        def priors(params: Params, data: Any) -> dict[str, Any]:
            remaining, pairs = iter(parameters(params, data)), {}
            for name, (family, count) in counts.items():
                own = [next(remaining) for _ in range(count)]
                with suppress(Exception):
                    pairs[name] = location_and_scale(family, params[name], own)
            return pairs

        return priors if jax.eval_shape(priors, init, arrays) else None
    return None
