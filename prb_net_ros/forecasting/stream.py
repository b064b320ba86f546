"""The timing checks that robot and tip samples share."""

import math
from collections import deque
from typing import NamedTuple

from prb_net_ros.common.health import Health
from prb_net_ros.estimation.clock import MIN_STEP_S, SLOW_HZ, SUDDEN_S, StreamClock

# A stamp that has not changed for this long is not being set.
_STUCK_S = 0.05
# So many old stamps in a row, each later than the last, may be a clock that was set back.
_MIN_STEPPED_SAMPLES = 3
# A smaller offset between two clocks is not worth a report.
_NOTABLE_SHIFT_S = 0.002
# The period is the median of so many steps between samples, once there are the fewest.
_PERIOD_STEPS = 5
_MIN_PERIOD_STEPS = 3


class StreamTiming(NamedTuple):
    """What is known about the times of one stream's samples.

    Attributes:
        time_s: Of the newest sample that was admitted, on our clock.
        period_s: The usual step between samples; 0 until it is known.
        shift_s: What must be added to a stamp to put it on our clock.
        latency_s: The usual time from a sample's stamp to its arrival.
        is_unstamped: Whether arrival times stand in for stamps.
    """

    time_s: float
    period_s: float
    shift_s: float
    latency_s: float
    is_unstamped: bool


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
    """Turns stamps into strictly rising times, and reports what it had to do.

    Attributes:
        time_s: Of the newest sample that was admitted.
        jumped: Whether the stream's clock moved with the last sample that was offered.
        period_s: The usual step between samples; 0 until it is known.
    """

    def __init__(self, source: str, max_latency_s: float, health: Health) -> None:
        self.clock = StreamClock(max_latency_s)
        self.time_s = -math.inf
        self.jumped = False
        self.period_s = 0.0
        self._source = source
        self._health = health
        self._last_stamp_s: float | None = None
        self._last_value: object = None
        self._stamp_changed_s = -math.inf
        self._steps_s: deque[float] = deque(maxlen=_PERIOD_STEPS)
        self._old_stamps = _OldStamps()
        self._skipped_old = False

    def timing(self) -> StreamTiming:
        """Return what is known about the stream's times."""
        clock = self.clock
        return StreamTiming(
            self.time_s, self.period_s, clock.shift_s, clock.latency_s, clock.unstamped
        )

    def _note(self, code: str, received_s: float, *details: object) -> None:
        self._health.note(f"{self._source}.{code}", received_s, *details)

    def admit(
        self, stamp_s: float | None, received_s: float, value: object, shift_s: float = 0.0
    ) -> float | None:
        """Return a sample's time on our clock, or None if the sample must be skipped.

        Args:
            stamp_s: None if the sample has no stamp.
            received_s: Its arrival on our clock.
            value: What it holds, which tells a duplicate.
            shift_s: An offset of the stamps that is already known from another stream.
        """
        self.jumped = False
        if stamp_s is not None:
            if stamp_s == self._last_stamp_s and value == self._last_value:
                self._note("duplicate", received_s)
                return None
            if stamp_s != self._last_stamp_s:
                self._stamp_changed_s = received_s
            self._last_stamp_s = stamp_s
            self._last_value = value
            # Some drivers set the stamp once and never again.
            if received_s - self._stamp_changed_s >= _STUCK_S:
                stamp_s = None
        time_s = self._on_our_clock(stamp_s, received_s, shift_s)
        if time_s is None or not self._is_in_order(time_s, received_s):
            return None
        if self.time_s > -math.inf:
            self._update_period(time_s - self.time_s, received_s)
        self.time_s = time_s
        return time_s

    def _on_our_clock(
        self, stamp_s: float | None, received_s: float, shift_s: float
    ) -> float | None:
        clock = self.clock
        jumps_before = clock.jumps
        shift_before_s = clock.shift_s
        if stamp_s is None:
            time_s = clock(None, received_s)
        else:
            if self._old_stamps.shows_step(stamp_s, received_s):
                clock.note_step(stamp_s + shift_s, received_s)
            time_s = clock(stamp_s + shift_s, received_s)
        if time_s is None:
            self._note("stamp", received_s)
            return None

        has_stepped = clock.jumps != jumps_before
        if has_stepped:
            self._note("rewind", received_s)
            self._old_stamps = _OldStamps()
            self._skipped_old = False
        if has_stepped or abs(clock.shift_s - shift_before_s) > SUDDEN_S:
            self.jumped = True
            self.time_s = -math.inf
        if clock.unstamped:
            self._note("unstamped", received_s)
        elif clock.bursty:
            self._note("bursts", received_s)
        if abs(clock.shift_s) > _NOTABLE_SHIFT_S:
            self._note("clock", received_s, -clock.shift_s)
        return time_s

    def _is_in_order(self, time_s: float, received_s: float) -> bool:
        is_old = time_s <= self.time_s
        if is_old and self._old_stamps.is_undecided:
            # It is reported later, unless it turns out to follow a step of the clock.
            self._skipped_old = True
            return False
        if is_old or self._skipped_old:
            self._note("order", received_s)
            self._skipped_old = False
        return not is_old

    def _update_period(self, step_s: float, received_s: float) -> None:
        self._steps_s.append(step_s)
        if len(self._steps_s) < _MIN_PERIOD_STEPS:
            return
        steps_s = sorted(self._steps_s)
        self.period_s = steps_s[len(steps_s) // 2]
        if steps_s[0] * SLOW_HZ > 1:
            self._note("slow", received_s, 1 / self.period_s)
