"""Robot poses that cannot all be one arm's, as when a second node publishes on its topic."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array

# Nothing that carries a rod accelerates faster. A Panda's limit is 13 m/s².
MAX_ACCELERATION_M_S2 = 30.0
# The length of the axes whose ends stand for a pose's orientation.
_AXIS_M = 0.35
# A detour under this may be noise, even where motion capture measures the hand.
_MIN_DETOUR_M = 0.005
# A pose is another publisher's if the stream goes to exactly it so often, by at least this detour.
_MIN_RETURNS = 10
_MIN_RETURN_DETOUR_M = 0.001
# Each such visit is over within this time, unlike an arm's rest at its home pose.
_MAX_VISIT_S = 0.25
# With so many detours in a row, there is no telling which samples are the arm's.
_MIN_TANGLED_SAMPLES = 4
# The two motions may be mixed for this long beside those, too close together to be told apart.
_TANGLE_MARGIN_S = 0.5


def pose_points_m(poses: Array) -> Array:
    """Return coordinates, shape (n, 9), in which both a shift and a turn are a distance.

    Args:
        poses: xyz xyzw, shape (n, 7).
    """
    axes = rotations.to_matrix(poses[:, 3:7])[:, :, :2]
    return np.hstack([poses[:, :3], _AXIS_M * axes.reshape(-1, 6)])


def detours_m(before_m: Array, point_m: Array, after_m: Array) -> Array:
    """Return how far each point is out of the way. Jitter in the stamps does not change that."""
    there_m = np.linalg.norm(point_m - before_m, axis=1)
    back_m = np.linalg.norm(after_m - point_m, axis=1)
    direct_m = np.linalg.norm(after_m - before_m, axis=1)
    return np.asarray((there_m + back_m - direct_m) / 2)


def fixed_pose_rows(arrival_s: Array, poses: Array) -> Array:
    """Return a mask of the rows with one exact pose to which the stream keeps jumping.

    That is how a joint_state_publisher's default pose shows, at any rate and distance.

    Args:
        arrival_s: In the order of recording, shape (n,).
        poses: xyz xyzw, shape (n, 7).
    """
    nothing = np.zeros(len(poses), bool)
    starts = np.flatnonzero((poses[1:] != poses[:-1]).any(1)) + 1
    if len(starts) <= _MIN_RETURNS:
        return nothing
    # One number for each pose. Irrational weights make it differ between poses.
    keys = abs(poses[starts[:-1]]) @ np.sqrt(np.arange(2, 9))
    values, counts = np.unique(keys, return_counts=True)
    visits = np.flatnonzero(keys == values[np.argmax(counts)])
    if len(visits) < _MIN_RETURNS:
        return nothing
    first = starts[visits]
    after = starts[visits + 1]
    pose = poses[first[0]]
    # An unset quaternion is no pose at all, and is dropped with other unusable samples.
    if np.linalg.norm(pose[3:]) < 0.5:
        return nothing
    before_m = pose_points_m(poses[first - 1])
    during_m = pose_points_m(poses[first])
    after_m = pose_points_m(poses[after])
    detour_m = np.median(detours_m(before_m, during_m, after_m))
    is_brief = not np.median(arrival_s[after] - arrival_s[first]) > _MAX_VISIT_S
    if is_brief and detour_m > _MIN_RETURN_DETOUR_M:
        return np.asarray((poses == pose).all(1))
    return nothing


def detour_rows(time_s: Array, poses: Array) -> tuple[Array, Array]:
    """Find the samples to which no arm can go and from which it cannot come back in time.

    Args:
        time_s: Sorted, shape (n,).
        poses: xyz xyzw, shape (n, 7).

    Returns:
        A mask of those samples, and a mask of the stretches in which two motions alternate.
    """
    points_m = pose_points_m(poses)
    spans_s = time_s[2:] - time_s[:-2]
    limits_m = _MIN_DETOUR_M + MAX_ACCELERATION_M_S2 * spans_s**2 / 8
    stray = np.pad(detours_m(points_m[:-2], points_m[1:-1], points_m[2:]) > limits_m, 1)
    tangled = minimum_filter1d(stray, _MIN_TANGLED_SAMPLES)
    if tangled.any():
        rate_hz = 2 / max(float(np.median(spans_s)), 1e-4)
        tangled = maximum_filter1d(tangled, 2 * round(_TANGLE_MARGIN_S * rate_hz) + 1)
    return stray, tangled
