"""The solver against the closed form of a linear problem with a Gaussian prior."""

from typing import Any, NamedTuple

import numpy as np
import pytest

from prb_net_ros.estimation.least_squares import solve


class Inner(NamedTuple):
    vector: Any
    held: float


class Outer(NamedTuple):
    number: float
    inner: Inner


@pytest.mark.parametrize("seed", range(3))
def test_values_and_covariance_are_the_posterior(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, 4))
    measured = rng.normal(size=9)
    mean = np.array([0.5, -1.0, 2.0])
    sigma = np.array([2.0, 0.3, 0.3])

    def residuals(x):
        return matrix @ [x.number, *x.inner.vector, x.inner.held] - measured

    start = Outer(0.0, Inner(np.zeros(2), 0.7))
    prior = Outer(mean[0], Inner(mean[1:], 5.0)), Outer(sigma[0], Inner(sigma[1], 0.0))
    found = solve(residuals, start, *prior, max_evaluations=30, tolerance=1e-12)

    free = matrix[:, :3]
    covariance = np.linalg.inv(free.T @ free + np.diag(sigma**-2))
    expected = covariance @ (free.T @ (measured - 0.7 * matrix[:, 3]) + mean / sigma**2)
    np.testing.assert_allclose([found.values.number, *found.values.inner.vector], expected, 1e-5)
    assert found.values.inner.held == 0.7
    assert found.standard_errors().inner.held == 0
    assert found.standard_errors().number == pytest.approx(np.sqrt(covariance[0, 0]))
    np.testing.assert_allclose(found.covariance_of(lambda x: [x.inner.vector]), covariance[1:, 1:])


def test_a_bound_holds():
    start = Inner(0.0, 0.0)
    found = solve(
        lambda x: np.array([10 * (x.vector - 3)]),
        start,
        start,
        Inner(5.0, 0.0),
        max_evaluations=30,
        tolerance=1e-9,
        highest=Inner(1.0, np.inf),
    )
    assert found.values.vector == pytest.approx(1.0, abs=1e-3)
