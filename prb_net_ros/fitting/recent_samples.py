"""The last minute and a half of a node's samples, as recordings."""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.rod_search.suitability import MIN_PIECE_S
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.cleaning import CleanStream, CleanStreams
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.resampling import resample
from prb_net_ros.settings import Rig

KEPT_S = 90.0
# A row is the time, followed by the robot's xyz xyzw or by the tip's xyz in the robot's frame.
ROBOT_COLUMNS = 8
TIP_COLUMNS = 4
_MIN_SAMPLES = 10


def after(recordings: Sequence[Recording], time_s: float) -> list[Recording]:
    """Return the parts of the recordings after a time, if they are long enough to learn from."""
    parts = [each[int(np.searchsorted(each.time_s, time_s)) :] for each in recordings]
    return [part for part in parts if len(part) * STEP_S >= MIN_PIECE_S]


def _extended(rows: Array, new_rows: Array) -> tuple[Array, bool]:
    """Return the rows to keep, and whether a clock was set back among them."""
    rows = np.vstack([rows, new_rows])
    steps_back = np.flatnonzero(np.diff(rows[:, 0]) <= 0)
    if len(steps_back):
        rows = rows[steps_back[-1] + 1 :]
    return rows[rows[:, 0] > rows[-1:, 0] - KEPT_S], len(steps_back) > 0


def _stream_from(rows: Array, first_s: float) -> CleanStream:
    rows = rows[rows[:, 0] >= first_s]
    return CleanStream(
        time_s=rows[:, 0],
        values=rows[:, 1:],
        jumps=np.zeros(len(rows), bool),
        messages=len(rows),
        clock_offset_s=0.0,
        bursty=False,
    )


class RecentSamples:
    """Samples that the predictor has already checked and put on one clock."""

    def __init__(self, mount: Floats) -> None:
        self._rig = Rig(mount_translation=mount[:3], mount_rotation=mount[3:])
        self._robot = np.empty((0, ROBOT_COLUMNS))
        self._tip = np.empty((0, TIP_COLUMNS))

    def add(self, robot: Array, tip: Array) -> bool:
        """Take in new rows. Returns whether a clock was set back, which drops the older ones."""
        self._robot, robot_went_back = _extended(self._robot, robot)
        self._tip, tip_went_back = _extended(self._tip, tip)
        return robot_went_back or tip_went_back

    def recordings(self, seconds: float, not_before_s: float) -> list[Recording]:
        """Return the last so many seconds, on the samples' own clock."""
        if not len(self._robot):
            return []
        first_s = max(not_before_s, self._robot[-1, 0] - seconds)
        robot = _stream_from(self._robot, first_s)
        tip = _stream_from(self._tip, first_s)
        if min(robot.messages, tip.messages) < _MIN_SAMPLES:
            return []
        robot.values[:, 3:] = rotations.continuous(robot.values[:, 3:])
        try:
            recordings = resample(CleanStreams(robot, tip), self._rig)
        except FileError:
            return []
        for recording in recordings:
            recording.time_s = recording.time_s + max(robot.time_s[0], tip.time_s[0])
        return after(recordings, first_s)
