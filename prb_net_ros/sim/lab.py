"""The arm, its controller and the sensors together, stepped one control cycle at a time."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.compliance.gains import STIFF, Gains
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.sim.beam import Beam
from prb_net_ros.sim.controller import Ending, Limits, TrajectoryController, Waypoint
from prb_net_ros.sim.described_lab import level_mount, position_gains
from prb_net_ros.sim.dynamic_arm import CONTROL_PERIOD_S, DynamicArm

# What `fit` has to find. The clamp holds the rod level and along x in the ready pose.
MOUNT: Floats = (0.02, -0.01, 0.1, 0.9238795, -0.3826834, 0.0, 0.0)
MOCAP_IN_ROBOT: Floats = (1.2, -0.9, -0.7, *Rotation.from_euler("z", 2.0).as_quat().tolist())
TIP_DELAY_S = 0.012
# Standard deviations.
_MARKER_NOISE_M = 2e-4
_ANGLE_NOISE_RAD = 1e-5
_RATE_NOISE_RAD_S = 1e-3
_TORQUE_NOISE_N_M = 0.03
# A knock lasts this long, and would give a free tip this speed.
_KNOCK_S = 0.05
_KNOCK_M_S = 1.0
_MAX_BRAKING_RAD_S2 = 20.0
# The entries of a rod file that MuJoCo's rod has.
_SIMULATED_FIELDS = (
    "length_m",
    "outer_diameter_m",
    "inner_diameter_m",
    "density_kg_m3",
    "youngs_modulus_pa",
    "viscosity_pa_s",
    "z_bending_ratio",
    "tip_mass_kg",
)


def beam_of(rod: Rod) -> Beam:
    """Return MuJoCo's rod for a rod file."""
    return Beam(
        length_m=rod.length_m,
        mass_kg_m=rod.mass_kg_m,
        ei_n_m2=rod.youngs_modulus_pa * rod.second_moment_m4,
        lag_s=rod.viscosity_pa_s / rod.youngs_modulus_pa,
        diameter_m=rod.outer_diameter_m,
        tip_kg=rod.tip_mass_kg,
        sideways=rod.z_bending_ratio,
    )


def fields_left_out(rod: Rod) -> list[str]:
    """Return the entries that a rod file sets, and that `beam_of` does not use."""
    return [
        name
        for name, default in Rod._field_defaults.items()
        if name not in _SIMULATED_FIELDS and getattr(rod, name) != default
    ]


def own_gains(arm: Arm, joints_rad: Array) -> Gains:
    """Return the gains that stand for a robot's own position control."""
    return position_gains(arm, joints_rad) if arm.description else STIFF


class JointReading(NamedTuple):
    """What the joints' sensors read."""

    angles_rad: Array
    rates_rad_s: Array
    torques_n_m: Array


class _Braking:
    """The robot's own setpoint in a reflex: all joints slow down together, as hard as they may."""

    def __init__(self, joints_rad: Array, rates_rad_s: Array, arm: Arm = PANDA) -> None:
        hardest_rad_s2 = np.minimum(arm.acceleration_rad_s2, _MAX_BRAKING_RAD_S2)
        self._joints_rad = joints_rad
        self._rates_rad_s = rates_rad_s
        self._duration_s = max((abs(rates_rad_s) / hardest_rad_s2).max(), 1e-9)
        self._elapsed_s = 0.0

    def next_setpoint(self) -> tuple[Array, Array]:
        self._elapsed_s = min(self._elapsed_s + CONTROL_PERIOD_S, self._duration_s)
        rates_rad_s = self._rates_rad_s * (1 - self._elapsed_s / self._duration_s)
        travel_rad = (self._rates_rad_s + rates_rad_s) / 2 * self._elapsed_s
        return self._joints_rad + travel_rad, rates_rad_s


class SimulatedLab:
    """A lab whose controller has held `start_rad` for long enough that all is at rest.

    Attributes:
        arm: The true arm and rod.
        kind: Which arm that is.
        mount: The true clamp, in the flange.
        controller: It knows nothing of a reflex, as the Panda drivers' does not.
        cycles: How many control cycles have been run.
    """

    def __init__(
        self,
        beam: Beam,
        gains: Gains,
        start_rad: Array,
        is_compensated: bool = False,
        kind: Arm = PANDA,
    ) -> None:
        self.kind = kind
        self.mount = level_mount(kind, start_rad) if kind.description else MOUNT
        self.arm = DynamicArm(beam, self.mount, gains, start_rad, is_compensated, kind)
        self.controller = TrajectoryController(start_rad)
        self.cycles = 0
        self._gains = gains
        self._rng = np.random.default_rng(0)
        self._braking: _Braking | None = None
        self._knock_ends_s = math.inf
        self._robot_in_mocap = poses.inverse(MOCAP_IN_ROBOT)
        self._sightings: deque[tuple[float, Floats]] = deque()

    @property
    def time_s(self) -> float:
        """The simulated time since the start."""
        return self.cycles * CONTROL_PERIOD_S

    def run(self, waypoints: list[Waypoint], start_s: float | None, limits: Limits) -> None:
        """Give the controller a trajectory that starts at this `time_s`, or else now."""
        measured = np.array([self.arm.joints_rad, self.arm.rates_rad_s])
        if start_s is None:
            start_s = self.time_s
        self.controller.run(waypoints, start_s, self.time_s, measured, limits)

    def cancel(self) -> None:
        """Make the controller hold the measured pose."""
        self.controller.hold(self.arm.joints_rad)

    def step(self) -> Ending | None:
        """Run one control cycle. Returns how the controller's trajectory ended, if it just has."""
        arm = self.arm
        controller = self.controller
        ending = controller.update(self.time_s, arm.joints_rad, arm.rates_rad_s)
        if self._braking is None:
            arm.step(controller.reference_rad, controller.reference_rad_s)
        else:
            arm.step(*self._braking.next_setpoint())
        self.cycles += 1
        if self.time_s >= self._knock_ends_s:
            arm.push_rod(np.zeros(3))
            self._knock_ends_s = math.inf
        return ending

    def knock(self) -> None:
        """Strike the rod from the side, in a random direction."""
        shape_m = self.arm.shape_m()
        across = np.cross(shape_m[-1] - shape_m[0], self._rng.normal(size=3))
        self.arm.push_rod(across / np.linalg.norm(across) * _KNOCK_M_S / _KNOCK_S)
        self._knock_ends_s = self.time_s + _KNOCK_S

    @property
    def is_in_reflex(self) -> bool:
        """Whether the robot ignores the controller."""
        return self._braking is not None

    def trigger_reflex(self) -> None:
        """Let the robot's own control stop the arm, and hold it."""
        if not self.is_in_reflex:
            self._braking = _Braking(self.arm.joints_rad, self.arm.rates_rad_s, self.kind)
            self.arm.use_gains(own_gains(self.kind, self.arm.joints_rad))

    def recover(self) -> None:
        """Hand the arm back to the controller, wherever its setpoint is by now."""
        self._braking = None
        self.arm.use_gains(self._gains)

    def read_joints(self) -> JointReading:
        """Return the joints with their sensors' noise."""
        noise = self._rng.normal(size=(3, self.kind.joint_count))
        return JointReading(
            angles_rad=self.arm.joints_rad + _ANGLE_NOISE_RAD * noise[0],
            rates_rad_s=self.arm.rates_rad_s + _RATE_NOISE_RAD_S * noise[1],
            torques_n_m=self.arm.sensed_torques_n_m() + _TORQUE_NOISE_N_M * noise[2],
        )

    def expose_marker(self) -> None:
        """Let the cameras see the tip now. `take_marker` delivers that after their delay."""
        seen_m = self._rng.normal(self.arm.shape_m()[-1], _MARKER_NOISE_M)
        in_mocap_m = poses.apply(self._robot_in_mocap, seen_m.tolist())
        self._sightings.append((self.time_s + TIP_DELAY_S, in_mocap_m))

    def take_marker(self) -> Floats | None:
        """Return the marker in the mocap's frame, if one is due."""
        if self._sightings and self._sightings[0][0] < self.time_s + CONTROL_PERIOD_S / 2:
            return self._sightings.popleft()[1]
        return None
