"""The timing checks that robot and tip samples share."""

import math
from collections import deque

from prb_net_ros.estimation.clock import MIN_STEP_S, SLOW_HZ, SUDDEN_S, StreamClock
from prb_net_ros.health import Health

# A stamp that has not changed for this long is not being set.
_STUCK_S = 0.05
# So many old stamps in a row, each later than the last, may be a clock that was set back.
_MIN_STEPPED_SAMPLES = 3


class _OldStamps:
    """Tells a clock that was set back a little from samples that were reordered.

    Reordered samples come singly or in a burst. After a step, they keep coming at their usual pace.
    """

    def __init__(self) -> None:
        self._newest_s = -math.inf
        self._run: list[tuple[float, float]] = []

    @property
    def is_undecided(self) -> bool:
        """Whether the last stamp was old, and may yet turn out to follow a step."""
        return bool(self._run)

    def shows_step(self, stamp_s: float, received_s: float) -> bool:
        """Take in one sample's times, and return whether they complete the evidence of a step."""
        if stamp_s >= self._newest_s:
            self._newest_s = stamp_s
            self._run.clear()
            return False
        if self._run and stamp_s <= self._run[-1][0]:
            self._run.clear()
        self._run.append((stamp_s, received_s))
        first_stamp_s, first_received_s = self._run[0]
        span_s = stamp_s - first_stamp_s
        if len(self._run) < _MIN_STEPPED_SAMPLES or span_s < MIN_STEP_S:
            return False
        return received_s - first_received_s > span_s / 2


class Stream:
    """Turns stamps into strictly rising times, and reports what it had to do."""

    def __init__(self, source: str, max_latency_s: float, health: Health) -> None:
        self.clock = StreamClock(max_latency_s)
        self.time_s = -math.inf
        self.jumped = False
        self.period_s = 0.0  # The usual step between samples, once it is known.
        self._source = source
        self._health = health
        self._last: tuple[float | None, object] = None, None
        self._stamp_changed_s = -math.inf
        self._steps_s: deque[float] = deque(maxlen=5)
        self._old_stamps = _OldStamps()
        self._skipped_old = False

    def admit(
        self, stamp_s: float | None, received_s: float, value: object, shift_s: float = 0.0
    ) -> float | None:
        """The sample's time, or None if it must be skipped. Sets `jumped` if its clock moved."""
        clock = self.clock
        note = self._health.note
        source = self._source
        self.jumped = False
        own_stamp_s = stamp_s or 0.0
        if stamp_s is not None:
            if (stamp_s, value) == self._last:
                note(f"{source}.duplicate", received_s)
                return None
            if stamp_s != self._last[0]:
                self._stamp_changed_s = received_s
            self._last = stamp_s, value
            # Some drivers set the stamp once and never again.
            stamp_s = stamp_s + shift_s if received_s - self._stamp_changed_s < _STUCK_S else None
        jumps = clock.jumps
        shift_before_s = clock.shift_s
        if stamp_s is not None and self._old_stamps.shows_step(own_stamp_s, received_s):
            clock.note_step(stamp_s, received_s)
        time_s = clock(stamp_s, received_s)
        if time_s is None:
            note(f"{source}.stamp", received_s)
            return None
        if clock.jumps != jumps:
            note(f"{source}.rewind", received_s)
            self._old_stamps = _OldStamps()
            self._skipped_old = False
        if clock.jumps != jumps or abs(clock.shift_s - shift_before_s) > SUDDEN_S:
            self.jumped = True
            self.time_s = -math.inf
        if clock.unstamped:
            note(f"{source}.unstamped", received_s)
        elif clock.bursty:
            note(f"{source}.bursts", received_s)
        if abs(clock.shift_s) > 0.002:
            note(f"{source}.clock", received_s, -clock.shift_s)
        if time_s <= self.time_s and self._old_stamps.is_undecided:
            self._skipped_old = True
            return None
        if time_s <= self.time_s or self._skipped_old:
            note(f"{source}.order", received_s)
            self._skipped_old = False
        if time_s <= self.time_s:
            return None
        if time_s - self.time_s < math.inf:
            self._steps_s.append(time_s - self.time_s)
            steps_s = sorted(self._steps_s)
            if len(steps_s) > 2:
                self.period_s = steps_s[len(steps_s) // 2]
                if steps_s[0] * SLOW_HZ > 1:
                    note(f"{source}.slow", received_s, 1 / self.period_s)
        self.time_s = time_s
        return time_s
