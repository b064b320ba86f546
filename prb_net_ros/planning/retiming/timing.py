"""Timings of a path: its nominal timing, with time stretched by a positive quadratic B-spline.

The true time t(τ) = Σ cₖ ∫ Bₖ dτ, plus the pauses, is linear in the coefficients. Any positive
coefficients move forward only, and stop wherever the nominal timing stops.
"""

import numpy as np
from scipy.interpolate import BSpline

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.nominal import NominalTiming

# Knots are a quarter of the rod's period apart, which is enough to cancel a swing of any phase.
_KNOTS_A_PERIOD = 4
_MIN_INTERVALS = 10
# A long move gets this many intervals at each end, where the swing arises, and one in between.
_END_INTERVALS = 12


def _knot_fractions(moving_s: float, period_s: float) -> Array:
    step = period_s / _KNOTS_A_PERIOD / moving_s
    intervals = max(round(1 / step), _MIN_INTERVALS)
    if intervals <= 2 * _END_INTERVALS + 2:
        return np.linspace(0, 1, intervals + 1)
    end = np.arange(_END_INTERVALS + 1) * step
    return np.concatenate([end, 1 - end[::-1]])


class Timings:
    """The timings that take `duration_s`, pauses included. `coefficients` are `[candidate, k]`.

    Each of the spline's usual intervals is divided into `splits` parts.

    Attributes:
        count: The number of coefficients. If all are equal, the nominal timing is stretched evenly.
        weights: The fraction of the time that each coefficient governs.
    """

    def __init__(
        self, nominal: NominalTiming, duration_s: float, period_s: float, splits: int
    ) -> None:
        self.nominal = nominal
        self.duration_s = duration_s
        pauses_s = nominal.path.pauses_s
        moving_s = duration_s - float(pauses_s.sum())
        fractions = _knot_fractions(moving_s, period_s)
        indices = np.arange(splits * (len(fractions) - 1) + 1) / splits
        fractions = np.interp(indices, np.arange(len(fractions)), fractions)
        self.knots_s: Array = nominal.duration_s * fractions
        self.count = len(self.knots_s) + 1
        self._basis = BSpline(np.pad(self.knots_s, 2, "edge"), np.eye(self.count), 2)
        self._integral = self._basis.antiderivative()
        self.weights: Array = self._integral(nominal.duration_s) / nominal.duration_s
        self._mean_stretch = moving_s / nominal.duration_s

        # A table for finding τ from t. It has each stop twice, before and after its pause.
        self._table_s = np.sort(np.concatenate([nominal.times_s, nominal.stops_s]))
        after_stop = np.diff(self._table_s, prepend=np.nan) == 0
        stops_passed = np.cumsum(after_stop)
        self._paused_s = np.append(0, np.cumsum(pauses_s))[stops_passed]
        self._table_integral = self._integral(self._table_s)
        self._table_basis = self.basis(self._table_s)

    def basis(self, nominal_s: Array) -> Array:
        """Return the B-splines as `[derivative 0..2, τ, k]`."""
        return np.array([self._basis(nominal_s, order) for order in range(3)])

    def knot_shifts_s(self) -> Array:
        """Return the derivative of each knot's true time by each coefficient, `[knot, k]`."""
        return np.asarray(self._mean_stretch * self._integral(self.knots_s))

    def _scaled(self, coefficients: Array) -> Array:
        """Return the coefficients as `[k, candidate]`, scaled to give the duration."""
        return np.asarray(coefficients.T * self._mean_stretch / (coefficients @ self.weights))

    def rates(self, coefficients: Array, basis: Array) -> Array:
        """Return the derivatives of τ by t as `[derivative 1..3, τ, candidate]`.

        With the stretch w = dt/dτ, they are 1 / w, −w′ / w³ and (3 w′² − w w″) / w⁵.
        """
        stretch, slope, bend = basis @ self._scaled(coefficients)
        rate = 1 / stretch
        cube = rate * rate * rate
        return np.array([rate, -slope * cube, (3 * slope**2 - stretch * bend) * cube * rate**2])

    def at_nominal(self, coefficients: Array, nominal_s: Array) -> tuple[Array, Array]:
        """Return one candidate's exact times without pauses, and `[derivative, τ, joint]`."""
        moving_s = self._integral(nominal_s) @ self._scaled(coefficients)
        rates = self.rates(coefficients, self.basis(nominal_s))
        return moving_s[:, 0], self.nominal.joints(nominal_s, rates[..., 0])

    def nominal_times(self, coefficients: Array, times_s: Array) -> Array:
        """Return τ and its two derivatives at true times of any shape, as `[3, ..., candidate]`."""
        true_s = self._table_integral @ self._scaled(coefficients) + self._paused_s[:, None]
        rates = self.rates(coefficients, self._table_basis)
        found = np.empty((3, *times_s.shape, len(coefficients)))
        for candidate, table_s in enumerate(true_s.T):
            found[0, ..., candidate] = np.interp(times_s, table_s, self._table_s)
            found[1, ..., candidate] = np.interp(times_s, table_s, rates[0, :, candidate])
            found[2, ..., candidate] = np.interp(times_s, table_s, rates[1, :, candidate])
        return found
