"""The pointwise log likelihood of a PyMC model's observed variables and Potentials."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln

from ububu_dist.errors import InputError


def pointwise(model: Any, name: str) -> list[Any]:
    """The graphs that `log_likelihood` needs for an observed variable or a Potential.

    A row's term is the density of its observed entries alone. `total_size` does not scale it.
    """
    variable = model[name]
    if variable in model.potentials:
        return model.replace_rvs_by_values([variable])
    if not has_gaps_within_rows(variable):
        return [_log_density(model, variable)]
    whole, missing = variable.owner.inputs
    family = str(getattr(whole.owner.op, "name", "") or type(whole.owner.op).__name__).lower()
    if family not in ("multivariate_normal", "multivariate_studentt"):
        raise InputError(
            f'"{name}" has rows with missing entries, and the likelihood of the rest of such a row is '
            "known only for MvNormal and MvStudentT. Leave it out of log_likelihood, or leave out those rows."
        )
    observed = model.rvs_to_values[variable]
    return model.replace_rvs_by_values([observed, missing, *whole.owner.op.dist_params(whole.owner)])


def log_likelihood(first: Any, *rest: Any) -> Any:
    """The pointwise log likelihood, from the values of the graphs that `pointwise` returned."""
    return _marginal(first, *rest) if rest else first


def is_weighted(model: Any, name: str) -> bool:
    """Whether an observed variable has a `total_size` other than its own size."""
    from pymc.variational.minibatch_rv import get_scaling

    if not _has_total_size(variable := model[name]):
        return False
    factor = get_scaling(variable.owner.inputs[1:], model.rvs_to_values[variable].shape)
    return bool(factor.eval(mode="FAST_COMPILE") != 1)


def _has_total_size(variable: Any) -> bool:
    return type(variable.owner.op).__name__ == "MinibatchRandomVariable"


def has_gaps_within_rows(variable: Any) -> bool:
    op = variable.owner.op
    return type(op).__name__ == "PartialObservedRV" and variable.owner.inputs[0].owner.op.ndim_supp > 0


def _log_density(model: Any, variable: Any) -> Any:
    import pymc

    if not _has_total_size(variable):
        return model.logp([variable], sum=False)[0]
    unscaled = pymc.logp(variable.owner.inputs[0], model.rvs_to_values[variable], warn_rvs=False)
    return model.replace_rvs_by_values([unscaled])[0]


def _marginal(observed: Any, missing: Any, *parameters: Any) -> Any:
    """The marginal log density of each row's observed entries, for a multivariate normal or Student's t."""
    *freedom, location, scale = parameters
    seen = ~missing.astype(bool)
    entries = observed[jnp.cumsum(seen).reshape(seen.shape) - 1]
    residuals = jnp.where(seen, entries - location, 0)
    # A missing entry gets a variance of 1 and no correlation, so it adds nothing to either term below.
    factor = jnp.linalg.cholesky(
        jnp.where(seen[..., None] & seen[..., None, :], scale, jnp.eye(seen.shape[-1]))
    )
    squares = jnp.sum(jnp.linalg.solve(factor, residuals[..., None])[..., 0] ** 2, axis=-1)
    log_det, half = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1), seen.sum(axis=-1) / 2
    if not freedom:
        return -squares / 2 - log_det - half * jnp.log(2 * jnp.pi)
    (nu,) = freedom
    constant = gammaln(nu / 2 + half) - gammaln(nu / 2) - half * jnp.log(nu * jnp.pi)
    return constant - log_det - (nu / 2 + half) * jnp.log1p(squares / nu)
