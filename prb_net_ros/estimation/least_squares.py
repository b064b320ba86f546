"""Nonlinear least squares with a Gaussian prior, over unknowns that have names.

The unknowns are the fields of a named tuple. Each is a number, an array or another named tuple.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.optimize import least_squares

from prb_net_ros.geometry.rotations import Array

Unknowns = TypeVar("Unknowns", bound=tuple[Any, ...])

# The next two are in standard deviations of the prior. The step is well above a model's rounding.
_DIFFERENCE_STEP = 0.004
# The search starts at least this far inside its bounds, so that it can move both ways.
_BOUND_MARGIN = 0.02
# The Jacobian takes nearly all of the time. It is kept until the cost has fallen by this many
# times the search's tolerance.
_KEEP_JACOBIAN_TOLERANCES = 5


def _flat(values: Any, like: Any) -> Array:
    """Return the values in one row. A number stands for all that `like` has in its place."""
    if not isinstance(like, tuple):
        return np.broadcast_to(np.asarray(values, float), np.shape(like)).ravel()
    if not isinstance(values, tuple):
        values = [values] * len(like)
    return np.concatenate([_flat(*pair) for pair in zip(values, like, strict=True)])


def _filled(like: Any, numbers: Iterator[float]) -> Any:
    if isinstance(like, tuple):
        return type(like)(*(_filled(field, numbers) for field in like))
    if np.ndim(like) == 0:
        return next(numbers)
    return np.array([next(numbers) for _ in like])


def _named(row: Array, like: Unknowns) -> Unknowns:
    """Undo `_flat`."""
    named: Unknowns = _filled(like, iter(row.tolist()))
    return named


@dataclass(frozen=True)
class Solution(Generic[Unknowns]):
    """The best `values`, and the `covariance` of all of them in the order of their fields."""

    values: Unknowns
    covariance: Array

    def standard_errors(self) -> Unknowns:
        """Return each unknown's standard error. It is 0 for one that was held."""
        return _named(np.sqrt(abs(np.diag(self.covariance))), self.values)

    def covariance_of(self, pick: Callable[[Unknowns], list[Any]]) -> Array:
        """Return the covariance of the fields that `pick` lists."""
        places = _named(np.arange(len(self.covariance)), self.values)
        chosen = np.hstack(pick(places))
        return np.asarray(self.covariance[np.ix_(chosen, chosen)])


class _Problem:
    """The residuals and the prior as a function of z = (x − mean) / σ, for the free unknowns."""

    def __init__(
        self, residuals: Callable[[Array], Array], max_evaluations: int, tolerance: float
    ) -> None:
        self._kept_fraction = 1 - _KEEP_JACOBIAN_TOLERANCES * tolerance
        self._residuals = residuals
        self._evaluations_left = max_evaluations
        self._last = np.empty(0)
        self._jacobian: Array | None = None
        self._cost_at_jacobian = np.inf

    def _with_prior(self, z: Array) -> Array:
        return np.concatenate([self._residuals(z).ravel(), z])

    def residuals(self, z: Array) -> Array:
        self._evaluations_left -= 1
        self._last = self._with_prior(z)
        return self._last

    def jacobian(self, z: Array) -> Array:
        """Return forward differences. SciPy asks for them where it last took the residuals."""
        cost = float(self._last @ self._last)
        has_hardly_moved = cost > self._kept_fraction * self._cost_at_jacobian
        if self._jacobian is None or not (has_hardly_moved or self._evaluations_left == 0):
            nudged = [self._with_prior(z + step) for step in _DIFFERENCE_STEP * np.eye(len(z))]
            self._jacobian = np.transpose(nudged - self._last) / _DIFFERENCE_STEP
            self._cost_at_jacobian = cost
        return self._jacobian


def solve(
    residuals: Callable[[Unknowns], Array],
    start: Unknowns,
    prior_mean: Unknowns,
    prior_sigma: Unknowns,
    *,
    max_evaluations: int,
    tolerance: float,
    lowest: Unknowns | float = -np.inf,
    highest: Unknowns | float = np.inf,
) -> Solution[Unknowns]:
    """Minimise |residuals(x)|² + |(x − prior_mean) / prior_sigma|² by a trust-region method.

    Args:
        residuals: Of any shape, and weighted so that 1 is a standard deviation.
        start: Where the search begins.
        prior_mean: What is expected without any data.
        prior_sigma: How far from that. 0 holds an unknown at its start.
        max_evaluations: Of `residuals`, beside those for the Jacobian.
        tolerance: The search ends once a step lowers the cost by less than this fraction.
        lowest: The lower bounds.
        highest: The upper bounds.
    """
    first = _flat(start, start)
    is_free = _flat(prior_sigma, start) > 0
    sigma = _flat(prior_sigma, start)[is_free]
    mean = _flat(prior_mean, start)[is_free]

    def normalised(values: Unknowns | float) -> Array:
        return np.asarray((_flat(values, start)[is_free] - mean) / sigma)

    def values_at(z: Array) -> Unknowns:
        row = first.copy()
        row[is_free] = mean + sigma * z
        return _named(row, start)

    low = normalised(lowest)
    high = normalised(highest)
    first_z = np.clip(normalised(start), low + _BOUND_MARGIN, high - _BOUND_MARGIN)
    problem = _Problem(lambda z: residuals(values_at(z)), max_evaluations, tolerance)
    found = least_squares(
        problem.residuals,
        first_z,
        problem.jacobian,
        (low, high),
        max_nfev=max_evaluations,
        ftol=tolerance,
    )
    covariance = np.zeros((len(first), len(first)))
    of_free = np.linalg.inv(found.jac.T @ found.jac) * np.outer(sigma, sigma)
    covariance[np.ix_(is_free, is_free)] = of_free
    return Solution(values_at(found.x), covariance)
