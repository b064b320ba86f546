"""The frequency and damping of a decaying oscillation."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import detrend, find_peaks

from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array

# Peaks are looked for up to here, which includes the arm's own vibration at about 16 Hz.
_HIGHEST_HZ = 25.0
# The lowest frequency has this many periods in the window.
_MIN_PERIODS = 1.5
# The spectrum is zero-padded to this many points.
_FFT_POINTS = 8192
# A peak of white noise's spectrum is over this many times its median less than once in a million.
_PEAK_OVER_MEDIAN = 5.0
# A peak under this fraction of the highest may be the highest one's side lobe.
_MIN_FRACTION = 0.02


class RingDown(NamedTuple):
    """x(t) = Re(`amplitude` exp((−ζ + i) ω t)), with one complex amplitude for each channel.

    `peak_to_noise` is the height of its spectral peak over what the fit leaves around that
    frequency.
    """

    frequency_hz: float
    damping_ratio: float
    amplitude: Array
    peak_to_noise: float

    @property
    def swing(self) -> float:
        """For a force, a number that is proportional to the displacement behind it: |A| / f²."""
        return float(np.linalg.norm(self.amplitude)) / self.frequency_hz**2

    def curve(self, rows: int) -> Array:
        """Return x as `[row, channel]`."""
        return np.outer(_wave(self.frequency_hz, self.damping_ratio, rows), self.amplitude).real


def _wave(frequency_hz: float, damping_ratio: float, rows: int) -> Array:
    root_1_s = (1j - damping_ratio) * 2 * np.pi * frequency_hz
    return np.exp(root_1_s * np.arange(rows) * STEP_S)


def _spectrum(signal: Array) -> tuple[Array, Array]:
    """Return frequencies and magnitudes. The window fades only at the end, as a ring-down does."""
    rows = len(signal)
    points = max(_FFT_POINTS, len(signal))
    window = np.hanning(2 * rows)[rows:] * np.minimum(np.arange(rows) / 25, 1)
    spectra = np.fft.rfft(detrend(signal, axis=0) * window[:, None], points, axis=0)
    return np.fft.rfftfreq(points, STEP_S), np.linalg.norm(spectra, axis=1)


def first_peak_hz(force: Array) -> float | None:
    """Return the frequency of the largest displacement behind a `force[row, channel]`, if any.

    That is the first mode's, although a higher mode's force can be larger.
    """
    hz, sizes = _spectrum(force)
    band = (hz > _MIN_PERIODS / (len(force) * STEP_S)) & (hz < _HIGHEST_HZ)
    least = max(_PEAK_OVER_MEDIAN * np.median(sizes[band]), _MIN_FRACTION * sizes[band].max())
    peaks = [k for k in find_peaks(sizes, least, prominence=least / 2)[0] if band[k]]
    if not peaks:
        return None
    # A mode's deflection is its force over ω².
    widest = max(peaks, key=lambda k: sizes[k] / hz[k] ** 2)
    return float(hz[widest])


def fit_ring_down(signal: Array, near_hz: float) -> RingDown:
    """Fit one mode and a straight line to `signal[row, channel]`, by variable projection."""
    rows = len(signal)
    hz, sizes = _spectrum(signal)
    near = (hz > near_hz / 1.25) & (hz < near_hz * 1.25)
    start_hz = hz[near][np.argmax(sizes[near])]
    line = np.vander(np.linspace(0, 1, rows), 2)

    def solved(x: Array) -> tuple[Array, Array]:
        """Return the linear coefficients and the residual, for a frequency and a damping ratio."""
        wave = _wave(x[0], x[1], rows)
        basis = np.column_stack([wave.real, -wave.imag, line])
        coefficients = np.linalg.lstsq(basis, signal, rcond=None)[0]
        return coefficients, signal - basis @ coefficients

    bounds = ([start_hz / 1.3, 0], [start_hz * 1.3, 0.6])
    size = signal.std() + 1e-12

    def residuals(x: Array) -> Array:
        _, unexplained = solved(x)
        return unexplained.ravel() / size

    x = least_squares(residuals, [start_hz, 0.03], bounds=bounds).x
    coefficients, residual = solved(x)
    frequency_hz, damping_ratio = x.tolist()
    found = RingDown(frequency_hz, damping_ratio, coefficients[0] + 1j * coefficients[1], 0.0)
    is_around = (hz > found.frequency_hz / 1.6) & (hz < found.frequency_hz * 1.6)
    _, residual_sizes = _spectrum(residual)
    around = residual_sizes[is_around]
    peak = _spectrum(found.curve(rows))[1].max()
    noise = np.sqrt((around**2).mean()) + 1e-12
    return found._replace(peak_to_noise=float(peak / noise))
