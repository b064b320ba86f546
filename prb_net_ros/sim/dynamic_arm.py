"""An arm with mass in MuJoCo, under PD control of torque, with a flexible rod on its flange.

Nothing here uses the package's own model of the arm's dynamics, so that each can check the other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import Gains
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.sim.beam import Beam

CONTROL_PERIOD_S = 0.001
SEGMENTS = 10
_SUBSTEPS = 2
_FRICTION_N_M = 0.2
_ARMATURE_KG_M2 = 0.1
_AIR_KG_M3 = 1.2
_FLANGE = (0.0, 0.0, 0.107, 0.0, 0.0, 0.0, 1.0)
# MuJoCo needs each link to have some mass, which a URDF may leave out.
_LEAST_MASS_KG = 0.01
_LEAST_INERTIA_KG_M2 = 1e-5
# Before the start, the rod keeps this fraction of its speed in each cycle, which brings it to rest.
_SETTLING_S = 4.0
_KEPT_SPEED = 0.994
# The Panda's. Each link's position and quaternion wxyz in its parent.
_FRAMES = [
    ("0 0 0.333", "1 0 0 0"),
    ("0 0 0", "1 -1 0 0"),
    ("0 -0.316 0", "1 1 0 0"),
    ("0.0825 0 0", "1 1 0 0"),
    ("-0.0825 0.384 0", "1 -1 0 0"),
    ("0 0 0", "1 1 0 0"),
    ("0.088 0 0", "1 1 0 0"),
]
# Each link's mass, centre of mass and inertia, as identified by Gaz et al. (2019).
_INERTIAS = [
    (4.9707, "0.0039 0.0021 -0.0476", "0.7034 0.7066 0.0091 -0.0001 0.0068 0.0192"),
    (0.6469, "-0.0031 -0.0287 0.0035", "0.00796 0.02811 0.026 -0.00392 0.01025 0.0007"),
    (3.2286, "0.0275 0.0393 -0.0665", "0.03724 0.03616 0.01083 -0.00476 -0.0114 -0.0128"),
    (3.5879, "-0.0532 0.1044 0.0275", "0.02585 0.01955 0.02832 0.0078 -0.00133 0.00864"),
    (1.2259, "-0.012 0.0411 -0.0384", "0.03555 0.02947 0.00863 -0.00212 -0.00404 0.00023"),
    (1.6666, "0.0601 -0.0141 -0.0105", "0.00196 0.00435 0.00543 0.00011 -0.00116 0.00034"),
    (0.7355, "0.0105 -0.0043 0.0616", "0.01252 0.01003 0.00482 -0.00043 -0.0012 -0.00074"),
]


def _text(values: Floats | Array) -> str:
    return " ".join(map(str, np.ravel(values).tolist()))


def _frame(pose: Floats) -> str:
    return f'pos="{_text(pose[:3])}" quat="{pose[6]} {_text(pose[3:6])}"'


def _links(arm: Arm) -> list[tuple[str, str, str]]:
    """Return the attributes of each link's body, of its inertial and of its joint."""
    if arm.description is None:
        return [
            (
                f'pos="{position}" quat="{turn}"',
                f'mass="{mass}" pos="{centre}" fullinertia="{inertia}"',
                "",
            )
            for (position, turn), (mass, centre, inertia) in zip(_FRAMES, _INERTIAS, strict=True)
        ]
    links = []
    for link in arm.links:
        moments_kg_m2, axes = np.linalg.eigh(link.inertia_kg_m2)
        xyzw = Rotation.from_matrix(axes * np.linalg.det(axes)).as_quat()
        moments_kg_m2 = np.maximum(moments_kg_m2, _LEAST_INERTIA_KG_M2)
        # No body has a moment larger than the sum of its other two.
        moments_kg_m2[0] = max(moments_kg_m2[0], 1.001 * moments_kg_m2[2] - moments_kg_m2[1])
        inertial = (
            f'mass="{max(link.mass_kg, _LEAST_MASS_KG)}" {_frame((*link.centre_m, *xyzw))} '
            f'diaginertia="{_text(moments_kg_m2)}"'
        )
        links.append((_frame(link.origin), inertial, f'axis="{_text(link.axis)}"'))
    return links


def arm_xml(beam: Beam | None, mount: Floats, arm: Arm = PANDA) -> str:
    """Return MuJoCo's model of an arm that compensates its own weight, but not the rod's."""
    step_s = CONTROL_PERIOD_S / _SUBSTEPS
    links = ""
    motors = ""
    for joint, (frame, inertial, axis) in enumerate(_links(arm)):
        links += (
            f'<body {frame} gravcomp="1"><inertial {inertial}/><joint name="j{joint}" {axis} '
            f'armature="{_ARMATURE_KG_M2}" frictionloss="{_FRICTION_N_M}"/>'
        )
        motors += f'<general joint="j{joint}" biastype="affine"/>'
    clamp = poses.compose(arm.flange if arm.description else _FLANGE, mount)
    rod = ""
    if beam is not None:
        rod = beam.bodies(SEGMENTS, step_s, twists=True)
    return (
        f'<mujoco><compiler angle="radian"/><option timestep="{step_s}" density="{_AIR_KG_M3}" '
        f'integrator="implicitfast"><flag contact="disable"/></option><worldbody>{links}'
        f"<body {_frame(clamp)}>{rod}</body>"
        f"{'</body>' * arm.joint_count}</worldbody><actuator>{motors}</actuator></mujoco>"
    )


class Run(NamedTuple):
    """Every 4 ms: the joints, the torques that their sensors read, and the rod's points."""

    joints_rad: Array
    rates_rad_s: Array
    torques_n_m: Array
    shapes_m: Array

    @property
    def tips_m(self) -> Array:
        """The tip's positions, `[row, xyz]`."""
        return self.shapes_m[:, -1]

    def recording(self, mount: Floats, arm: Arm = PANDA) -> Recording:
        """Return the run as a dataset, for a clamp at `mount` in the flange."""
        time_s = np.arange(len(self.joints_rad)) * STEP_S
        base = Motion.through(time_s, arm.flange_poses(self.joints_rad)).attach(mount)
        velocity = CubicSpline(time_s, self.tips_m)(time_s, 1)
        return Recording("mujoco", time_s, base, np.hstack([self.tips_m, velocity]))


class DynamicArm:
    """An arm that starts at rest, commanded to `joints_rad`.

    If the rod `is_compensated`, the robot also carries a rigid load with the rod's mass, at the
    centre of mass that the rod has at the start. That is what entering it in Desk does.
    """

    def __init__(
        self,
        beam: Beam,
        mount: Floats,
        gains: Gains,
        joints_rad: Array,
        is_compensated: bool = False,
        arm: Arm = PANDA,
    ) -> None:
        import mujoco

        self._count = arm.joint_count
        # MuJoCo's bodies are the world, the links, the clamp and the rod's segments.
        self._clamp = self._count + 1
        self._segments = slice(self._clamp + 1, None)
        self._mujoco = mujoco
        self._model = mujoco.MjModel.from_xml_string(arm_xml(beam, mount, arm))
        self._data = mujoco.MjData(self._model)
        self._load_in_clamp_m: Array | None = None
        self.use_gains(gains)
        self._data.qpos[: self._count] = joints_rad
        self._settle(joints_rad)
        if is_compensated:
            rotation = self._data.xmat[self._clamp].reshape(3, 3)
            centre_m = self._data.subtree_com[self._clamp] - self._data.xpos[self._clamp]
            self._load_in_clamp_m = centre_m @ rotation
            self._settle(joints_rad)

    def _settle(self, joints_rad: Array) -> None:
        for _ in range(round(_SETTLING_S / CONTROL_PERIOD_S)):
            self._data.qvel[self._count :] *= _KEPT_SPEED
            self.step(joints_rad, np.zeros(self._count))

    def use_gains(self, gains: Gains) -> None:
        """Go over to other gains."""
        # The torque is MuJoCo's control plus a bias −p q − d q̇, which it integrates implicitly.
        self._model.actuator_biasprm[:, 1] = np.negative(gains.stiffness)
        self._model.actuator_biasprm[:, 2] = np.negative(gains.damping)
        self._by_angle = np.array(gains.stiffness)
        self._by_rate = np.add(gains.damping, gains.feedforward)

    def step(self, joints_rad: Array, rates_rad_s: Array) -> None:
        """Run one control cycle with this setpoint."""
        self._data.ctrl[:] = self._by_angle * joints_rad + self._by_rate * rates_rad_s
        if self._load_in_clamp_m is not None:
            self._carry_load(self._load_in_clamp_m)
        self._mujoco.mj_step(self._model, self._data, _SUBSTEPS)

    def _carry_load(self, centre_in_clamp_m: Array) -> None:
        data = self._data
        centre_m = data.xpos[self._clamp] + data.xmat[self._clamp].reshape(3, 3) @ centre_in_clamp_m
        force_n = np.array([0, 0, GRAVITY_M_S2 * self._model.body_subtreemass[self._clamp]])
        data.qfrc_applied[:] = 0
        self._mujoco.mj_applyFT(
            self._model, data, force_n, np.zeros(3), centre_m, self._clamp, data.qfrc_applied
        )

    def push_rod(self, acceleration_m_s2: Array) -> None:
        """Push each segment with its mass times this, growing from 0 at the clamp to the tip."""
        masses_kg = self._model.body_mass[self._segments]
        shares = np.linspace(0, 1, SEGMENTS) ** 2
        self._data.xfrc_applied[self._segments, :3] = np.outer(
            shares * masses_kg, acceleration_m_s2
        )

    @property
    def joints_rad(self) -> Array:
        """The joints' true angles."""
        return np.array(self._data.qpos[: self._count])

    @property
    def rates_rad_s(self) -> Array:
        """Their true rates."""
        return np.array(self._data.qvel[: self._count])

    def shape_m(self) -> Array:
        """Return the rod's points from the clamp to the tip, `[point, xyz]`."""
        self._mujoco.mj_kinematics(self._model, self._data)
        return np.vstack([self._data.xpos[self._segments], self._data.site_xpos])

    def link_origins_m(self) -> Array:
        """Return the origins of the robot's frame and of its links, `[link, xyz]`."""
        return np.array(self._data.xpos[: self._clamp])

    def sensed_torques_n_m(self) -> Array:
        """Return the torques on the links' side of the gears, beyond friction and motor inertia."""
        data = self._data
        motors = data.qfrc_actuator + data.qfrc_gravcomp + data.qfrc_applied + data.qfrc_constraint
        return np.asarray((motors - self._model.dof_armature * data.qacc)[: self._count])

    def follow(self, command_rad: Array) -> Run:
        """Run a command `[row, joint]` that has a row every 4 ms."""
        times_s = np.arange(len(command_rad)) * STEP_S
        spline = CubicSpline(times_s, command_rad)
        cycles = round(STEP_S / CONTROL_PERIOD_S)
        # Each command holds for a cycle, so it is taken from the middle of that.
        cycle_s = (np.arange(cycles * len(times_s)) + 0.25) * CONTROL_PERIOD_S
        rows = []
        for cycle, command in enumerate(zip(spline(cycle_s), spline(cycle_s, 1), strict=True)):
            if cycle % cycles == 0:
                torques_n_m = self.sensed_torques_n_m()
                rows.append((self.joints_rad, self.rates_rad_s, torques_n_m, self.shape_m()))
            self.step(*command)
        return Run(*map(np.array, zip(*rows, strict=True)))
