from decimal import Decimal, localcontext

import numpy as np
import pytest

from tests.ububu.kernels.paper import step_u
from ububu_dist.ububu.kernels.flows import flow


@pytest.mark.parametrize("friction", [1e-3, 1.0, 37.0])
def test_coefficients_equal_high_precision_arithmetic(friction):
    for product in [*np.logspace(-30, 2.5, 66), 0.999, 1.0, 1.001]:
        time = float(product / friction)
        with localcontext(prec=150):
            gamma = Decimal(friction)
            a = gamma * Decimal(time)
            e = (-a).exp()
            velocity_noise = (1 - e * e).sqrt()
            shared = (1 - e) ** 2 / gamma / velocity_noise
            own = ((2 * a - 3 + 4 * e - e * e) / gamma**2 - shared**2).sqrt()
            expected = [float(value) for value in (e, (1 - e) / gamma, velocity_noise, shared, own)]
        np.testing.assert_allclose(flow(time, friction), expected, rtol=1e-14 * max(product, 1), atol=0)


@pytest.mark.parametrize("time", [0.1, 0.7, 3.0])
def test_noise_has_the_covariance_of_the_papers_u(time):
    theirs, by = np.array(step_u(0, 0, time, 1.7, np.eye(2))), flow(time, 1.7)
    ours = np.array([[by.shared_noise, by.own_noise], [by.velocity_noise, 0]])
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, rtol=1e-11)
