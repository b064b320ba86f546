"""What a URDF does not say, and the simulated lab needs: a pose, a mount and gains."""

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.rigid_body import mass_matrix
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.gains import Gains
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.body import Body, with_base
from prb_net_ros.settings import NO_GRIPPER

_POSES = 20_000
_TRIED_POSES = 100
_PLANE_M = 1e-3
_CLAMP_M = (0.02, -0.01, 0.1)
# The robot's own position control is taken to be a spring and damper with this frequency and
# damping ratio, for each joint's inertia plus this much for its motor and the rod.
_CONTROL_RAD_S = 80.0
_DAMPING_RATIO = 0.7
_MORE_INERTIA_KG_M2 = 1.0


def roomy_pose_rad(arm: Arm) -> Array:
    """Return a pose far from singularities and contacts, whose flange reaches and points along x.

    It is the best of many random ones in the middle half of each range, or the middle 4 rad.
    """
    quarter_rad = np.minimum((arm.position_max_rad - arm.position_min_rad) / 4, 2.0)
    offsets = np.random.default_rng(0).uniform(-1, 1, (_POSES, arm.joint_count))
    joints_rad = (np.array(arm.ready_rad) + offsets * quarter_rad).round(2)
    frames = LinkFrames.of(arm, joints_rad)
    flange_m, rotation = frames.on_flange()
    jacobians = np.concatenate([frames.point_velocities(flange_m), frames.axes], axis=-1)
    manipulability = np.linalg.svd(jacobians, compute_uv=False).prod(-1)
    from_base_m = flange_m - frames.origins_m[:, 0]
    ahead = from_base_m[:, 0] / np.linalg.norm(from_base_m, axis=1)
    scores = manipulability / manipulability.max() + ahead + rotation[:, 0, 2]
    # The arm is to keep to one side of the plane that it is mounted on.
    heights_m = ((frames.origins_m - frames.origins_m[:, :1]) * frames.axes[:, :1]).sum(-1)
    is_on_one_side = (heights_m > -_PLANE_M).all(1) | (heights_m < _PLANE_M).all(1)
    scores[is_on_one_side] += 1.0
    body = Body.of(arm, NO_GRIPPER, poses.IDENTITY, poses.IDENTITY)
    for row in np.argsort(-scores)[:_TRIED_POSES]:
        links = with_base(LinkFrames.of(arm, joints_rad[[row, row]]))
        if not body.with_itself(np.arange(2.0), links).touches:
            return np.asarray(joints_rad[row])
    raise SettingError("no pose was found in which the arm is clear of itself; give --start")


def level_mount(arm: Arm, joints_rad: Array) -> Floats:
    """Return a clamp in the flange that holds the rod level and along x in this pose."""
    return (*_CLAMP_M, *poses.conjugate(arm.flange_pose(joints_rad)[3:]))


def position_gains(arm: Arm, joints_rad: Array) -> Gains:
    """Return a stand-in for the robot's own position control: p = I ω² and d = 2 ζ I ω."""
    inertias_kg_m2 = mass_matrix(LinkFrames.of(arm, joints_rad)).diagonal() + _MORE_INERTIA_KG_M2
    return Gains(
        stiffness=tuple((inertias_kg_m2 * _CONTROL_RAD_S**2).tolist()),
        damping=tuple((2 * _DAMPING_RATIO * inertias_kg_m2 * _CONTROL_RAD_S).tolist()),
        feedforward=(0.0,) * arm.joint_count,
    )
