"""The paper's Gaussian target."""

import jax.numpy as jnp
import numpy as np

from ububu_dist.density.model import Model


def gaussian_model(dimension: int, condition_number: float) -> Model:
    """Independent coordinates, with precisions evenly spaced from 1 to the condition number."""
    return Model(
        logdensity=lambda x, precision: -0.5 * jnp.sum(precision * x * x),
        gradient=lambda x, precision: -precision * x,
        init=np.zeros(dimension),
        data=np.linspace(1.0, condition_number, dimension),
        observables=lambda x: {"norm": jnp.sqrt(x @ x)},
        well_behaved=True,
        keep_parameters=True,
    )
