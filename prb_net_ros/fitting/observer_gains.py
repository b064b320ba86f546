"""How far a tracker should believe its sensor, by trying it on the take."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.fitting.live_tips import LiveTips
from prb_net_ros.fitting.rod_search.windows import Batch, WindowPool, WindowShape
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.weights import TrackerWeights

_WINDOWS = 40
# An observer with low gains needs this long to settle. With the forecast, it fits any piece.
_SETTLING_STEPS = 45
_FORECAST_STEPS = 25


class ObserverGains(NamedTuple):
    """Factors on the innovations of the tip's position and of its velocity."""

    position: float = 1.0
    velocity: float = 1.0

    def applied_to(self, net: TrackerWeights) -> TrackerWeights:
        """Return the tracker whose corrector sees its innovations scaled by these."""
        gains = np.append(np.ones(net.state_size), np.repeat(self, 3)).astype(np.float32)
        corrector_in = net.layers.corrector_in.fed(gains)
        return net._replace(layers=net.layers._replace(corrector_in=corrector_in))


# From a mocap's to a poor camera's. Noise grows when it is differentiated, so the velocity's gain
# falls first.
_CANDIDATES = (
    ObserverGains(1.0, 1.0),
    ObserverGains(1.0, 0.4),
    ObserverGains(0.7, 0.15),
    ObserverGains(0.4, 0.05),
    ObserverGains(0.2, 0.02),
)
# High gains notice a knock sooner, which is worth this ratio in the RMS error.
_AS_GOOD_RATIO = 1.04


class SensorTrial:
    """Long windows of a take, in which the tracker sees the tip as the node would.

    Attributes:
        filtered_noise_m: The RMS length of the noise that the node's filter leaves.
    """

    def __init__(
        self,
        pool: WindowPool,
        ringing_hz: float,
        stride: int,
        observed_steps: int = _SETTLING_STEPS,
    ) -> None:
        self._ringing_rad_s = 2 * np.pi * ringing_hz
        self._shape = WindowShape(stride, observed_steps, _FORECAST_STEPS)
        rows = pool.evenly_spaced(self._shape, _WINDOWS)
        live = LiveTips(pool.recordings, pool.sensor, ringing_hz)
        self.filtered_noise_m = live.noise_m
        live_tips = live.at(rows, np.random.default_rng(0))
        self._sensor_errors = live_tips - pool.tip[rows]
        self._true = Batch.of(pool.base[rows], pool.tip[rows], self._shape)
        self._seen = Batch.of(pool.base[rows], live_tips, self._shape).observation

    def _errors_m(self, net: TrackerWeights, observation: Array) -> Array:
        """Return the forecasts' errors, from the first step after the last correction."""
        tips_m = ForwardPass(net, self._true.inputs, observation).tip
        return np.asarray((tips_m - self._true.tip_m)[self._shape.observed :])

    def best_gains(self, net: TrackerWeights) -> ObserverGains:
        """Return the highest gains that forecast about as well as any, or as without the noise."""
        trackers = [gains.applied_to(net) for gains in _CANDIDATES]
        noisy_m = np.array([rms(self._errors_m(each, self._seen)) for each in trackers])
        exact_m = np.array([rms(self._errors_m(each, self._true.observation)) for each in trackers])
        is_as_good = noisy_m <= _AS_GOOD_RATIO * np.maximum(noisy_m.min(), exact_m)
        return _CANDIDATES[int(np.argmax(is_as_good))]

    def best_fraction(self, before: TrackerWeights, after: TrackerWeights) -> float:
        """Return the fraction f of a small change of the weights that forecasts best.

        The errors are about e + f Δe, so least squares gives f = −e · Δe / |Δe|².
        """
        errors_m = self._errors_m(before, self._seen)
        change_m = self._errors_m(after, self._seen) - errors_m
        return float(-np.vdot(errors_m, change_m) / np.vdot(change_m, change_m))

    def weights(self, net: TrackerWeights) -> tuple[float, float]:
        """Return the filtered position's and velocity's weights against the tracker's own.

        Each is P / (P + R), with the tracker's mean square error P and the filter's R. An error x
        in the ringing is an error ω x in its velocity.
        """
        own_m2 = rms(self._errors_m(net, self._seen)[0]) ** 2
        own_m2_s2 = self._ringing_rad_s**2 * own_m2
        of_position = own_m2 / (own_m2 + rms(self._sensor_errors[..., :3]) ** 2)
        of_velocity = own_m2_s2 / (own_m2_s2 + rms(self._sensor_errors[..., 3:]) ** 2)
        return float(of_position), float(of_velocity)
