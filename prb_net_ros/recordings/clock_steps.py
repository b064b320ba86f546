"""Finding where a clock was set during a take, and making time run on across those places.

A bag keeps its messages in their true order, whatever the clocks did. A clock that is set back
shows as a time that goes back. One that is set forward shows as a gap in which nothing moved.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from prb_net_ros.estimation import clock
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.timing import mean_step_s

# So many samples on each side of a step tell it from reordering, and give the speed there.
_NEIGHBOURS = 9
# Delays are compared over this long on each side of a step.
_WINDOW_S = 1.0
# A gap in which the usual speed would cover less than this is no evidence of anything.
_MIN_TRAVEL_M = 0.003
# Time has not passed in a gap if under this fraction of that distance was covered.
_MAX_TRAVEL_FRACTION = 0.3


class TimedPoints(NamedTuple):
    """One stream in the order of recording. Times are NaN where unset.

    Attributes:
        arrival_s: Shape (n,).
        stamp_s: Shape (n,).
        position_m: Shape (n, 3).
    """

    arrival_s: Array
    stamp_s: Array
    position_m: Array


class ClockStep(NamedTuple):
    """A clock was set by `size_s`, negative for back. `at_s` is on the mended arrivals' clock."""

    owner: str
    at_s: float
    size_s: float


def _level_change_s(time_s: Array, row: int, period_s: float, count: int) -> float:
    """Return how far the `count` times from `row` on are off the pace of those before."""
    rows = np.arange(max(0, row - count), min(len(time_s), row + count))
    levels_s = time_s[rows] - period_s * rows
    return float(np.median(levels_s[rows >= row]) - np.median(levels_s[rows < row]))


def _is_set_back(time_s: Array, row: int, period_s: float) -> bool:
    """Return whether time goes back only once here, and goes on from there."""
    steps_s = np.diff(time_s[row - _NEIGHBOURS : row + _NEIGHBOURS])
    size_s = time_s[row] - time_s[row - 1] - period_s
    lasts = _level_change_s(time_s, row, period_s, _NEIGHBOURS) < size_s / 2
    return bool(lasts and (steps_s < 0).sum() == 1)


def _is_set_forward(time_s: Array, position_m: Array, row: int, period_s: float) -> bool:
    """Return whether the motion runs straight on across a gap, and time never catches up."""
    first = row - _NEIGHBOURS
    last = row + _NEIGHBOURS - 1
    before_m = (position_m[row - 1] - position_m[first]) / (_NEIGHBOURS - 1)
    after_m = (position_m[last] - position_m[row]) / (_NEIGHBOURS - 1)
    usual_move_m = (before_m + after_m) / 2
    size_s = time_s[row] - time_s[row - 1] - period_s
    travel_m = np.linalg.norm(usual_move_m) * min(size_s / period_s, _NEIGHBOURS)
    surprise_m = np.linalg.norm(position_m[row] - position_m[row - 1] - usual_move_m)
    if not (travel_m > _MIN_TRAVEL_M and surprise_m < _MAX_TRAVEL_FRACTION * travel_m):
        return False
    # After a stall the waiting samples come at once, and time is soon back at its old pace.
    change_s = _level_change_s(time_s, row, period_s, max(2, round(_WINDOW_S / period_s)))
    return bool(abs(change_s - size_s) < size_s / 4)


def _steps_in(time_s: Array, position_m: Array) -> list[tuple[int, float]]:
    """Return the first row after each step in these times, and the step's size."""
    period_s = mean_step_s(time_s)
    if period_s == 0:
        return []
    sizes_s = np.diff(time_s, prepend=np.nan) - period_s
    goes_back = sizes_s < -max(clock.MIN_STEP_S, period_s)
    has_gap = sizes_s > max(clock.MIN_STEP_S, 2 * period_s)
    steps = []
    for row in np.flatnonzero(goes_back | has_gap).tolist():
        if not _NEIGHBOURS <= row <= len(time_s) - _NEIGHBOURS:
            continue
        if goes_back[row]:
            is_step = _is_set_back(time_s, row, period_s)
        else:
            is_step = _is_set_forward(time_s, position_m, row, period_s)
        if is_step:
            steps.append((row, float(sizes_s[row])))
    return steps


def _least_delays_s(stream: TimedPoints, row: int) -> tuple[float, float]:
    """Return the delay of the prompt samples just before `row`, and just after; NaN if unknown."""
    arrival_s = stream.arrival_s
    window_start = np.searchsorted(arrival_s[:row], arrival_s[row - 1] - _WINDOW_S)
    first = min(row - 1, int(window_start))
    count = max(1, int(np.searchsorted(arrival_s[row:], arrival_s[row] + _WINDOW_S)))
    before = slice(first, row)
    after = slice(row, row + count)
    # A quantile, because a few samples were on their way while the clock was set.
    before_s = np.quantile(arrival_s[before] - stream.stamp_s[before], 0.3)
    after_s = np.quantile(arrival_s[after] - stream.stamp_s[after], 0.3)
    return float(before_s), float(after_s)


def _first_row_after(stream: TimedPoints, before_s: float, after_s: float) -> int | None:
    """Return where a stream's arrivals step from about `before_s` to about `after_s`.

    None means that the stream went on through that span, so that the clock did not skip it.
    """
    arrival_s = stream.arrival_s
    if after_s > before_s:
        middle_s = (before_s + after_s) / 2
        skipped = abs(arrival_s - middle_s) < (after_s - before_s) / 2 - clock.MIN_STEP_S / 2
        if skipped.any():
            return None
        return int(np.argmax(np.append(arrival_s > middle_s, True)))
    goes_back = np.diff(arrival_s, prepend=np.nan) < 0
    goes_back &= abs(arrival_s - after_s) < before_s - after_s
    if goes_back.any():
        return int(np.argmax(goes_back))
    # The stream was silent meanwhile. What came in the repeated span may be from either side.
    stream.position_m[(arrival_s > after_s) & (arrival_s <= before_s)] = np.nan
    return int(np.argmax(np.append(arrival_s > after_s, True)))


def _undo_recorder_step(stream: TimedPoints, row: int, size_s: float) -> None:
    """Take the step out of the arrivals, and out of the stamps if they are on the same clock."""
    stream.arrival_s[row:] -= size_s
    if row == 0:
        # Stamps on another clock are aligned by their arrivals later, whatever their offset.
        stream.stamp_s[:] -= size_s
    if not 0 < row < len(stream.arrival_s):
        return
    before_s, after_s = _least_delays_s(stream, row)
    if abs(after_s + size_s - before_s) < abs(after_s - before_s):
        # Samples that were on their way still have stamps from before the step.
        delays_s = stream.arrival_s[row:] - stream.stamp_s[row:]
        is_like_after = abs(delays_s - after_s) < abs(delays_s - before_s)
        first = row + int(np.argmax(is_like_after))
        stream.stamp_s[first:] -= size_s


def _is_backlog(stream: TimedPoints, row: int, size_s: float) -> bool:
    """Return whether the recorder fell behind the stamps here, and later caught up with them."""
    before_s, after_s = _least_delays_s(stream, row)
    if not after_s - before_s > size_s / 2 > 0:
        return False
    arrival_s = stream.arrival_s[row:]
    # A clock that is set back again would pass for catching up.
    is_before_set_back = np.cumsum(np.diff(arrival_s, prepend=arrival_s[0]) < 0) == 0
    delays_s = (arrival_s - stream.stamp_s[row:])[is_before_set_back]
    return bool((delays_s[_NEIGHBOURS:] < before_s + size_s / 4).any())


def _undo_recorder_steps(streams: Mapping[str, TimedPoints]) -> list[ClockStep]:
    robot = streams["robot"]
    steps = []
    for row, size_s in _steps_in(robot.arrival_s, robot.position_m):
        if _is_backlog(robot, row, size_s):
            continue
        before_s, after_s = robot.arrival_s[row - 1 : row + 1]
        rows = {name: _first_row_after(x, before_s, after_s) for name, x in streams.items()}
        if None in rows.values():
            continue
        for name, first_row in (rows | {"robot": row}).items():
            assert first_row is not None
            _undo_recorder_step(streams[name], first_row, size_s)
        steps.append(ClockStep("computer", float(robot.arrival_s[row]), size_s))
    return steps


def _undo_stamp_steps(name: str, stream: TimedPoints) -> list[ClockStep]:
    steps = []
    for row, size_s in _steps_in(stream.stamp_s, stream.position_m):
        before_s, after_s = _least_delays_s(stream, row)
        change_s = before_s - after_s
        if abs(change_s - size_s) < abs(size_s) / 2:
            # After a larger step, the stamps are aligned afresh by their arrivals.
            if abs(size_s) <= clock.LARGE_STEP_S:
                stream.stamp_s[row:] -= change_s
            steps.append(ClockStep(name, float(stream.arrival_s[row]), change_s))
    return steps


def undo_steps(streams: Mapping[str, TimedPoints]) -> list[ClockStep]:
    """Shift the times after each step of a clock, in place, so that they follow those before.

    A step's size is known only to about one sample, so no recording may span one.

    Args:
        streams: By role. The one called `robot` shows what the recorder's clock did.

    Returns:
        The steps of the recorder's clock, then those of each driver's own.
    """
    steps = _undo_recorder_steps(streams)
    for name, stream in streams.items():
        steps += _undo_stamp_steps(name, stream)
    return steps


def describe(steps: list[ClockStep], start_s: float) -> str:
    """Return the warning for these steps, in a take that began at `start_s`."""
    largest = max(steps, key=lambda step: abs(step.size_s))
    direction = "back" if largest.size_s < 0 else "forward"
    text = (
        f"the {largest.owner}'s clock was set {direction} by {abs(largest.size_s):.3f} s, "
        f"{largest.at_s - start_s:.1f} s into the take"
    )
    if len(steps) > 1:
        text += f", the largest of {len(steps)} clock steps"
    return (
        f"{text}; the take is split there if it is converted. Let time synchronisation slew the "
        "clock, not step it"
    )
