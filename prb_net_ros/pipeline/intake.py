"""Which samples count, and when each was taken."""

import math
from collections.abc import Callable

from prb_net_ros.estimation.clock import (
    LARGE_STEP_S,
    MAX_REPEAT_S,
    MIN_STEP_S,
    ROBOT_MAX_LATENCY_S,
    SpeedGauge,
)
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.health import Health
from prb_net_ros.pipeline.stream import Stream
from prb_net_ros.settings import Rig

# Any driver may send a sample twice. A pose that stays for longer is an exact stop, as mock
# hardware makes them.
_STRAY_REPEAT_S = 0.006


class _Repeats:
    """Tells a sample that was sent again from one that was measured again."""

    def __init__(self, source: str, health: Health) -> None:
        self._source = source
        self._health = health
        self._value: Floats | None = None
        self._since_s = -math.inf
        self._count = 0
        self._runs = 0

    @property
    def is_relayed(self) -> bool:
        """Whether values have lately come again and again, so that a repeat is no exact stop."""
        return self._runs > 4

    def age_s(self, value: Floats | None, now_s: float) -> float:
        """Return for how long this exact value has been repeated; 0 for a new one."""
        if value == self._value:
            self._count += 1
            return now_s - self._since_s + 1e-9
        relayed = self._count > 0 and now_s - self._since_s < MAX_REPEAT_S
        self._runs = min(self._runs + 4, 20) if relayed else max(self._runs - 1, 0)
        if self._runs > 12:
            self._health.note(f"{self._source}.repeated", now_s)
        self._value = value
        self._since_s = now_s
        self._count = 0
        return 0.0


class Intake:
    """`received_s` is the newest arrival. `rewound` is called when our own clock goes back."""

    def __init__(self, rig: Rig, health: Health, rewound: Callable[[], None]) -> None:
        self._health = health
        self._rewound = rewound
        self._rig = rig
        self.received_s = -math.inf
        self.restart(rig)

    def restart(self, rig: Rig) -> None:
        """Forget both streams."""
        self._rig = rig
        self._gauge = SpeedGauge()
        self._mocap = rig.mocap_in_robot
        self.robot = Stream("robot", ROBOT_MAX_LATENCY_S, self._health)
        self.tip = Stream("tip", rig.tip_max_latency, self._health)
        self._arrivals_s: dict[str, float] = {}
        self._repeats = {source: _Repeats(source, self._health) for source in ("robot", "tip")}

    def arrival_s(
        self, source: str, stamp_s: float | None, received_s: float | None
    ) -> float | None:
        """Return a sample's arrival on our clock; None if its times are not finite."""
        now_s = stamp_s if received_s is None else received_s
        if now_s is None or not math.isfinite(now_s + (stamp_s or 0.0)):
            self._health.note(f"{source}.stamp", self.received_s)
            return None
        if self._went_back(source, now_s, received_s is not None):
            self._rewound()
            self._health.note("robot.rewind", now_s)
            self.received_s = now_s
        self.received_s = max(self.received_s, now_s)
        # Under a coarse simulated clock, the stamp stands in for the arrival.
        if now_s != stamp_s:
            self._arrivals_s[source] = now_s
        return now_s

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
        """Whether this pose has only just been sent before."""
        repeats = self._repeats["robot"]
        age_s = repeats.age_s(pose, now_s)
        return 0 < age_s < (MAX_REPEAT_S if repeats.is_relayed else _STRAY_REPEAT_S)

    def tip_time_s(self, stamp_s: float | None, raw: Floats | None, now_s: float) -> float | None:
        """Return the time at which a point was measured; None if it must be skipped."""
        # A bag played without its clock puts both streams on the same foreign one.
        shift_s = self.robot.clock.shift_s if self.robot.time_s > -math.inf else 0.0
        time_s = self.tip.admit(stamp_s, now_s, raw, shift_s)
        if time_s is not None and self.tip.clock.latency_s > 0.05:
            self._health.note("tip.late", now_s, 1e3 * self.tip.clock.latency_s)
        return None if time_s is None else time_s - self._rig.tip_delay

    def tip_point(
        self, raw: Floats | None, now_s: float, moving: Callable[[], bool]
    ) -> Floats | None:
        """The position in the robot's frame, unless the driver signals an occlusion with it."""
        if raw is None or not math.isfinite(sum(raw)) or not any(raw):
            kind = "missing"
            if raw is not None:
                kind = "nan" if any(raw) else "zeros"
            self._health.note(f"tip.{kind}", now_s)
            return None
        age_s = self._repeats["tip"].age_s(raw, now_s)
        if age_s and moving():
            if age_s > MAX_REPEAT_S:
                self._health.note("tip.frozen", now_s)
            return None
        return poses.apply(self._mocap, raw)
