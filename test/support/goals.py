"""Joint goals of the kinds that labs make, and a judge of retimed ones that uses SciPy alone."""

import numpy as np
from scipy.interpolate import BPoly, CubicSpline
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from prb_net_ros import Plan, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from support.data import READY_RAD
from support.networks import aluminium

MOUNT = {"mount_translation": LEVEL_MOUNT[:3], "mount_rotation": LEVEL_MOUNT[3:]}
STEP_S = 0.001


def retimed(plan, duration_s=None, prefix=None, measured=None, **settings):
    given = Settings(**MOUNT, **settings)
    return retime(RetimingProblem.of(plan, given, aluminium(), prefix, measured), duration_s)


def through(times_s, offsets_rad):
    """Stops at every point."""
    still = np.zeros((len(times_s), 7))
    return Plan.joints(times_s, READY_RAD + offsets_rad, still).as_controller_runs_it(still)


def one_joint(joint, *stops):
    """One joint rests at each (second, angle); the others stay in the ready pose."""
    times_s, angles_rad = np.transpose(stops)
    offsets_rad = np.zeros((len(stops), 7))
    offsets_rad[:, joint - 1] = angles_rad - READY_RAD[joint - 1]
    return through(times_s, offsets_rad)


def spline(plan):
    """The controller's interpolation."""
    given = [x[:, 0] for x in (plan.values, plan.rates, plan.second_rates) if x is not None]
    return BPoly.from_derivatives(plan.times_s, np.stack(given, 1))


def samples(plan, order=0):
    return spline(plan)(np.arange(plan.times_s[0], plan.times_s[-1], STEP_S), order)


def flange_peaks(arm, joints_rad):
    """The flange's top speeds and accelerations, linear and angular, by finite differences."""
    poses = arm.flange_poses(joints_rad)
    turns = Rotation.from_quat(poses[:, 3:])
    moves = [np.diff(poses[:, :3], axis=0), (turns[1:] * turns[:-1].inv()).as_rotvec()]
    velocities = np.array(moves) / STEP_S
    accelerations = np.diff(velocities, axis=1) / STEP_S
    return [np.linalg.norm(x, axis=2).max(1) for x in (velocities, accelerations)]


def assert_within_limits(plan, arm=PANDA, scale=1.0):
    joints_rad = samples(plan)
    assert (arm.position_min_rad <= joints_rad).all()
    assert (joints_rad <= arm.position_max_rad).all()
    rates_rad_s = samples(plan, 1)
    assert (abs(rates_rad_s) <= scale * arm.speed_limit_rad_s(joints_rad, rates_rad_s)).all()
    assert (abs(samples(plan, 2)) <= scale * arm.acceleration_rad_s2).all()
    assert (abs(samples(plan, 3)) <= scale * arm.jerk_rad_s3).all()
    speeds, accelerations = flange_peaks(arm, joints_rad)
    assert (speeds <= scale * arm.flange_speed).all()
    assert (accelerations <= scale * arm.flange_acceleration).all()


def assert_safe(result, plan, arm=PANDA, scale=1.0):
    assert result.retimed
    assert_within_limits(result, arm, scale)
    ours_rad = samples(result)
    path_rad = spline(plan)(np.linspace(plan.times_s[0], plan.times_s[-1], 60_000))
    assert KDTree(path_rad).query(ours_rad)[0].max() < 0.002
    np.testing.assert_allclose(result.positions[[0, -1]], path_rad[[0, -1]], atol=1e-6)
    assert not result.velocities[[0, -1]].any()
    assert not result.accelerations[[0, -1]].any()
    # A motion that ran backwards would be longer than its path.
    lengths = [np.linalg.norm(np.diff(x, axis=0), axis=1).sum() for x in (ours_rad, path_rad)]
    assert lengths[0] < lengths[1] + 1e-4


def hardness(plan, order, arm=PANDA):
    """The largest fraction of the arm's speed or acceleration limits."""
    limits = arm.speed_rad_s if order == 1 else arm.acceleration_rad_s2
    return (abs(samples(plan, order)) / limits).max()


def _blended(corners_rad, radius_rad, speed_rad_s, acceleration_rad_s2):
    """Straight lines with rounded corners, timed and sampled every 0.1 s as MoveIt does."""
    along_rad = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners_rad, axis=0), axis=1)))
    distances_rad = np.linspace(0, along_rad[-1], 4001)
    step_rad = distances_rad[1]
    shifts_rad = np.linspace(-radius_rad, radius_rad, 41)
    shifted_rad = distances_rad[:, None] + shifts_rad
    line = BPoly.from_derivatives(along_rad, corners_rad[:, None])
    path = CubicSpline(distances_rad, line(shifted_rad).mean(1))
    bends = np.linalg.norm(path(distances_rad, 2), axis=1) + 1e-9
    squares = np.minimum(speed_rad_s**2, acceleration_rad_s2 / bends)
    squares[[0, -1]] = 0
    gains = 2 * acceleration_rad_s2 * distances_rad
    squares = np.minimum.accumulate(squares - gains) + gains
    squares = np.minimum.accumulate((squares + gains)[::-1])[::-1] - gains
    speeds = np.sqrt(np.maximum(squares, 0))
    times_s = np.append(0, np.cumsum(2 * step_rad / (speeds[1:] + speeds[:-1])))
    rows = np.append(times_s.searchsorted(np.arange(0, times_s[-1] - 0.03, 0.1)), len(times_s) - 1)
    rows = np.unique(rows)
    at_rad = distances_rad[rows]
    speed = speeds[rows, None]
    ramp = np.gradient(speeds, times_s)[rows, None]
    velocities = path(at_rad, 1) * speed
    accelerations = path(at_rad, 1) * ramp + path(at_rad, 2) * speed**2
    accelerations[[0, -1]] = 0
    return times_s[rows], np.array([path(at_rad), velocities, accelerations])


def random_goal(rng, arm=PANDA):
    """Return a plan of one to three parts, and its pauses as (joints, seconds)."""
    times_s = np.array([rng.choice([0.0, 0.0, 1.5])])
    count = arm.joint_count
    joints = np.zeros((3, 1, count))
    joints[0] = arm.ready_rad + rng.uniform(-0.3, 0.3, count)
    pauses = []
    for _ in range(rng.integers(1, 4)):
        steps_rad = rng.uniform(-1, 1, (rng.integers(1, 4), count)) * rng.choice([0.02, 0.2, 0.45])
        corners_rad = joints[0, -1] + np.cumsum(np.vstack([np.zeros(count), steps_rad]), axis=0)
        if rng.random() < 0.5:
            radius_rad = rng.uniform(0.02, 0.3) * np.linalg.norm(steps_rad, axis=1).min()
            part_s, part = _blended(corners_rad, radius_rad, rng.uniform(0.3, 2), rng.uniform(1, 4))
        else:
            part_s = np.cumsum([0, *rng.uniform(0.4, 1.5, len(steps_rad))])
            part = np.array([corners_rad, 0 * corners_rad, 0 * corners_rad])
        times_s = np.append(times_s, times_s[-1] + part_s[1:])
        joints = np.concatenate([joints, part[:, 1:]], axis=1)
        if rng.random() < 0.4:
            pauses.append((joints[0, -1], rng.uniform(0.3, 2)))
            times_s = np.append(times_s, times_s[-1] + pauses[-1][1])
            joints = np.concatenate([joints, joints[:, -1:]], axis=1)
    fields = rng.choice([1, 2, 3, 3])
    plan = Plan.joints(times_s, joints[0], joints[1] if fields > 1 else None)
    return plan.as_controller_runs_it(joints[2] if fields > 2 else None), pauses


def time_spent_at(plan, joints_rad):
    return STEP_S * (np.linalg.norm(samples(plan) - joints_rad, axis=1) < 1e-3).sum()
