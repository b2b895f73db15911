import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ububu_dist as ub
from ububu_dist.density.traced.target import Target

CODES, VALUES = np.array([1, 2, 3, 3]), np.array([10.0, 20, 30])
READS = {
    "data": lambda a, codes: a[0] * jnp.asarray(VALUES)[codes],
    "parameters": lambda a, codes: a[codes],
    "loop": lambda a, codes: jax.lax.map(lambda code: a[code], codes),
    "sum by groups": lambda a, codes: jax.ops.segment_sum(a[0] * jnp.ones(4), codes, 3),
}


@pytest.mark.parametrize("place", ["density", "outputs"])
@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_codes_from_one_are_refused_wherever_they_are_read(read, place):
    def model(codes):
        if place == "density":
            return ub.Model(lambda a, codes: -a @ a - jnp.sum(read(a, codes) ** 2), np.zeros(3), codes)
        return ub.Model(lambda a: -a @ a, np.zeros(3), codes, lambda a, codes: {"b": read(a, codes)})

    assert Target(model(CODES - 1)).dimension == 3
    with pytest.raises(ub.InputError, match=r"past the end.*start at 0"):
        Target(model(CODES))


@pytest.mark.parametrize(
    "read",
    [
        lambda a, codes: jnp.where(codes < 3, a[codes], 0),
        lambda a, codes: a[codes] * (codes < 3),
        lambda a, codes: a.at[codes].get(mode="clip"),
        lambda a, codes: jax.ops.segment_sum(a[0] * jnp.ones(4), jnp.minimum(2 * codes - 2, 3), 3),
        lambda a, codes: jnp.interp(a, jnp.arange(4.0), codes * 1.0),
    ],
)
def test_an_index_that_is_out_of_range_on_purpose_is_allowed(read):
    assert Target(ub.Model(lambda a, codes: -jnp.sum(read(a, codes) ** 2), np.zeros(3), CODES)).dimension == 3
