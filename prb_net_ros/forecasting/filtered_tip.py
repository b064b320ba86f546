"""Deciding which marker positions to believe."""

import math
from collections.abc import Callable

import numpy as np

from prb_net_ros.common.health import Health
from prb_net_ros.estimation.filters import PointFilter
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Tracking
from prb_net_ros.network.model import TipFix

# The filter alone bridges gaps up to this long; after longer ones the model knows better.
COAST_S = 0.06
# A slower stream counts as interrupted between its samples.
_SLOWEST_PERIOD_S = 0.22
# A gap of fewer periods than this is no occlusion.
_COAST_PERIODS = 1.6
# A new filter has a usable velocity after this long.
_SETTLE_S = 0.05
# The filter is extrapolated at most this far for the observer: a sample or two.
_FRESH_S = 0.015
# The gate's radius is: distance + speed · timing error + acceleration · gap². It is wide for a tip
# and narrow for another marker.
_GATE_M = 0.025
_GATE_TIMING_S = 0.012
_GATE_ACCELERATION_M_S2 = 30.0
# It is wider by so many standard deviations of a noisy sensor.
_GATE_NOISES = 3.0
# Until its velocity is known, the marker may move at this speed.
_GATE_UNKNOWN_SPEED_M_S = 5.0
# After an occlusion, the gate around the model's tip: this distance, and a part that grows.
_BLIND_GATE_M = 0.06
# That part is this fraction of the tip's travel in the gap, for a gap of up to a second.
_BLIND_GATE_GROWTH = 0.3
# An outlier that stays for this long is the tip. Marker swaps are shorter.
_LASTING_S = 0.5
# The measurement is faded back in over this time, so that forecasts do not jump.
_REJOIN_S = 0.25
# The mean square speed is averaged over about one period of a rod.
_SPEED_MEMORY_S = 1.0


class _MarkerFilter:
    """A filter, and since when it has followed one marker."""

    def __init__(self, bandwidth_hz: float) -> None:
        self.filter = PointFilter(bandwidth_hz)
        self.since_s = math.inf
        self._least_gate_m = _GATE_M

    def follow(self, tracking: Tracking) -> None:
        self.filter.expect_ringing(tracking.ringing_hz)
        self._least_gate_m = _GATE_M + _GATE_NOISES * tracking.noise_m

    def residual_m(self, time_s: float, position: Array, coast_s: float) -> float | None:
        """Return a point's distance outside the gate; None if the filter is too old to say."""
        gap_s = time_s - self.filter.time_s
        state = self.filter.at(time_s) if gap_s < coast_s else None
        if state is None:
            return None
        x, y, z, *velocity = state.tolist()
        distance = math.dist((x, y, z), position.tolist())
        gate = self._least_gate_m + math.hypot(*velocity) * _GATE_TIMING_S
        gate += _GATE_ACCELERATION_M_S2 * gap_s**2
        if time_s - self.since_s < _SETTLE_S:
            gate += _GATE_UNKNOWN_SPEED_M_S * gap_s
        return distance if distance > gate else 0.0


class FilteredTip:
    """Filters the tip, rejects swaps and spikes, and follows a jump that lasts."""

    def __init__(self, bandwidth_hz: float, health: Health) -> None:
        self._health = health
        self._believed = _MarkerFilter(bandwidth_hz)
        self._competitor = _MarkerFilter(bandwidth_hz)
        self._rejoined_s = -math.inf
        self._rejoin_offset = np.zeros(3)
        self._ready_s = math.inf
        self.mean_square_speed = 0.0
        self.coast_s = COAST_S

    def follow(self, tracking: Tracking) -> None:
        """Suit the filter and the gate to a model's rod and sensor."""
        self._believed.follow(tracking)
        self._competitor.follow(tracking)

    def expect_period(self, period_s: float) -> None:
        """A slow mocap's usual step is no occlusion."""
        self.coast_s = max(COAST_S, _COAST_PERIODS * min(period_s, _SLOWEST_PERIOD_S))

    @property
    def time_s(self) -> float:
        """The time of the last accepted sample."""
        return self._believed.filter.time_s

    @property
    def ready(self) -> bool:
        """Whether there have been enough points to know the velocity."""
        return self.time_s >= self._ready_s

    def at(self, time_s: float) -> Array | None:
        """Filtered position and velocity, if the tip was seen around that time."""
        return self._believed.filter.at(time_s, self.coast_s / 2)

    def fix(self, time_s: float) -> TipFix:
        """The newest estimate up to `time_s`, eased in from the model's after an occlusion."""
        state = self._believed.filter.at(time_s, _FRESH_S if self.time_s < time_s else math.inf)
        if state is None:
            time_s = self.time_s
            state = self._believed.filter.at(time_s)
        assert state is not None
        x = max(0.0, time_s - self._rejoined_s) / _REJOIN_S
        if x < 1:
            fade = (1 - x) ** 2 * (1 + 2 * x), -6 * x * (1 - x) / _REJOIN_S
            state = state + np.outer(fade, self._rejoin_offset).ravel()
        return TipFix(time_s, state)

    def add(
        self, time_s: float, position: Array, now_s: float, expect: Callable[[], Array | None]
    ) -> bool:
        """Offer a point. `expect` gives the model's tip then. True if the rod has been moved."""
        residual_m = self._believed.residual_m(time_s, position, self.coast_s)
        if residual_m == 0.0:
            self._accept(time_s, position)
            return False
        expected = expect()
        if expected is None:
            self._restart(time_s, position, None)
            self._ready_s = time_s + _SETTLE_S
            return False
        if residual_m is None:
            residual_m = math.dist(expected[:3], position)
            if residual_m < self._blind_gate_m(time_s, position):
                self._restart(time_s, position, expected[3:])
                self._rejoined_s = time_s
                self._rejoin_offset = expected[:3] - position
                return False
        return self._challenge(time_s, position, now_s, residual_m)

    def _blind_gate_m(self, time_s: float, position: Array) -> float:
        """Return how far from the model's tip a point may be after an occlusion."""
        if self._continues_competitor(time_s, position):
            # The gate must not grow until a marker that was already rejected fits through it.
            return _BLIND_GATE_M
        travel_m = min(1.0, time_s - self.time_s) * math.sqrt(self.mean_square_speed)
        return _BLIND_GATE_M + _BLIND_GATE_GROWTH * travel_m

    def _accept(self, time_s: float, position: Array) -> None:
        fraction = min(1.0, (time_s - self.time_s) / _SPEED_MEMORY_S)
        self._believed.filter.update(time_s, position)
        self._competitor.since_s = math.inf
        state = self.at(time_s)
        if self.ready and state is not None:
            velocity = state[3:]
            self.mean_square_speed += fraction * (velocity.dot(velocity) - self.mean_square_speed)

    def _restart(self, time_s: float, position: Array, velocity: Array | None) -> None:
        self._believed.filter.restart(time_s, position, velocity)
        self._believed.since_s = time_s
        self._competitor.since_s = math.inf

    def _continues_competitor(self, time_s: float, position: Array) -> bool:
        return (
            self._competitor.since_s <= time_s
            and self._competitor.residual_m(time_s, position, self.coast_s) == 0.0
        )

    def _challenge(self, time_s: float, position: Array, now_s: float, residual_m: float) -> bool:
        """Rejected points feed a second filter, which takes over if it stays consistent."""
        competitor = self._competitor
        if self._continues_competitor(time_s, position):
            competitor.filter.update(time_s, position)
        else:
            competitor.filter.restart(time_s, position)
            competitor.since_s = time_s
        if time_s - competitor.since_s < _LASTING_S:
            self._health.note("tip.outlier", now_s, residual_m)
            return False
        self._health.note("tip.jump", now_s, residual_m)
        self._believed, self._competitor = competitor, self._believed
        self._competitor.since_s = math.inf
        self._rejoined_s = -math.inf
        return True
