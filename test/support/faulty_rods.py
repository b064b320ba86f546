"""Seeded takes of rods that MuJoCo simulates, healthy or with one fault that begins in mid-take."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import mujoco
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM, base_forces
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, unrotate
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.sim.beam import Beam

FAULTS = ("delay", "shift", "turn", "slip", "contact", "rod")
TRIAL_S = 14.0
ONSET_S = 4.0
# A fault takes this long to reach its full size.
RISE_S = 0.5
SEGMENTS = 10
SUBSTEPS = 4
SETTLING_STEPS = 4000
AIR_KG_M3 = 1.2
UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Rod:
    """A beam, the largest swing of the joints that shake it, and how far it points down."""

    beam: Beam
    amplitude_rad: float
    pitch_rad: float = 0.0

    def motion(self, seconds: float, seed: int) -> Motion:
        """Return the clamp's motion: tones in all joints, on top of a slow sweep."""
        ready = Rotation.from_matrix(excite(4, 0.1, 0.1).flange().rotation[0])
        clamp_in_flange = ready.inv() * Rotation.from_euler("Y", self.pitch_rad)
        joints = excite(seconds, self.amplitude_rad, STEP_S, seed, sweep_rad=0.2)
        return joints.flange().attach((0.0, 0.0, 0.1, *clamp_in_flange.as_quat().tolist()))


# The diagnosis was developed on these.
TUNING_RODS = {
    "aluminium_rod": Rod(ALUMINIUM, 0.08),
    "steel_with_weight": Rod(Beam(1.0, 0.1, 2.5, 0.001, tip_kg=0.05), 0.15),
    "soft_foam": Rod(Beam(1.5, 0.15, 0.9, 0.06, 0.06, clamp_n_m_rad=3), 0.25),
}
SCORED_RODS = {
    "bent_plastic": Rod(Beam(1.4, 0.12, 1.6, 0.008, bend_rad=0.2), 0.15, -0.5),
    "long_pole": Rod(Beam(2.4, 0.15, 12.0, 0.004), 0.12, 0.3),
    "rubber_tube": Rod(Beam(0.8, 0.2, 0.35, 0.02), 0.2, 0.6),
}


class Surface(NamedTuple):
    """A plane that only the tip touches, in the world. `normal` points to the free side."""

    point_m: Array
    normal: Array
    friction: float


def _mujoco_model(beam: Beam, surface: Surface | None) -> mujoco.MjModel:
    xml = beam.xml(SEGMENTS, STEP_S / SUBSTEPS, False, AIR_KG_M3)
    if surface is None:
        return mujoco.MjModel.from_xml_string(xml)
    point = " ".join(map(str, surface.point_m))
    normal = " ".join(map(str, surface.normal))
    plane = f'<geom name="surface" type="plane" size="9 9 1" pos="{point}" zaxis="{normal}"/>'
    pair = f'<pair geom1="surface" geom2="tip" friction="{surface.friction} {surface.friction}"/>'
    no_other_contacts = '<default><geom contype="0" conaffinity="0"/></default>'
    xml = xml.replace('contact="disable"', 'contact="enable"')
    xml = xml.replace('<geom size="0.005"', '<geom name="tip" size="0.005"')
    xml = xml.replace("<worldbody>", f"{no_other_contacts}<worldbody>{plane}")
    xml = xml.replace("</worldbody>", f"</worldbody><contact>{pair}</contact>")
    return mujoco.MjModel.from_xml_string(xml)


def simulate(beam: Beam, clamp: Motion, surface: Surface | None = None) -> Recording:
    """Return the take of a rod that starts at rest, for a clamp's motion given every 4 ms."""
    model = _mujoco_model(beam, surface)
    data = mujoco.MjData(model)
    time_s = np.arange(len(clamp)) * STEP_S
    fine_s = np.arange(SUBSTEPS * (len(clamp) - 1) + 1) * STEP_S / SUBSTEPS
    fine = Motion.through(fine_s, CubicSpline(time_s, clamp.poses())(fine_s))
    poses_wxyz = fine.poses()[:, [0, 1, 2, 6, 3, 4, 5]]
    twists = np.hstack([fine.velocity, unrotate(fine.rotation, fine.angular_velocity)])
    forces = base_forces(fine)
    tip_m = np.empty((len(fine), 3))
    for step in range(-SETTLING_STEPS, len(fine)):
        row = max(step, 0)
        data.qpos[:7] = poses_wxyz[row]
        data.qvel[:6] = twists[row]
        data.qfrc_applied[:6] = forces[row]
        if step < 0:
            data.qvel[6:] *= 0.994
        mujoco.mj_step(model, data)
        tip_m[row] = data.site_xpos[0]
    path = CubicSpline(time_s, tip_m[::SUBSTEPS])
    return Recording("mujoco", time_s, clamp, np.hstack([path(time_s), path(time_s, 1)]))


def _any_direction(rng: np.random.Generator) -> Array:
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def _surface(healthy: Recording, rng: np.random.Generator) -> Surface:
    """Return a table, or a wall beside the rod, 3 to 10 cm past the tip's mean position."""
    normal = UP
    if rng.random() < 0.3:
        heading_rad = rng.choice([-1, 1]) * math.pi / 2 + rng.uniform(-0.3, 0.3)
        normal = np.array([math.cos(heading_rad), math.sin(heading_rad), 0.0])
    point_m = healthy.tip[:, :3].mean(0) + rng.uniform(0.03, 0.1) * normal
    return Surface(point_m, normal, rng.uniform(0.1, 0.6))


def _other_beam(beam: Beam, rng: np.random.Generator) -> Beam:
    """Return the beam with a weight on its tip, or one that is stiffer or softer."""
    if rng.random() < 0.5:
        mass_kg = beam.length_m * beam.mass_kg_m + 4 * beam.tip_kg
        return replace(beam, tip_kg=beam.tip_kg + rng.uniform(0.08, 0.2) * mass_kg)
    factor = rng.uniform(1.3, 1.7) ** rng.choice([-1, 1])
    return replace(beam, ei_n_m2=factor * beam.ei_n_m2)


def _faulty_tip_m(fault: str, beam: Beam, healthy: Recording, rng: np.random.Generator) -> Array:
    tip_m = healthy.tip[:, :3]
    if fault == "delay":
        measured_s = np.maximum(healthy.time_s - rng.uniform(0.04, 0.15), 0)
        return CubicSpline(healthy.time_s, tip_m)(measured_s)
    if fault == "shift":
        return tip_m + rng.uniform(0.03, 0.1) * _any_direction(rng)
    if fault == "turn":
        # About the robot's origin, and about an axis that does not pass near the tip.
        axis = np.cross(tip_m.mean(0), _any_direction(rng))
        angle_rad = math.radians(rng.uniform(1.5, 4.0))
        return Rotation.from_rotvec(angle_rad * axis / np.linalg.norm(axis)).apply(tip_m)
    if fault == "contact":
        return simulate(beam, healthy.base, _surface(healthy, rng)).tip[:, :3]
    if fault == "slip":
        slip_m = rng.choice([-1, 1]) * rng.uniform(0.03, 0.08)
        return simulate(replace(beam, length_m=beam.length_m + slip_m), healthy.base).tip[:, :3]
    return simulate(_other_beam(beam, rng), healthy.base).tip[:, :3]


def trials(rod: Rod, seed: int) -> dict[str, Recording]:
    """Return one take for each of `FAULTS`, whose tip goes over from healthy to faulty."""
    rng = np.random.default_rng([seed, round(1000 * rod.beam.length_m)])
    # The motion fades out at its end, which the trial leaves out.
    clamp = rod.motion(TRIAL_S + 4, int(rng.integers(1 << 30)))[: round(TRIAL_S / STEP_S)]
    healthy = simulate(rod.beam, clamp)
    fraction = np.clip((healthy.time_s - ONSET_S) / RISE_S, 0, 1)[:, None]
    takes = {}
    for fault in FAULTS:
        faulty_m = _faulty_tip_m(fault, rod.beam, healthy, rng)
        tip_m = (1 - fraction) * healthy.tip[:, :3] + fraction * faulty_m
        takes[fault] = replace(healthy, tip=np.hstack([tip_m, np.gradient(tip_m, STEP_S, axis=0)]))
    return takes
