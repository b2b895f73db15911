"""A whitening that the model supplies itself. It is written in JAX."""

from functools import partial

import jax
import numpy as np

from ububu_dist.density.interface import LogDensity
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.target import to_jax
from ububu_dist.density.user_code import blaming_user, call
from ububu_dist.errors import InputError
from ububu_dist.transforms.linear.basic import Whitening
from ububu_dist.transforms.linear.on_host import OnHost

_CHECKED_ELEMENTS = 1 << 24
_ROWS_AT_ONCE = 64


def model_whitening(density: LogDensity, x: np.ndarray) -> Whitening:
    """Call the model's `whitening` at x, [dimension]. Raises InputError unless it returns a `Whitening`."""
    target = to_jax(density)
    assert target.model.whitening is not None
    with on_host(), blaming_user("whitening"):
        whitening = call(target.model.whitening, target.params(x), target.data(target.arrays))
        if not isinstance(whitening, Whitening) or jax.tree.leaves(whitening)[0] is whitening:
            raise InputError(
                "whitening must return a NamedTuple of arrays with the methods apply, transpose and "
                "variances."
            )
        return jax.tree.map(np.asarray, whitening)


def check_whitening(whitening: Whitening, dimension: int) -> None:
    """Raise `InputError` if the three methods disagree, which would bias the result with no other sign."""
    host = OnHost(whitening)
    variances = host.variances()
    wrong_variances = InputError("The whitening's variances are not the diagonal of A Aᵀ. Make them exact.")
    if variances.shape != (dimension,) or not (variances > 0).all():
        raise wrong_variances
    z, gradient = np.random.default_rng(0).standard_normal((2, dimension))
    gradient /= np.sqrt(variances)  # so that the widest coordinates do not hide a fault in the others
    x = host.apply(z)
    if abs(x @ gradient - z @ host.transpose(gradient)) > 1e-6 * np.linalg.norm(x * gradient):
        raise InputError("The whitening's transpose is not the transpose of its apply. Correct one of them.")

    def squared_norm(row: jax.Array, of: Whitening) -> jax.Array:
        return (of.transpose(jax.nn.one_hot(row, dimension)) ** 2).sum()

    count = min(dimension, max(_CHECKED_ELEMENTS // dimension, 4))
    rows = np.linspace(0, dimension - 1, count).round().astype(int)
    with on_host():
        norms = jax.jit(
            lambda of: jax.lax.map(partial(squared_norm, of=of), rows, batch_size=min(count, _ROWS_AT_ONCE))
        )(whitening)
    if not np.allclose(variances[rows], norms, rtol=1e-6, atol=0):
        raise wrong_variances
