"""Putting a stream's stamps on the receiver's clock, whatever the driver did to them.

A sample's delay is its arrival minus its stamp. It is the latency plus the clocks' offset.
"""

import math
from collections import deque
from typing import NamedTuple

# The limits that the node and the bag tools share.

# A robot's driver is local, so a longer delay means another clock.
ROBOT_MAX_LATENCY_S = 0.1
# A stream below this rate loses quick motion.
SLOW_HZ = 22.0
# Less drift than one step of a forecast is left alone.
DRIFT_NOTICED_S = 0.004
# A long latency, such as a camera's, varies by this fraction without any drift.
_LATENCY_VARIES_FRACTION = 0.25
# A larger correction of the time is made at once, and a smaller one gradually.
SUDDEN_S = 0.02
# A longer step is a gap, and not the pause between two bursts.
GAP_S = 0.07
# Samples that are closer together than this fraction of their period came in one burst.
BURST_FRACTION = 0.2
# A stream's time that goes back by more than this, and runs on from there, is a clock that was set.
MIN_STEP_S = 0.01
# No reordering or difference in latency is as large as this.
LARGE_STEP_S = 0.5
# A value that stands still for longer is a rest or an occlusion, and no relay's repeat.
MAX_REPEAT_S = 0.11

# Synchronised computers differ by up to this, so a stamp may be this far in the future.
_EARLY_S = 0.01
# The least delay is taken over this time, in which some sample has come promptly.
_WINDOW_S = 1.0
# A quicker change in that delay is a backlog, and not a clock's drift.
_DRIFT_PER_WINDOW_S = 0.008
# A gradual correction changes the time's rate by at most this fraction.
_SLEW = 0.01
# A stalled link can deliver samples this late.
_LONGEST_BACKLOG_S = 1.0

# A delay that changes by this much at once may be a clock that was set.
_STEP_S = 0.12
# It was, if the new delay stays within this range, for this long and for more than so many samples.
_STEP_RANGE_S = 0.04
_STEP_LASTS_S = 0.05
_STEP_SAMPLES = 2

# A stream's period is the mean of so many steps.
_PERIOD_STEPS = 400
# The fraction of samples that come in bursts is a running mean over so many.
_BURST_MEMORY = 100
# Spreading starts and ends at different fractions, so that it does not toggle.
_BURSTS_TO_START = 0.025
_BURSTS_TO_END = 0.005
# Spread times move towards the stamps by this fraction of their lag with each burst.
_CATCH_UP_FRACTION = 0.05

# Stamps run at another speed if they are this far off for three windows.
_SPEED_OFF = 0.03
# If they are this far off, two windows are enough.
_SPEED_FAR_OFF = 0.2
# The windows' speeds must be within this factor of each other.
_STEADY_SPEED_RATIO = 1.5


def is_latency(delay_s: float, max_latency_s: float) -> bool:
    """Whether a delay from stamp to arrival is believable without another clock."""
    return -_EARLY_S <= delay_s <= max_latency_s


def is_drift(change_s: float, least_delay_s: float, max_latency_s: float) -> bool:
    """Whether a slow change in a stream's least delay is to be put down to its clock."""
    latency_s = least_delay_s if is_latency(least_delay_s, max_latency_s) else 0.0
    return abs(change_s) > max(DRIFT_NOTICED_S, _LATENCY_VARIES_FRACTION * latency_s)


class BurstSpreader:
    """Spreads samples that were taken regularly but stamped in bursts.

    A stamp is never earlier than its sample, so the true times lie along the stamps' lower
    envelope, one period apart. Streams without bursts pass unchanged.
    """

    def __init__(self) -> None:
        self._steps_s: deque[float] = deque()
        self._sum_of_steps_s = 0.0
        self._burst_fraction = 0.0
        self._stamp_s = -math.inf
        self._time_s = -math.inf
        self.active = False

    def _period_s(self, step_s: float) -> float:
        """Take in one step between stamps, and return the mean step."""
        if step_s < GAP_S:
            self._steps_s.append(step_s)
            oldest_s = self._steps_s.popleft() if len(self._steps_s) > _PERIOD_STEPS else 0.0
            self._sum_of_steps_s += step_s - oldest_s
        return self._sum_of_steps_s / max(1, len(self._steps_s))

    def _count(self, in_burst: bool) -> None:
        # The first samples count more, so that bursts are noticed soon.
        memory = min(_BURST_MEMORY, len(self._steps_s) + 10)
        self._burst_fraction += (float(in_burst) - self._burst_fraction) / memory
        threshold = _BURSTS_TO_END if self.active else _BURSTS_TO_START
        self.active = self._burst_fraction > threshold

    def __call__(self, stamp_s: float) -> float:
        """Return the time at which the sample with this stamp was taken."""
        step_s = stamp_s - self._stamp_s
        lag_s = self._stamp_s - self._time_s
        if step_s < 0:
            return stamp_s - lag_s
        self._stamp_s = stamp_s
        period_s = self._period_s(step_s)
        in_burst = step_s <= BURST_FRACTION * period_s
        self._count(in_burst)
        if not self.active or step_s >= GAP_S:
            self._time_s = stamp_s
            return stamp_s

        if in_burst:
            catch_up_s = 0.0
        elif lag_s > 1.5 * period_s:
            # A burst's last sample is less than a period old, so some samples were lost.
            catch_up_s = lag_s - period_s / 2
        else:
            catch_up_s = _CATCH_UP_FRACTION * lag_s
        time_s = min(self._time_s + period_s + catch_up_s, stamp_s)
        self._time_s = max(time_s, self._time_s + period_s / 2)
        return self._time_s


class _PossibleStep(NamedTuple):
    """A delay far from the usual one, when it was first seen, and in how many samples."""

    delay_s: float
    since_s: float
    samples: int


class StreamClock:
    """Maps stamps to the receiver's clock.

    The smallest recent delay from stamp to arrival tells the clocks apart. Up to
    `max_latency_s` it is taken for latency and the stamps are trusted; beyond that, or if
    negative, it is a clock offset and is removed. A slow change in it is drift.

    Attributes:
        shift_s: What is added to the stamps.
        drift_s: How far the stream's clock has drifted since the start.
        jumps: How often that clock has been set.
        unstamped: Whether the last sample had no stamp.
    """

    def __init__(self, max_latency_s: float) -> None:
        self._max_latency_s = max_latency_s
        self.jumps = 0
        self.unstamped = False
        self._restart(math.nan, math.nan)

    def _restart(self, delay_s: float, received_s: float) -> None:
        self._spreader = BurstSpreader()
        # A floor is a least delay: of late, in this window, in the last, in the first, and ever.
        self._floor_s = delay_s
        self._window_floor_s = delay_s
        self._last_floor_s = math.nan
        self._first_floor_s = math.nan
        self._lowest_floor_s = math.inf
        self._window_start_s = received_s
        self._received_s = received_s
        self._possible_step: _PossibleStep | None = None
        self._newest_s = -math.inf
        self._is_our_clock = False
        self.drift_s = 0.0
        self.shift_s = self._wanted_shift_s()

    def note_step(self, stamp_s: float, received_s: float) -> None:
        """Start afresh from this sample, because its clock was set."""
        self.jumps += 1
        self._restart(received_s - stamp_s, received_s)

    @property
    def bursty(self) -> bool:
        """Whether stamps are being spread out."""
        return self._spreader.active

    @property
    def latency_s(self) -> float:
        """The least recent delay that is not put down to the clocks."""
        return self._floor_s - self.shift_s

    def _wanted_shift_s(self) -> float:
        has_drifted = is_drift(self.drift_s, self._first_floor_s, self._max_latency_s)
        drift_s = self.drift_s if has_drifted else 0.0
        # Once a clock has proved to be ours, a longer delay is a backlog and not an offset.
        longest_s = _LONGEST_BACKLOG_S if self._is_our_clock else self._max_latency_s
        trusted = is_latency(self._floor_s - drift_s, longest_s)
        return drift_s if trusted else self._floor_s

    def _has_stepped(self, delay_s: float, received_s: float) -> bool:
        """Return whether a new delay has held for a while. A backlog would drain at once."""
        step = self._possible_step
        if step is None or not abs(delay_s - step.delay_s) < _STEP_RANGE_S:
            step = _PossibleStep(delay_s, received_s, 0)
        self._possible_step = step._replace(samples=step.samples + 1)
        return step.samples >= _STEP_SAMPLES and received_s - step.since_s >= _STEP_LASTS_S

    def _bound_drift(self) -> None:
        """Keep the drift within the delay's whole change.

        Under load, the delay rises slowly and falls at once, or the reverse. Summing only the slow
        changes would make a drift out of that.
        """
        if math.isnan(self._first_floor_s):
            self._first_floor_s = self._floor_s
        self._lowest_floor_s = min(self._lowest_floor_s, self._floor_s)
        min_s = self._lowest_floor_s - self._first_floor_s
        max_s = max(0.0, self._floor_s - self._first_floor_s)
        self.drift_s = min(max(self.drift_s, min_s), max_s)

    def _follow_delay(self, delay_s: float, received_s: float) -> None:
        self._window_floor_s = min(self._window_floor_s, delay_s)
        self._floor_s = min(self._floor_s, delay_s)
        if self._is_our_clock and self.drift_s > 0:
            # No sample arrives before it is taken: drift beyond that was a passing backlog.
            self.drift_s = max(0.0, min(self.drift_s, delay_s))
        if received_s - self._window_start_s > _WINDOW_S:
            change_s = self._window_floor_s - self._last_floor_s
            if abs(change_s) < _DRIFT_PER_WINDOW_S:
                self.drift_s += change_s
            self._floor_s = self._window_floor_s
            self._last_floor_s = self._window_floor_s
            self._window_floor_s = delay_s
            self._window_start_s = received_s
            self._bound_drift()
            if is_latency(self._floor_s - self.drift_s, self._max_latency_s):
                self._is_our_clock = True
        # A sudden change of shift would look like motion, so small ones are spread out.
        error_s = self._wanted_shift_s() - self.shift_s
        if abs(error_s) <= SUDDEN_S:
            limit_s = _SLEW * abs(received_s - self._received_s)
            error_s = max(-limit_s, min(limit_s, error_s))
        self.shift_s += error_s
        self._received_s = received_s

    def __call__(self, stamp_s: float | None, received_s: float) -> float | None:
        """The sample's time, or None for a stamp too far from the others to be believed."""
        if self.unstamped != (stamp_s is None):
            # The gap at the change would make the steps after it look like a burst.
            self.unstamped = stamp_s is None
            self._spreader = BurstSpreader()
        stamp_s = received_s if stamp_s is None else stamp_s
        delay_s = received_s - stamp_s
        if math.isnan(self._floor_s):
            self._restart(delay_s, received_s)
        # Late samples still follow one another; after a clock is set back, stamps do not.
        longest_s = _LONGEST_BACKLOG_S if stamp_s >= self._newest_s else _STEP_S
        draining = self._is_our_clock and is_latency(
            delay_s - self.drift_s, self._floor_s - self.drift_s
        )
        if draining or -_STEP_S < delay_s - self._floor_s < longest_s:
            self._possible_step = None
        elif self._has_stepped(delay_s, received_s):
            self.note_step(stamp_s, received_s)
        else:
            return None
        self._newest_s = max(self._newest_s, stamp_s)
        self._follow_delay(delay_s, received_s)
        return self._spreader(stamp_s) + self.shift_s


class SpeedGauge:
    """Notices stamps that run steadily faster or slower than the receiver's clock.

    A backlog or a clock step changes the delay too, but not for second after second.
    """

    def __init__(self) -> None:
        self._window: tuple[float, float] | None = None
        self._speeds: deque[float] = deque(maxlen=3)
        self.speed = 1.0

    def __call__(self, stamp_s: float, received_s: float) -> None:
        """Take in one sample's times."""
        if self._window is None:
            self._window = stamp_s, received_s
        first_stamp_s, first_received_s = self._window
        waited_s = received_s - first_received_s
        if abs(waited_s) < _WINDOW_S:
            return
        self._window = stamp_s, received_s
        self._speeds.append((stamp_s - first_stamp_s) / waited_s)

        slowest = min(self._speeds)
        fastest = max(self._speeds)
        is_steady = len(self._speeds) > 1 and 0 < fastest < _STEADY_SPEED_RATIO * slowest
        threshold = _SPEED_OFF if len(self._speeds) == 3 else _SPEED_FAR_OFF
        if is_steady and max(slowest - 1, 1 - fastest) > threshold:
            self.speed = self._speeds[-1]
        else:
            self.speed = 1.0
