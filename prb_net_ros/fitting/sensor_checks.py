"""Whether a take's sensor can show its rod, and what to say of that sensor."""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.estimation.sensor import Sensor
from prb_net_ros.recordings.dataset import Recording, bending_m

# A rod must swing by this many times the sensor's noise, and an ample swing is this many times it.
_MIN_SWING_OVER_NOISE = 1.0
_AMPLE_SWING_OVER_NOISE = 8.0
# With fewer samples in a period, a swing cannot be followed well.
_MIN_SAMPLES_A_PERIOD = 6


def noisiest(recordings: Sequence[Recording]) -> Sensor:
    """Return the noisiest of the recordings' sensors."""
    sensors = [recording.sensor for recording in recordings]
    return max(sensors, key=lambda sensor: sensor.total_noise_m)


def check_swing_shows(recordings: Sequence[Recording]) -> None:
    """Refuse a swing that is lost in the sensor's noise."""
    noise_m = noisiest(recordings).total_noise_m
    swing_m = max(map(bending_m, recordings))
    if swing_m < _MIN_SWING_OVER_NOISE * noise_m:
        raise TrainingError(
            f"the tip's sensor is too noisy for this take: {1e3 * noise_m:.0f} mm of noise hide a "
            f"swing of at most {1e3 * swing_m:.0f} mm. Bring the camera nearer or use a larger "
            f"marker, or swing the rod by {100 * _AMPLE_SWING_OVER_NOISE * noise_m:.0f} cm"
        )


def limits(sensor: Sensor, swing_m: float, ringing_hz: float) -> list[str]:
    """Return the ways in which the sensor, and not the rod, limits the forecasts."""
    found = []
    if sensor.rate_hz < _MIN_SAMPLES_A_PERIOD * ringing_hz:
        found.append(
            f"the tip's sensor is slow: {sensor.rate_hz:.0f} Hz, where a rod that rings at "
            f"{ringing_hz:.1f} Hz needs {_MIN_SAMPLES_A_PERIOD * ringing_hz:.0f}"
        )
    is_worse_than_mocap = sensor.total_noise_m > Sensor().total_noise_m
    if is_worse_than_mocap and swing_m < _AMPLE_SWING_OVER_NOISE * sensor.total_noise_m:
        found.append(
            f"the tip's sensor is noisy: {1e3 * sensor.total_noise_m:.1f} mm beside a swing of "
            f"{1e3 * swing_m:.0f} mm. A livelier take or a nearer camera helps"
        )
    return found


def summary(sensor: Sensor) -> str:
    """Return the report's line on a sensor that has been measured."""
    sizes = ", ".join(f"{1e3 * size_m:.2g}" for size_m in sensor.noise_m)
    line = f"Sensor: {sensor.rate_hz:.0f} Hz, with {sizes} mm of noise along three axes"
    least_m, _, most_m = sensor.noise_m
    if most_m > 2 * least_m:
        axis = sensor.axes[:, -1]
        x, y, z = np.round(axis * np.sign(axis[np.argmax(abs(axis))]), 1) + 0
        line += f", the last along ({x:g}, {y:g}, {z:g}) of the robot's frame"
    return f"{line}; {sensor.outlier_fraction:.1%} of its samples are outliers"
