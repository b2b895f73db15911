import numpy as np
import pytest
from scipy import stats

from ububu_dist.frontends.integral import log_integral


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1e4, 1e-2),
        stats.norm(0, 1e6),
        stats.cauchy(3, 50),
        stats.laplace(),
        stats.uniform(-100, 300),
        stats.gamma(3),
    ],
    ids=lambda law: law.dist.name,
)
def test_independent_coordinates_are_integrated_to_many_digits(law):
    found = log_integral(lambda x: 2 + law.logpdf(x).sum(axis=1), law.ppf([0.01, 0.4, 0.99]), False)
    assert found == (pytest.approx(2, abs=1e-6), 0)


def test_many_coordinates_stand_for_each_other_only_if_they_are_alike():
    for scales in (np.ones(50), np.linspace(1, 2, 50)):
        found = log_integral(
            lambda x, scales=scales: -np.abs(x / scales).sum(axis=1), np.linspace(-1, 2, 50), False
        )
        assert found.value == pytest.approx(np.log(2 * scales).sum(), abs=1e-5)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("log_density", [lambda x: 0 * x, lambda x: -np.exp(x), lambda x: np.log(np.exp(x))])
def test_a_density_that_does_not_fall_has_an_infinite_integral(log_density, constrained):
    found = log_integral(
        lambda x: log_density(np.minimum(x[:, 0], 1e300 if constrained else 700)), np.zeros(1), constrained
    )
    assert found.value == np.inf


def test_dependent_coordinates_are_sampled_with_an_error_or_else_given_up():
    def integral(size):
        law = stats.multivariate_normal(np.full(size, 30), 100 * (np.eye(size) / 100 + 1))
        return log_integral(lambda x: np.atleast_1d(law.logpdf(x)), np.full(size, 25.0), False)

    found = integral(4)
    assert abs(found.value) < 4 * found.error < 0.02
    assert np.isnan(integral(40).value)
