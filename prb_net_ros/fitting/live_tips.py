"""A recording's tip as the node's filter would have it: a little late, with the sensor's noise.

The filter is linear, so each sample adds its impulse response to the estimates around it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import oaconvolve

from prb_net_ros.estimation.filters import PointFilter
from prb_net_ros.estimation.sensor import Sensor
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording

# The filter's gain has settled after so many rows, and an impulse has died away after as many.
_RESPONSE_ROWS = 400
# Stretches of noise are drawn from a stock of so many rows.
_NOISE_ROWS = 8000


def _impulse_response(ringing_hz: float, period_rows: int) -> Array:
    """Return `[row, position or velocity]`, for a sample of 1 that comes at row `period_rows`."""
    point_filter = PointFilter(ringing_hz=ringing_hz)
    reach = _RESPONSE_ROWS // period_rows + 1
    for sample in range(-reach, reach):
        point_filter.update(sample * period_rows * STEP_S, np.full(3, float(sample == 0)))
    rows = np.arange(-period_rows, _RESPONSE_ROWS - period_rows)
    # Rounding must not decide which of two samples the filter answers from.
    states = [point_filter.at(row * STEP_S + 1e-9) for row in rows]
    return np.array(states)[:, ::3]


class LiveTips:
    """Filtered positions and velocities for the rows of recordings that are laid end to end."""

    def __init__(self, recordings: Sequence[Recording], sensor: Sensor, ringing_hz: float) -> None:
        self._period_rows = sensor.rows_a_sample
        self._response = _impulse_response(ringing_hz, self._period_rows)
        self._noiseless = np.concatenate([self._filtered(each.tip[:, :3]) for each in recordings])
        noise_m = sensor.draw_noise_m(np.random.default_rng(0), _RESPONSE_ROWS + _NOISE_ROWS)
        self._noise = self._filtered(noise_m)[_RESPONSE_ROWS:]

    @property
    def noise_m(self) -> float:
        """The RMS length of the noise in the filtered positions."""
        return float(rms(self._noise[:, :3]))

    def _filtered(self, points_m: Array) -> Array:
        """Return the filter's estimate at each row, if it gets a point once in a period."""
        period = self._period_rows
        # Mirrored through its ends, the motion goes on smoothly beyond them.
        margins = (_RESPONSE_ROWS, period), (0, 0)
        extended_m = np.pad(points_m, margins, "reflect", reflect_type="odd")
        samples_m = np.zeros_like(extended_m)
        samples_m[::period] = extended_m[::period]
        states = oaconvolve(samples_m[:, None], self._response[:, :, None], axes=0)
        return np.asarray(states[_RESPONSE_ROWS + period :][: len(points_m)].reshape(-1, 6))

    def at(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return the estimates at `rows[step, window]`, with new noise in each window."""
        shifts = rng.integers(_NOISE_ROWS, size=rows.shape[1])
        return np.asarray(self._noiseless[rows] + self._noise[(rows + shifts) % _NOISE_ROWS])
