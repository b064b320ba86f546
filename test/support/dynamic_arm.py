"""A Panda with mass in MuJoCo, under PD control of torque, with a flexible rod on its flange.

The arm compensates its own weight but not the rod's. Nothing here uses the package's arm model.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from prb_net_ros.geometry.arm import PANDA
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.recordings.dataset import Recording


class Gains(NamedTuple):
    stiffness: tuple
    damping: tuple

    def scaled(self, factor):
        return Gains(*(tuple(factor * np.array(gains)) for gains in self))


# The gains of the Franka drivers' MoveIt set-ups, and a stand-in for the robot's own controller.
SOFT = Gains((600, 600, 600, 600, 250, 150, 50), (30, 30, 30, 30, 10, 10, 5))
STIFF = Gains((3000, 3000, 3000, 2500, 2500, 2000, 2000), (110, 110, 100, 80, 30, 25, 20))
CONTROL_PERIOD_S = 0.001
SUBSTEPS = 2
SEGMENTS = 10
# Each link's position and quaternion wxyz in its parent.
FRAMES = [
    ("0 0 0.333", "1 0 0 0"),
    ("0 0 0", "1 -1 0 0"),
    ("0 -0.316 0", "1 1 0 0"),
    ("0.0825 0 0", "1 1 0 0"),
    ("-0.0825 0.384 0", "1 -1 0 0"),
    ("0 0 0", "1 1 0 0"),
    ("0.088 0 0", "1 1 0 0"),
]
# Each link's mass, centre of mass and inertia, as identified by Gaz et al. (2019).
INERTIAS = [
    (4.9707, "0.0039 0.0021 -0.0476", "0.7034 0.7066 0.0091 -0.0001 0.0068 0.0192"),
    (0.6469, "-0.0031 -0.0287 0.0035", "0.00796 0.02811 0.026 -0.00392 0.01025 0.0007"),
    (3.2286, "0.0275 0.0393 -0.0665", "0.03724 0.03616 0.01083 -0.00476 -0.0114 -0.0128"),
    (3.5879, "-0.0532 0.1044 0.0275", "0.02585 0.01955 0.02832 0.0078 -0.00133 0.00864"),
    (1.2259, "-0.012 0.0411 -0.0384", "0.03555 0.02947 0.00863 -0.00212 -0.00404 0.00023"),
    (1.6666, "0.0601 -0.0141 -0.0105", "0.00196 0.00435 0.00543 0.00011 -0.00116 0.00034"),
    (0.7355, "0.0105 -0.0043 0.0616", "0.01252 0.01003 0.00482 -0.00043 -0.0012 -0.00074"),
]


def arm_xml(beam, mount, gains, friction_n_m=0.2):
    step_s = CONTROL_PERIOD_S / SUBSTEPS
    links = ""
    motors = ""
    for joint, ((position, turn), (mass, centre, inertia)) in enumerate(
        zip(FRAMES, INERTIAS, strict=True)
    ):
        links += (
            f'<body pos="{position}" quat="{turn}" gravcomp="1">'
            f'<inertial mass="{mass}" pos="{centre}" fullinertia="{inertia}"/>'
            f'<joint name="j{joint}" armature="0.1" frictionloss="{friction_n_m}"/>'
        )
        # The torque is the control plus this bias, which MuJoCo integrates implicitly.
        bias = f"0 {-gains.stiffness[joint]} {-gains.damping[joint]}"
        motors += f'<general joint="j{joint}" biastype="affine" biasprm="{bias}"/>'
    x, y, z, qx, qy, qz, qw = mount
    rod = ""
    if beam is not None:
        rod = beam.bodies(SEGMENTS, step_s, twists=True)
    return (
        f'<mujoco><compiler angle="radian"/><option timestep="{step_s}" density="1.2" '
        f'integrator="implicitfast"><flag contact="disable"/></option><worldbody>{links}'
        f'<body pos="{x} {y} {z + 0.107}" quat="{qw} {qx} {qy} {qz}">{rod}</body>'
        f"{'</body>' * 7}</worldbody><actuator>{motors}</actuator></mujoco>"
    )


class Run(NamedTuple):
    """Every 4 ms: the joints, the torques that their sensors read, and the rod's points."""

    joints_rad: np.ndarray
    rates_rad_s: np.ndarray
    torques_n_m: np.ndarray
    shapes_m: np.ndarray

    @property
    def tips_m(self):
        return self.shapes_m[:, -1]

    def recording(self, mount):
        time_s = np.arange(len(self.joints_rad)) * STEP_S
        base = Motion.through(time_s, PANDA.flange_poses(self.joints_rad)).attach(mount)
        velocity = CubicSpline(time_s, self.tips_m)(time_s, 1)
        return Recording("mujoco", time_s, base, np.hstack([self.tips_m, velocity]))


class DynamicArm:
    """It starts at rest, commanded to `joints_rad`."""

    def __init__(self, beam, mount, gains, joints_rad):
        self.mujoco = pytest.importorskip("mujoco", reason="needs MuJoCo")
        self.gains = Gains(*map(np.array, gains))
        self.model = self.mujoco.MjModel.from_xml_string(arm_xml(beam, mount, gains))
        self.data = self.mujoco.MjData(self.model)
        self.data.qpos[:7] = joints_rad
        for _ in range(round(4 / CONTROL_PERIOD_S)):
            self.data.qvel[7:] *= 0.994
            self.step(joints_rad, np.zeros(7))

    def step(self, joints_rad, rates_rad_s):
        self.data.ctrl[:] = self.gains.stiffness * joints_rad + self.gains.damping * rates_rad_s
        self.mujoco.mj_step(self.model, self.data, SUBSTEPS)

    def shape_m(self):
        self.mujoco.mj_kinematics(self.model, self.data)
        return np.vstack([self.data.xpos[-SEGMENTS:], self.data.site_xpos])

    def sensed_torques_n_m(self):
        """The sensors are on the links' side of the gears, beyond their friction and inertia."""
        data = self.data
        motors = data.qfrc_actuator + data.qfrc_gravcomp + data.qfrc_constraint
        return (motors - self.model.dof_armature * data.qacc)[:7]

    def follow(self, command_rad):
        """Run a command that is given every 4 ms."""
        times_s = np.arange(len(command_rad)) * STEP_S
        spline = CubicSpline(times_s, command_rad)
        cycles = round(STEP_S / CONTROL_PERIOD_S)
        # Each command holds for a cycle, so it is taken from the middle of that.
        cycle_s = (np.arange(cycles * len(times_s)) + 0.25) * CONTROL_PERIOD_S
        rows = []
        for cycle, command in enumerate(zip(spline(cycle_s), spline(cycle_s, 1), strict=True)):
            if cycle % cycles == 0:
                joints = self.data.qpos[:7].copy(), self.data.qvel[:7].copy()
                rows.append((*joints, self.sensed_torques_n_m(), self.shape_m()))
            self.step(*command)
        return Run(*map(np.array, zip(*rows, strict=True)))


def simulate(beam, mount, gains, command_rad):
    return DynamicArm(beam, mount, gains, command_rad[0]).follow(command_rad)
