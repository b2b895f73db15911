"""Models that cannot be estimated, and that say so only when asked to be."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ububu_dist.density.model import Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.workflow import Workflow
from ububu_dist.errors import InputError


class EmptyWorkflow(Workflow):
    def is_empty(self) -> bool:
        return True


def refusing(message: str, workflow: Workflow) -> Model:
    """A model whose density raises an InputError with this message."""

    def logdensity(params: Any) -> Any:
        raise InputError(message)

    return Model(logdensity, {"unavailable": 0.0}, workflow=workflow)


def has_no_rows(model: Callable[..., Any], args: Any, kwargs: Any) -> bool:
    """Whether a model that raises an exception has an empty array, and observes nothing before it stops."""
    from numpyro import handlers
    from numpyro.infer import init_to_feasible

    if not any(0 in getattr(each, "shape", ()) for each in jax.tree.leaves((args, kwargs))):
        return False
    tracer = handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible))
    with on_host(), suppress(Exception):
        jax.eval_shape(lambda: tracer(*args, **kwargs) and None)
    return not any(site.get("is_observed") and np.size(site["value"]) for site in tracer.trace.values())
