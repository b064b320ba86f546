"""A made-up arm of six joints, whose origins and axes line up with nothing."""

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.arm import Arm, Link

NAMES = ("pan", "lift", "elbow", "wrist_a", "wrist_b", "wrist_c")
OFFSETS_M = [
    (0.02, -0.01, 0.16),
    (0.01, 0.09, 0.05),
    (0.03, -0.06, 0.41),
    (0.37, 0.02, 0.01),
    (0.08, 0.07, -0.02),
    (0.06, -0.01, 0.03),
]
AXES = [(0, 0.05, 1), (0.1, 1, 0), (0, -1, 0.2), (1, 0.1, 0), (0, 1, -0.3), (0.9, 0, 0.4)]
MASSES_KG = (4.0, 5.0, 2.5, 1.2, 1.0, 0.4)


def _links():
    rng = np.random.default_rng(0)
    for name, offset_m, axis, mass_kg in zip(NAMES, OFFSETS_M, AXES, MASSES_KG, strict=True):
        tilt = Rotation.from_rotvec(rng.normal(0, 0.1, 3))
        principal = Rotation.from_rotvec(rng.normal(0, 1, 3)).as_matrix()
        yield Link(
            joint_name=name,
            origin=(*offset_m, *tilt.as_quat().tolist()),
            axis=tuple(axis / np.linalg.norm(axis)),
            mass_kg=mass_kg,
            centre_m=tuple(rng.normal(0, 0.04, 3)),
            inertia_kg_m2=mass_kg * principal @ np.diag([0.004, 0.005, 0.007]) @ principal.T,
            armature_kg_m2=0.05 * mass_kg + 0.05,
            friction_n_m=0.15,
        )


SIX = Arm(
    name="six",
    alias="made_up",
    joint_prefix="made_up_",
    links=tuple(_links()),
    flange=(0.05, 0.01, -0.02, *Rotation.from_rotvec([0.3, 1.1, -0.2]).as_quat().tolist()),
    ready_rad=(0.1, -0.2, 0.1, 0.3, 0.2, -0.1),
    position_min_rad=np.full(6, -2.9),
    position_max_rad=np.full(6, 2.9),
    speed_rad_s=np.array([2.0, 2.0, 2.5, 3.0, 3.0, 3.0]),
    acceleration_rad_s2=np.array([8.0, 8.0, 10.0, 15.0, 15.0, 20.0]),
    jerk_rad_s3=np.full(6, 4000.0),
    flange_speed=np.array([2.0, 3.0]),
    flange_acceleration=np.array([12.0, 25.0]),
)
READY = np.array(SIX.ready_rad)
# It holds the rod level and along x in the ready pose.
MOUNT = (0.01, 0.0, 0.05, *Rotation.from_quat(SIX.flange_pose(READY)[3:]).inv().as_quat().tolist())


def _text(values):
    return " ".join(map(str, np.ravel(values)))


def _frame(pose):
    return f'pos="{_text(pose[:3])}" quat="{pose[6]} {_text(pose[3:6])}"'


def mujoco_xml():
    bodies = ""
    for link in SIX.links:
        inertia = link.inertia_kg_m2[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        bodies += (
            f'<body {_frame(link.origin)}><inertial mass="{link.mass_kg}" '
            f'pos="{_text(link.centre_m)}" fullinertia="{_text(inertia)}"/>'
            f'<joint axis="{_text(link.axis)}" armature="{link.armature_kg_m2}"/>'
        )
    site = f"<site {_frame(SIX.flange)}/>"
    return f"<mujoco><worldbody>{bodies}{site}{'</body>' * 6}</worldbody></mujoco>"
