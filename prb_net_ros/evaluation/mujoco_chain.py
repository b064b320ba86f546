"""A rod as a MuJoCo chain: what a planner would otherwise roll out. Needs MuJoCo."""

import math
from dataclasses import dataclass

import numpy as np

from prb_net_ros.geometry.motion import GRAVITY_M_S2, Motion
from prb_net_ros.geometry.rotations import Array, unrotate

# The base is a free body so heavy that forces alone prescribe its motion.
HEAVY_KG = 1e5


@dataclass(frozen=True)
class Beam:
    """`lag_s` is viscosity over modulus, and `sideways` the stiffness about z over that about y."""

    length_m: float
    mass_kg_m: float
    ei_n_m2: float
    lag_s: float
    diameter_m: float = 0.012
    tip_kg: float = 0.0
    sideways: float = 1.0
    clamp_n_m_rad: float = math.inf
    bend_rad: float = 0.0

    def xml(self, segments: int, step_s: float, twists: bool, air_kg_m3: float = 0.0) -> str:
        """Equal capsules on hinges; a sensor gives the tip in the base's frame."""
        link_m, bodies = self.length_m / segments, ""
        axes = (("0 0 1", self.sideways), ("0 1 0", 1.0), ("1 0 0", 0.8))[: 2 + twists]
        for k in range(segments):
            bodies += f'<body pos="{link_m * bool(k)} 0 0">'
            for axis, ratio in axes:
                # The first joint stands for half a link, and for the clamp.
                give = link_m / (self.ei_n_m2 * ratio)
                give = give if k else give / 2 + 1 / self.clamp_n_m_rad
                rest_rad = self.bend_rad / segments * (axis == "0 0 1")
                # Springs are explicit, so the quickest modes need inertia to stay stable.
                bodies += (
                    f'<joint axis="{axis}" stiffness="{1 / give}" damping="{self.lag_s / give}" '
                    f'springref="{rest_rad}" armature="{0.4 * step_s**2 / give}"/>'
                )
            bodies += (
                f'<geom type="capsule" size="{self.diameter_m / 2}" fromto="0 0 0 {link_m} 0 0"'
            )
            bodies += f' mass="{self.mass_kg_m * link_m}"/>'
        return (
            f'<mujoco><compiler angle="radian"/><option timestep="{step_s}" density="{air_kg_m3}" '
            'integrator="implicitfast"><flag contact="disable"/></option><worldbody>'
            f'<body name="base"><freejoint/><inertial pos="0 0 0" mass="{HEAVY_KG}" '
            f'diaginertia="{HEAVY_KG} {HEAVY_KG} {HEAVY_KG}"/>{bodies}'
            f'<geom size="0.005" pos="{link_m} 0 0" mass="{self.tip_kg + 1e-6}"/>'
            f'<site name="tip" pos="{link_m} 0 0"/>{"</body>" * (segments + 1)}</worldbody><sensor>'
            '<framepos objtype="site" objname="tip" reftype="xbody" refname="base"/>'
            "</sensor></mujoco>"
        )


def base_forces(base: Motion) -> Array:
    """On the free joint: the force in the world, then the torque in the base's frame."""
    lifted = base.acceleration + np.array([0, 0, GRAVITY_M_S2])
    return HEAVY_KG * np.concatenate(
        [lifted, unrotate(base.rotation, base.angular_acceleration)], -1
    )


class MujocoChain:
    """At rest on a level base at the origin."""

    def __init__(self, beam: Beam, segments: int, step_s: float) -> None:
        import mujoco

        self._model = mujoco.MjModel.from_xml_string(beam.xml(segments, step_s, twists=False))
        self._data = data = mujoco.MjData(self._model)
        for _ in range(round(4 / step_s)):
            data.qpos[:7], data.qvel[:6] = np.eye(7)[3], 0
            data.qfrc_applied[2], data.qvel[6:] = (
                HEAVY_KG * GRAVITY_M_S2,
                data.qvel[6:] * (1 - 8 * step_s),
            )
            mujoco.mj_step(self._model, data)
        self._rest = np.concatenate([[0.0], data.qpos, 0 * data.qvel])
        self._applied = int(mujoco.mjtState.mjSTATE_QFRC_APPLIED)

    def tips(self, forces: Array) -> Array:
        """In the base's frame, before each of `forces[candidate, step]`. On one thread."""
        from mujoco import rollout

        control = np.pad(forces, ((0, 0), (0, 0), (0, self._model.nv - 6)))
        return rollout.rollout(
            self._model, self._data, self._rest, control, control_spec=self._applied
        )[1]
