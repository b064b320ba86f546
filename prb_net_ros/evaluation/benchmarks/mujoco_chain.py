"""A rod as a MuJoCo chain: what a planner would otherwise roll out. Needs MuJoCo."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, unrotate
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.sim.beam import HEAVY_KG, Beam

# As a reference, the chain has more links and shorter steps than any result depends on. Extra
# damping brings it to rest over this long before the start.
_SEGMENTS = 10
_SUBSTEPS = 8
_SETTLING_S = 6.0
_AIR_KG_M3 = 1.2


# `config/rods/aluminium.yaml`, on whose simulation the shipped `aluminium_rod` was trained.
_TUBE_M2 = math.pi / 4 * (0.006**2 - 0.004**2)
_TUBE_M4 = math.pi / 64 * (0.006**4 - 0.004**4)
ALUMINIUM = Beam(1.92, 2710 * _TUBE_M2, 5.15e10 * _TUBE_M4, 1.2e8 / 5.15e10, 0.006)


def base_forces(base: Motion) -> Array:
    """Return the free joint's force in the world, then its torque in the base's frame."""
    lifted = base.acceleration + np.array([0, 0, GRAVITY_M_S2])
    return HEAVY_KG * np.concatenate(
        [lifted, unrotate(base.rotation, base.angular_acceleration)], -1
    )


class ReferenceChain:
    """An accurate chain, at rest on a base at `pose`. `move` takes a row every `step_s`."""

    step_s = STEP_S / _SUBSTEPS

    def __init__(self, beam: Beam, pose: Array) -> None:
        import mujoco

        self._step = mujoco.mj_step
        self._model = mujoco.MjModel.from_xml_string(
            beam.xml(_SEGMENTS, self.step_s, True, _AIR_KG_M3)
        )
        self._data = mujoco.MjData(self._model)
        # Let the rod settle on a standing base, with extra damping.
        still = np.zeros((3, round(_SETTLING_S / self.step_s), 7))
        still[0] = pose
        self.move(Motion.from_curve(still), 0.997)

    def move(self, base: Motion, kept_speed: float = 1.0) -> Array:
        """Return each link's centre and then the tip, as `[row, point, xyz]`."""
        data = self._data
        points_m = np.empty((len(base), _SEGMENTS + 1, 3))
        # MuJoCo's quaternions are w, x, y, z.
        poses = base.poses()[:, [0, 1, 2, 6, 3, 4, 5]]
        forces = base_forces(base)
        twists = np.hstack([base.velocity, unrotate(base.rotation, base.angular_velocity)])
        qpos = data.qpos
        qvel = data.qvel
        applied = data.qfrc_applied
        links_m = data.xipos[2:]
        tip_m = data.site_xpos[0]
        for k in range(len(base)):
            qpos[:7] = poses[k]
            qvel[:6] = twists[k]
            applied[:6] = forces[k]
            qvel[6:] *= kept_speed
            self._step(self._model, data)
            points_m[k, :-1] = links_m
            points_m[k, -1] = tip_m
        return points_m

    def wrench(self, base_m: Array, points_m: Array, accelerations: Array) -> Array:
        """Return the force and moment `[row, 6]` on the base, from Newton's law for the links."""
        loads = self._model.body_mass[2:, None] * ([0, 0, -GRAVITY_M_S2] - accelerations[:, :-1])
        levers_m = points_m[:, :-1] - base_m[:, None]
        moments = np.cross(levers_m, loads)
        return np.hstack([loads.sum(1), moments.sum(1)])


def simulate(beam: Beam, base: Motion) -> tuple[Recording, Array]:
    """Simulate a rod from rest under a base motion that is given every 4 ms.

    Also returns the force and moment `[row, 6]` that the rod exerts on its base, in the world.
    """
    time_s = np.arange(len(base)) * STEP_S
    poses = base.poses()
    chain = ReferenceChain(beam, poses[0])
    fine_s = np.arange(0, time_s[-1] + 1e-4, chain.step_s)
    fine_poses = CubicSpline(time_s, poses)(fine_s)
    fine_points_m = chain.move(Motion.through(fine_s, fine_poses))
    points_m = fine_points_m[::_SUBSTEPS]
    path = CubicSpline(time_s, points_m)
    tip = np.hstack([points_m[:, -1], path(time_s, 1)[:, -1]])
    wrench = chain.wrench(base.position, points_m, path(time_s, 2))
    return Recording("mujoco", time_s, base, tip), wrench


class MujocoChain:
    """A chain of segments that starts at rest, on a level base at the origin."""

    def __init__(self, beam: Beam, segments: int, step_s: float) -> None:
        import mujoco

        self._model = mujoco.MjModel.from_xml_string(beam.xml(segments, step_s, twists=False))
        data = mujoco.MjData(self._model)
        self._data = data
        # Let the rod settle for 4 s on a standing base, with extra damping.
        for _ in range(round(4 / step_s)):
            data.qpos[:7] = (0, 0, 0, 1, 0, 0, 0)
            data.qvel[:6] = 0
            data.qvel[6:] *= 1 - 8 * step_s
            data.qfrc_applied[2] = HEAVY_KG * GRAVITY_M_S2
            mujoco.mj_step(self._model, data)
        self._rest = np.concatenate([[0.0], data.qpos, 0 * data.qvel])
        self._applied = int(mujoco.mjtState.mjSTATE_QFRC_APPLIED)

    def tips(self, forces: Array) -> Array:
        """Return the tip in the base's frame before each of `forces[candidate, step]`."""
        from mujoco import rollout

        control = np.pad(forces, ((0, 0), (0, 0), (0, self._model.nv - 6)))
        _, sensors = rollout.rollout(
            self._model, self._data, self._rest, control, control_spec=self._applied
        )
        return sensors
