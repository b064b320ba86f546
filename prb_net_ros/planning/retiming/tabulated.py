"""The clamp's motion under any timing of one path, from tables along the nominal timing.

Every timing passes through the same poses, so the kinematics and dynamics are computed only once.
A timing is given by the nominal time τ and its derivatives, as `[true time, candidate]`.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from prb_net_ros.compliance.loaded_arm import LoadedArm, joint_errors
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array, skew
from prb_net_ros.planning.retiming.nominal import NominalTiming
from prb_net_ros.planning.swing import RodOnArm

# The arm's forces and its matrices are tabulated this far apart in nominal time.
_FORCE_STEP_S = 0.025
_MATRIX_STEP_S = 0.1


def _joints(nominal: NominalTiming) -> Array:
    motion = nominal.motion
    return np.array([motion.position_rad, motion.velocity_rad_s, motion.acceleration_rad_s2])


class TabulatedBase:
    """For an arm that follows its command exactly."""

    def __init__(self, rod: RodOnArm, nominal: NominalTiming) -> None:
        fields = vars(rod.base(_joints(nominal))).values()
        table = np.hstack([values.reshape(len(values), -1) for values in fields])
        self._lines = make_interp_spline(nominal.times_s, table, k=1)

    def at(self, nominal_s: Array, rate: Array, rate_change_1_s: Array) -> Motion:
        """Return the motion at the times τ, given the first two derivatives of τ."""
        position, rotation, twist, change = np.split(self._lines(nominal_s), [3, 12, 18], axis=-1)
        change = change * rate[..., None] ** 2 + twist * rate_change_1_s[..., None]
        twist = twist * rate[..., None]
        return Motion(
            position=position,
            rotation=rotation.reshape(*nominal_s.shape, 3, 3),
            velocity=twist[..., :3],
            angular_velocity=twist[..., 3:],
            acceleration=change[..., :3],
            angular_acceleration=change[..., 3:],
        )


class _YieldingBase(TabulatedBase):
    """For an arm that gives way. The true times must be the network's steps.

    Along a path, the force on the arm's model is f = g(τ) + d(a(τ) τ̇)/dt + c(τ) τ̇², plus the
    controller's feedforward. Its mean over a step then needs no acceleration, which may jump.
    """

    def __init__(self, rod: RodOnArm, loaded: LoadedArm, nominal: NominalTiming) -> None:
        super().__init__(rod, nominal)
        assert rod.arm_state is not None
        self._start = rod.arm_state
        self._loaded = loaded
        self._step_s = rod.model.card.step_s
        joints_at = make_interp_spline(nominal.times_s, _joints(nominal), k=1, axis=1)

        times_s = np.linspace(0, nominal.duration_s, int(nominal.duration_s / _FORCE_STEP_S) + 3)
        angles_rad, rates_rad_s, _ = joints_at(times_s)
        accelerations_rad_s2 = np.gradient(rates_rad_s, times_s, axis=0)
        still = np.zeros_like(angles_rad)
        commands = [
            (angles_rad, still, still),
            (angles_rad, still, rates_rad_s),
            (angles_rad, rates_rad_s, accelerations_rad_s2),
        ]
        gravity, pushed, moving = loaded.forces(np.array(commands).swapaxes(0, 1))
        moving -= loaded.feedforward(rates_rad_s)
        momentum = pushed - gravity
        coriolis = moving - gravity - np.gradient(momentum, times_s, axis=0)
        table = np.hstack([gravity, momentum, coriolis, angles_rad])
        self._forces = make_interp_spline(times_s, table, k=1)

        matrix_times_s = np.arange(0, nominal.duration_s + _MATRIX_STEP_S, _MATRIX_STEP_S)
        matrix_rad = joints_at(np.minimum(matrix_times_s, nominal.duration_s))[0]
        self._steps = loaded.steps(matrix_rad, self._step_s)
        self._jacobians = loaded.clamp_jacobians(matrix_rad)

    def at(self, nominal_s: Array, rate: Array, rate_change_1_s: Array) -> Motion:
        """See `TabulatedBase`."""
        coordinates = len(self._start) // 2
        columns = coordinates * np.arange(1, 4)
        gravity, momentum, coriolis, angles_rad = np.split(self._forces(nominal_s), columns, -1)
        steady = gravity + coriolis * rate[..., None] ** 2
        forces = (steady[:-1] + steady[1:]) / 2
        forces += np.diff(momentum * rate[..., None], axis=0) / self._step_s
        commanded_rad = np.diff(angles_rad, axis=0)
        forces += self._loaded.feedforward(commanded_rad / self._step_s)
        # The candidates are close together, and share the first one's matrices.
        rows = np.rint(nominal_s[:, 0] / _MATRIX_STEP_S).astype(int)
        friction_n_m = self._loaded.arm.friction_n_m
        states = self._steps[rows[:-1]].run(forces, commanded_rad, self._start, friction_n_m)
        shifts, twists = joint_errors(states) @ self._jacobians[rows]

        base = super().at(nominal_s, rate, rate_change_1_s)
        base.position = base.position + shifts[..., :3]
        base.rotation = base.rotation + skew(shifts[..., 3:]) @ base.rotation
        base.velocity += twists[..., :3]
        base.angular_velocity += twists[..., 3:]
        return base


def tabulate(rod: RodOnArm, nominal: NominalTiming) -> TabulatedBase:
    """Return the tables for this rod and its arm."""
    if rod.loaded is None:
        return TabulatedBase(rod, nominal)
    return _YieldingBase(rod, rod.loaded, nominal)
