"""Finding a goal's run in a recording, by the arm's joints."""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import correlate, find_peaks

from prb_net_ros.common.errors import FileError
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.steering.spline import JointSpline
from prb_net_ros.planning.swing import RodOnArm, rms_swing_m
from prb_net_ros.recordings.dataset import Recording

# A recording may start or end this far inside the goal, where the arm has hardly moved.
_EDGE_S = 0.2
# The joints of a run of this goal differ from those expected by at most this much, RMS, plus these
# fractions of how far they move and of how far the arm is expected to give way.
_SAME_RAD = 0.001
_OF_MOTION = 0.04
_OF_GIVING_WAY = 0.6
# The swing before a run is taken over this time, if half of it was recorded.
_BEFORE_S = 1.5


class Run(NamedTuple):
    """The measured tip during a goal.

    Attributes:
        tip: Its position, by the time since the goal's start.
        last_s: Until when it was recorded, on that clock.
        swing_before_m: Its RMS swing before the goal; 0 if that was not recorded.
        digest: Differs between runs.
    """

    tip: CubicSpline
    last_s: float
    swing_before_m: float
    digest: str


class _Match(NamedTuple):
    recording: Recording
    start_s: float
    mismatch_rad: float


def _rms_spread_rad(joints_rad: Array) -> float:
    """Return the RMS length of the joints' differences from their mean."""
    return math.sqrt(joints_rad.var(0).sum())


def _matches(recording: Recording, expected_rad: Array) -> list[_Match]:
    """Return the times at which the joints are most like those expected, but for an offset."""
    assert recording.joints is not None
    edge = round(_EDGE_S / STEP_S)
    count, joint_count = expected_rad.shape
    measured_rad = np.pad(recording.joints[:, :joint_count], ((edge, edge), (0, 0)), "edge")
    if len(measured_rad) < count + 2:
        return []

    # Var(m − e) = Var(m) + Var(e) − 2 Cov(m, e), over the window that starts at each row.
    def window_means(values: Array) -> Array:
        sums = np.cumsum(np.vstack([0 * values[0], values]), axis=0)
        return np.asarray((sums[count:] - sums[:-count]) / count)

    centred_rad = measured_rad - measured_rad.mean(0)
    own_rad2 = (window_means(centred_rad**2) - window_means(centred_rad) ** 2).sum(1)
    shared_rad2 = correlate(centred_rad, expected_rad - expected_rad.mean(0), "valid")[:, 0] / count
    squares_rad2 = own_rad2 + expected_rad.var(0).sum() - 2 * shared_rad2

    matches = []
    for row in find_peaks(-squares_rad2, distance=count // 2)[0]:
        # A parabola through three rows puts the start between them.
        before, least, after = squares_rad2[row - 1 : row + 2]
        shift = (before - after) / (2 * (before - 2 * least + after) + 1e-300)
        start_s = recording.time_s[0] + (row + shift - edge) * STEP_S
        mismatch_rad2 = least - shift * (before - after) / 4
        matches.append(_Match(recording, start_s, math.sqrt(max(mismatch_rad2, 0.0))))
    return matches


def _as_run(match: _Match) -> Run:
    times_s = match.recording.time_s - match.start_s
    tips_m = match.recording.tip[:, :3]
    before_m = tips_m[(times_s > -_BEFORE_S) & (times_s < 0)]
    swing_m = float(rms_swing_m(before_m)) if len(before_m) * STEP_S > _BEFORE_S / 2 else 0.0
    digest = hashlib.sha256(tips_m[times_s > 0][:500].round(5).tobytes()).hexdigest()[:12]
    return Run(CubicSpline(times_s, tips_m), float(times_s[-1]), swing_m, digest)


def last_run(recordings: Sequence[Recording], rod: RodOnArm, goal: JointSpline) -> Run:
    """Return the goal's last run in some recordings, which are in order of time.

    Raises:
        FileError: They have no joints, or no whole run of this goal.
    """
    if any(recording.joints is None for recording in recordings):
        raise FileError("it has no joint angles, so the run cannot be found; record joint states")
    times_s = np.arange(0, goal.end_s, STEP_S)
    commanded_rad = goal.joints_at(times_s)[0, :, 0]
    expected_rad = rod.joints_as_run(goal.joints_at, times_s)
    allowed_rad = _SAME_RAD + _OF_MOTION * _rms_spread_rad(commanded_rad)
    allowed_rad += _OF_GIVING_WAY * _rms_spread_rad(expected_rad - commanded_rad)

    matches = [match for recording in recordings for match in _matches(recording, expected_rad)]
    if not matches:
        raise FileError(
            f"the goal takes {goal.end_s:.1f} s, and the robot and the marker are never seen "
            "together for that long"
        )
    least_rad = min(match.mismatch_rad for match in matches)
    if least_rad > allowed_rad:
        hint = "" if rod.loaded else ". If the arm gives way, give its gains"
        raise FileError(
            f"it has no whole run of this goal: at best, its joints differ by {least_rad:.4f} rad "
            f"RMS, where {allowed_rad:.4f} is allowed. It is of another goal, or the run was cut "
            f"short or lost its marker{hint}"
        )
    # A take may also hold runs of the goals that this one was improved from, which come first.
    return _as_run([match for match in matches if match.mismatch_rad <= allowed_rad][-1])
