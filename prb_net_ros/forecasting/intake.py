"""Which samples count, and when each was taken."""

import math
from typing import NamedTuple

from prb_net_ros.common.health import Health
from prb_net_ros.estimation.clock import (
    LARGE_STEP_S,
    MAX_REPEAT_S,
    MIN_STEP_S,
    ROBOT_MAX_LATENCY_S,
    SpeedGauge,
)
from prb_net_ros.forecasting.stream import Stream
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import Rig

# Any driver may send a sample twice. A pose that stays for longer is an exact stop, as mock
# hardware makes them.
_STRAY_REPEAT_S = 0.006
# Evidence of a relay grows with each value that was repeated briefly, and falls by 1 with any
# other.
_EVIDENCE_A_REPEAT = 4
_MAX_EVIDENCE = 20
_EVIDENCE_TO_BELIEVE = 4
_EVIDENCE_TO_REPORT = 12
# A marker whose samples take longer than this to arrive is reported. A sensor that is known to be
# slow may take this fraction of tip.max_latency.
_LATE_S = 0.05
_LATE_FRACTION = 1 / 3


class Arrival(NamedTuple):
    """When a sample came, and whether our own clock was set back just before."""

    time_s: float
    clock_went_back: bool


class _Repeats:
    """Tells a sample that was sent again from one that was measured again."""

    def __init__(self, source: str, health: Health) -> None:
        self._source = source
        self._health = health
        self._value: Floats | None = None
        self._since_s = -math.inf
        self._was_repeated = False
        self._evidence = 0

    @property
    def is_relayed(self) -> bool:
        """Whether values have lately come again and again, so that a repeat is no exact stop."""
        return self._evidence > _EVIDENCE_TO_BELIEVE

    def age_s(self, value: Floats | None, now_s: float) -> float | None:
        """Return for how long this exact value has been repeated; None for a new one."""
        if value == self._value:
            self._was_repeated = True
            return now_s - self._since_s
        if self._was_repeated and now_s - self._since_s < MAX_REPEAT_S:
            self._evidence = min(self._evidence + _EVIDENCE_A_REPEAT, _MAX_EVIDENCE)
        else:
            self._evidence = max(self._evidence - 1, 0)
        if self._evidence > _EVIDENCE_TO_REPORT:
            self._health.note(f"{self._source}.repeated", now_s)
        self._value = value
        self._since_s = now_s
        self._was_repeated = False
        return None


class Intake:
    """Puts the robot's and the tip's samples on one clock. `received_s` is the newest arrival."""

    def __init__(self, rig: Rig, health: Health) -> None:
        self._health = health
        self.received_s = -math.inf
        self.restart(rig)

    def restart(self, rig: Rig) -> None:
        """Forget both streams."""
        self._rig = rig
        self._gauge = SpeedGauge()
        self._mocap_in_robot = rig.mocap_in_robot
        self.robot = Stream("robot", ROBOT_MAX_LATENCY_S, self._health)
        self.tip = Stream("tip", rig.tip_max_latency, self._health)
        self._arrivals_s: dict[str, float] = {}
        self._robot_repeats = _Repeats("robot", self._health)
        self._tip_repeats = _Repeats("tip", self._health)

    def arrival(
        self, source: str, stamp_s: float | None, received_s: float | None
    ) -> Arrival | None:
        """Return a sample's arrival; None if its times are not finite.

        If our own clock went back, both streams start anew.
        """
        now_s = stamp_s if received_s is None else received_s
        if now_s is None or not math.isfinite(now_s + (stamp_s or 0.0)):
            self._health.note(f"{source}.stamp", self.received_s)
            return None
        went_back = self._went_back(source, now_s, received_s is not None)
        if went_back:
            self.restart(self._rig)
            self._health.note("robot.rewind", now_s)
            self.received_s = now_s
        self.received_s = max(self.received_s, now_s)
        # Under a coarse simulated clock, the stamp stands in for the arrival.
        if now_s != stamp_s:
            self._arrivals_s[source] = now_s
        return Arrival(now_s, went_back)

    def _went_back(self, source: str, now_s: float, is_arrival: bool) -> bool:
        """Return whether our own clock was set back. Without an arrival, `now_s` is a stamp."""
        if not is_arrival:
            # One stream may lag the other by as much as its latency.
            return now_s < self.received_s - 2 * LARGE_STEP_S
        # Reordering changes the order of a stream's stamps, but never that of its arrivals.
        if now_s < self._arrivals_s.get(source, -math.inf) - MIN_STEP_S:
            return True
        return now_s < self.received_s - LARGE_STEP_S

    def robot_time_s(self, stamp_s: float | None, pose: Floats, now_s: float) -> float | None:
        """Return the time at which a pose was measured; None if it must be skipped."""
        if not poses.is_valid(pose):
            self._health.note("robot.invalid", now_s)
            return None
        if stamp_s is not None:
            self._gauge(stamp_s, now_s)
            if self._gauge.speed != 1:
                self._health.note("robot.speed", now_s, self._gauge.speed)
        time_s = self.robot.admit(stamp_s, now_s, pose)
        if self.robot.jumped:
            self.received_s = now_s
            self.tip = Stream("tip", self._rig.tip_max_latency, self._health)
        return time_s

    def repeats_robot(self, pose: Floats, now_s: float) -> bool:
        """Return whether this pose has only just been sent before."""
        age_s = self._robot_repeats.age_s(pose, now_s)
        if age_s is None:
            return False
        if self._robot_repeats.is_relayed:
            return 0 <= age_s < MAX_REPEAT_S
        return 0 <= age_s < _STRAY_REPEAT_S

    def tip_time_s(self, stamp_s: float | None, raw: Floats | None, now_s: float) -> float | None:
        """Return the time at which a point was measured; None if it must be skipped."""
        # A bag played without its clock puts both streams on the same foreign one.
        shift_s = self.robot.clock.shift_s if self.robot.time_s > -math.inf else 0.0
        time_s = self.tip.admit(stamp_s, now_s, raw, shift_s)
        if time_s is None:
            return None
        if self.tip.clock.latency_s > max(_LATE_S, _LATE_FRACTION * self._rig.tip_max_latency):
            self._health.note("tip.late", now_s, 1e3 * self.tip.clock.latency_s)
        return time_s - self._rig.tip_delay

    def tip_point(self, raw: Floats | None, now_s: float, anything_moves: bool) -> Floats | None:
        """Return the marker in the robot's frame, unless the driver signals an occlusion.

        Args:
            raw: The position as the mocap sent it, if it sent one.
            now_s: Its arrival.
            anything_moves: Whether the rod or the arm moves, so that a repeat cannot be measured.
        """
        if raw is None:
            self._health.note("tip.missing", now_s)
            return None
        if not any(raw):
            self._health.note("tip.zeros", now_s)
            return None
        if not math.isfinite(sum(raw)):
            self._health.note("tip.nan", now_s)
            return None
        age_s = self._tip_repeats.age_s(raw, now_s)
        if age_s is not None and anything_moves:
            if age_s > MAX_REPEAT_S:
                self._health.note("tip.frozen", now_s)
            return None
        return poses.apply(self._mocap_in_robot, raw)
