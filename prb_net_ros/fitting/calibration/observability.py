"""What a take's motion can tell of the mocap's frame, from its geometry alone."""

import numpy as np

from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording

# Standard deviations before the take is seen: anything in the room is possible.
_MOCAP_HEADING_RAD = 3.0
_MOCAP_SHIFT_M = 3.0
_MARKER_ON_HAND_M = 3.0
# So many poses stand for the take.
_POSES = 300


def displacement_jacobians(points_m: Array) -> Array:
    """Return `[point, xyz, 6]`: how a small turn and shift of their frame moves the points."""
    turning = np.cross(np.eye(3), points_m[:, None]).swapaxes(1, 2)
    return np.concatenate([turning, np.broadcast_to(np.eye(3), turning.shape)], axis=2)


def sampled_poses(recordings: list[Recording]) -> tuple[Array, Array]:
    """Return where a rigid rod's tip would be, and the base's rotation, at evenly spread times."""
    base = Motion.joined([recording.base for recording in recordings])
    base = base[np.linspace(0, len(base) - 1, _POSES).astype(int)]
    tips_in_base = np.concatenate([recording.tip_in_base() for recording in recordings])
    usual_m = tips_in_base.mean(0)
    return base.position + base.rotation @ usual_m, base.rotation


def geometric_covariance(recordings: list[Recording], error_m: float, level_rad: float) -> Array:
    """Return the covariance of the mocap's turn and shift, if the rod's model errs by `error_m`.

    The tip is p + R m plus its bending. A motion of the mocap's frame is hidden as far as another
    m mimics it. The error is systematic, so it counts as one measurement, however long the take.
    The mocap is taken to be level within `level_rad`.
    """
    tips_m, rotations = sampled_poses(recordings)
    jacobian = np.concatenate([displacement_jacobians(tips_m), -rotations], axis=2).reshape(-1, 9)
    turn_rad = [level_rad, level_rad, _MOCAP_HEADING_RAD]
    shift_m = [_MOCAP_SHIFT_M] * 3
    marker_m = [_MARKER_ON_HAND_M] * 3
    sigmas = np.array(turn_rad + shift_m + marker_m)
    information = jacobian.T @ jacobian / (_POSES * error_m**2) + np.diag(sigmas**-2.0)
    return np.asarray(np.linalg.inv(information)[:6, :6])
