"""What a plan will do to a rod that starts at rest: its path, its shapes and the swing left."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.limit import Clearances
from prb_net_ros.planning.swing import SWING_S, RodOnArm, held, rms_swing_m

# A preview has a row this often, or fewer so as to have at most this many.
_STEP_S = 0.02
_MAX_ROWS = 1000
# A goal that has learned from its runs takes the model's tip this far beside its path at most.
_NEAR_M = 0.05


class Preview(NamedTuple):
    """The rod at `times_s` from the plan's start. The arm stops at `end_s`; the rod may not.

    `swing_m` is the tip's RMS swing over the `SWING_S` after that. `clearance` is what the
    check for contacts has found, if there was one.
    """

    times_s: Array
    end_s: float
    tip_poses: Array
    shapes: Array
    swing_m: float
    clearance: Clearances | None = None

    @classmethod
    def of(cls, rod: RodOnArm, trajectory: Trajectory, after_s: float = SWING_S) -> "Preview":
        """Predict the motion under a joint trajectory, and for `after_s` beyond its end."""
        end_s = trajectory.last_s - trajectory.first_s
        times_s = np.arange(0, end_s + after_s, max(_STEP_S, (end_s + after_s) / _MAX_ROWS))
        rollout = rod.roll_out(held(trajectory), times_s)
        tip_poses = np.hstack([rollout.position[:, 0], rollout.orientation()[:, 0]])
        shapes = rollout.shape()
        assert shapes is not None
        is_after = (times_s >= end_s) & (times_s < end_s + SWING_S)
        swing_m = float(rms_swing_m(tip_poses[is_after, :3]))
        return cls(times_s, end_s, tip_poses, shapes[:, 0], swing_m)

    def passes(self, points_m: Array) -> bool:
        """Return whether the tip comes near each of `points_m[point, xyz]`."""
        tips_m = self.tip_poses[:, :3]
        between_rows_m = np.linalg.norm(np.diff(tips_m, axis=0), axis=1).max()
        distances_m, _ = KDTree(tips_m).query(np.nan_to_num(points_m))
        return bool(np.max(distances_m) < _NEAR_M + between_rows_m)

    def retimed_from(self, planned: "Preview", rod: RodOnArm) -> "Preview":
        """Return this preview with the swing that is promised of it, as a retimed plan."""
        return self._replace(swing_m=rod.promised_m(self.swing_m, planned.swing_m))
