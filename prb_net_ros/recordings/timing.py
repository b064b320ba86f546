"""When each of a bag's samples was taken, on one clock that runs at the motion's own speed."""

from typing import NamedTuple

import numpy as np

from prb_net_ros.estimation import clock
from prb_net_ros.geometry.rotations import Array

# Drift is followed by the least delay in windows of this length.
_CLOCK_WINDOW_S = 2.0
# No real clock drifts like this: the stamps are a simulator's, or those of a bag being played.
_OTHER_SPEED = 0.004
# The clocks' speeds are compared over windows of this length.
_SPEED_WINDOW_S = 1.0
# A whole take also shows a relay of a source as slow as this, whose repeats look like rests live.
_MAX_SOURCE_PERIOD_S = 0.25
# Arrivals are ticks of a simulated clock if this fraction of their steps are whole ticks.
_WHOLE_TICKS_FRACTION = 0.9
# Stamps this near to the robot's times are on the robot's clock.
_SAME_CLOCK_S = 0.1
# The map between two clocks is extended by this much at both ends.
_EXTENDED_S = 1e3
# Bursts are the rule if this fraction of the samples is followed at once by another.
_BURSTY_FRACTION = 0.02
# A relay's times are evened out only if less than this fraction of its samples are new.
_RELAYED_FRACTION = 0.9
# They are evened out over so many new samples, if there are twice as many.
_EVENED_SAMPLES = 25


class StreamTimes(NamedTuple):
    """One stream's arrivals and stamps; NaN where unset."""

    arrival_s: Array
    stamp_s: Array


def _with_true_arrivals(times: StreamTimes) -> StreamTimes:
    """A recorder on simulated time knows no time at first, and then only that of the last tick."""
    arrival_s, stamp_s = times
    known = ~np.isnan(arrival_s)
    arrival_s = np.where(known, arrival_s, stamp_s)
    ticks_s = np.diff(np.unique(arrival_s[known]))
    if len(ticks_s) > 2:
        early_s = stamp_s - arrival_s
        ticks = ticks_s / ticks_s.min()
        is_whole = abs(ticks - np.rint(ticks)) < 1e-3
        if is_whole.mean() > _WHOLE_TICKS_FRACTION:
            within = (early_s > 0) & (early_s < 1.5 * ticks_s.min())
            arrival_s = np.where(within, stamp_s, arrival_s)
    return StreamTimes(arrival_s, stamp_s)


def _floors(arrival_s: Array, delay_s: Array, window_s: float) -> tuple[Array, Array]:
    """Return the start of each window of arrivals, and its least delay."""
    window = np.floor((arrival_s - arrival_s[0]) / window_s)
    starts = np.flatnonzero(np.diff(window, prepend=-1))
    return starts, np.minimum.reduceat(delay_s, starts)


def speed_of(times: StreamTimes) -> float:
    """Seconds of stamps per second of arrivals, if that is not just 1."""
    is_known = ~np.isnan(times.stamp_s + times.arrival_s)
    arrival_s = times.arrival_s[is_known]
    stamp_s = times.stamp_s[is_known]
    if len(stamp_s) < 10 or np.ptp(stamp_s) == 0:
        return 1.0
    starts, floors_s = _floors(arrival_s, arrival_s - stamp_s, _SPEED_WINDOW_S)
    if len(starts) < 3:
        return 1.0
    changes_s = np.diff(floors_s)
    elapsed_s = np.diff(arrival_s[starts])
    # A clock step or a backlog changes a window or two; another speed changes many.
    unsteady = np.quantile(abs(changes_s), 0.6) > _OTHER_SPEED * _SPEED_WINDOW_S
    speed = 1 - float(changes_s.sum() / elapsed_s.sum())
    if unsteady and speed > 0 and abs(speed - 1) > _OTHER_SPEED:
        return speed
    return 1.0


def _shift_s(arrival_s: Array, stamp_s: Array, max_latency_s: float) -> Array:
    """Return the correction to the stamps of one clock: its offset, if any, and its drift."""
    delay_s = arrival_s - stamp_s
    starts, floors_s = _floors(arrival_s, delay_s, _CLOCK_WINDOW_S)
    at_s = stamp_s[starts]
    half = len(starts) // 2
    slope = 0.0
    if half > 1:
        # The median slope between windows that are half the take apart.
        apart_s = np.maximum(at_s[-half:] - at_s[:half], 1e-3)
        slope = float(np.median((floors_s[-half:] - floors_s[:half]) / apart_s))
    if not clock.is_drift(slope * np.ptp(arrival_s), floors_s[0], max_latency_s):
        slope = 0.0
    drift_s = slope * (stamp_s - stamp_s[0])
    offset_s = float(np.median(np.minimum.reduceat(delay_s - drift_s, starts)))
    if clock.is_latency(offset_s, max_latency_s):
        return drift_s
    return drift_s + offset_s


def _align(times: StreamTimes, max_latency_s: float) -> tuple[Array, Array]:
    """Times on the arrivals' clock, and the shifts that took the stamps there."""
    arrival_s, stamp_s = times
    is_unstamped = np.isnan(stamp_s) | (np.ptp(stamp_s) == 0)
    stamp_s = np.where(is_unstamped, arrival_s, stamp_s)
    # A recorder that stalls also changes the delay, but its stamps still follow one another.
    changes_s = np.minimum(abs(np.diff(arrival_s - stamp_s)), abs(np.diff(stamp_s)))
    steps = changes_s > clock.LARGE_STEP_S
    parts = np.split(np.arange(len(stamp_s)), np.flatnonzero(steps) + 1)
    shift_s = np.concatenate([_shift_s(arrival_s[p], stamp_s[p], max_latency_s) for p in parts])
    return stamp_s + shift_s, shift_s


class Timeline:
    """The robot's times, and the means to put other streams beside them."""

    def __init__(self, robot: StreamTimes) -> None:
        robot = _with_true_arrivals(robot)
        self._robot = robot
        self.speed = speed_of(robot)
        latency_s = clock.ROBOT_MAX_LATENCY_S
        self.robot_s, self._shift_s = _align(self._at_true_speed(robot, latency_s), latency_s)
        self.offset_s = -float(np.median(self._shift_s))

    def _at_true_speed(self, times: StreamTimes, max_latency_s: float) -> StreamTimes:
        """Put the arrivals on the robot's clock, if the recorder's ran at another speed."""
        if self.speed == 1:
            return times
        mapped_s = self._on_robots_clock(times.arrival_s)
        is_unstamped = np.isnan(times.stamp_s)
        if is_unstamped.all():
            return StreamTimes(mapped_s, times.stamp_s)
        if np.nanmedian(abs(mapped_s - times.stamp_s)) < _SAME_CLOCK_S:
            # Stamps on the robot's own clock need no second opinion.
            return StreamTimes(np.where(is_unstamped, mapped_s, times.stamp_s), times.stamp_s)
        # Other stamps run with the recorder's clock.
        stamp_s = times.stamp_s
        offset_s = np.nanmin(times.arrival_s - stamp_s)
        if not clock.is_latency(offset_s, max_latency_s):
            stamp_s = stamp_s + offset_s
        return StreamTimes(mapped_s, self._on_robots_clock(stamp_s))

    def _on_robots_clock(self, recorders_s: Array) -> Array:
        """Map times of the recorder's clock by the robot's own arrivals and stamps."""
        is_stamped = ~np.isnan(self._robot.stamp_s)
        arrival_s = self._robot.arrival_s[is_stamped]
        stamp_s = self._robot.stamp_s[is_stamped]
        rising_s = np.maximum.accumulate(arrival_s)
        from_s = np.hstack([arrival_s[0] - _EXTENDED_S, rising_s, arrival_s[-1] + _EXTENDED_S])
        beyond_s = _EXTENDED_S * self.speed
        to_s = np.hstack([stamp_s[0] - beyond_s, stamp_s, stamp_s[-1] + beyond_s])
        return np.asarray(np.interp(recorders_s, from_s, to_s))

    def place(self, times: StreamTimes, max_latency_s: float) -> tuple[Array, float]:
        """Another stream's times, and the offset that was removed beyond the robot's."""
        times = _with_true_arrivals(times)
        # If both streams share a foreign clock, the robot's shift keeps their relation.
        nearest = np.searchsorted(self._robot.arrival_s, times.arrival_s)
        robots_shift_s = self._shift_s.take(nearest, mode="clip")
        arrival_s, stamp_s = self._at_true_speed(times, max_latency_s)
        time_s, shift_s = _align(StreamTimes(arrival_s, stamp_s + robots_shift_s), max_latency_s)
        return time_s, -float(np.median(shift_s))


def mean_step_s(time_s: Array) -> float:
    """Return a stream's period: the mean of its steps, less gaps and steps back. 0 if unknown."""
    steps_s = np.diff(time_s)
    steps_s = steps_s[steps_s >= 0]
    if not len(steps_s):
        return 0.0
    usual = steps_s <= max(clock.GAP_S, 3 * np.median(steps_s))
    return float(steps_s[usual].mean())


def spread_bursts(time_s: Array, unstamped: bool) -> tuple[Array, Array, bool]:
    """Even out sorted times. Also return which to keep, and if bursts are the rule.

    What a driver hands out at once after a stall was taken at times that nobody knows.
    """
    step_s = mean_step_s(time_s)
    steps_s = np.diff(time_s)
    bunched = np.append(steps_s < clock.BURST_FRACTION * step_s, False)
    is_bursty = bool(bunched.mean() >= _BURSTY_FRACTION)
    if not is_bursty and not unstamped:
        return time_s, ~bunched, False
    burst = np.cumsum(np.append(True, ~bunched[:-1]))
    stall_s = max(clock.GAP_S, 2 * np.quantile(steps_s, 0.99))
    bursts_after_a_stall = burst[1:][steps_s > stall_s]
    burst_sizes = np.bincount(burst)[burst]
    after_stall = np.isin(burst, bursts_after_a_stall) & (burst_sizes > 1)
    spread_s = time_s.copy()
    spread_s[~after_stall] = list(map(clock.BurstSpreader(), time_s[~after_stall].tolist()))
    return spread_s, ~after_stall, is_bursty


def skip_repeats(time_s: Array, values: Array) -> tuple[Array, Array]:
    """Better times, and which samples to keep, for a relay that is faster than its source."""
    fresh = np.append(True, (values[1:] != values[:-1]).any(1))
    first = np.flatnonzero(fresh)
    lasting_s = np.diff(time_s[first], append=time_s[-1])
    rest_s = np.clip(2 * np.median(lasting_s), clock.MAX_REPEAT_S, _MAX_SOURCE_PERIOD_S)
    value_of_row = np.cumsum(fresh) - 1
    is_resting = lasting_s[value_of_row] > rest_s
    keep = fresh | is_resting
    if keep.mean() > _RELAYED_FRACTION or len(first) < 2 * _EVENED_SAMPLES:
        return time_s, keep
    from scipy.signal import savgol_filter  # Slow to import, and seldom needed.

    # The source is regular, and each of its samples waited for the relay's next turn.
    relay_s = mean_step_s(time_s)
    first = first[1:]
    first_s = time_s[first]
    even_s = savgol_filter(first_s, _EVENED_SAMPLES, 1)
    time_s = time_s.copy()
    time_s[first] = np.where(abs(even_s - first_s) < relay_s, even_s, first_s) - relay_s / 2
    # The very first one may have been waiting for long.
    keep[0] = False
    return time_s, keep
