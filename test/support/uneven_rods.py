"""Simulated rods whose tip does not tell their shape: tapered, with an elbow, or on a handle."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ReferenceChain
from prb_net_ros.fitting import workflow
from prb_net_ros.fitting.calibration.find_rig import find_rig
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.planning.excitation import excite
from prb_net_ros.settings import Rig, Settings
from prb_net_ros.sim.beam import Beam
from support import mujoco_rods
from support.data import streams_of
from support.mujoco_rods import SetUp

HANDLE_N_M2 = 300.0
# A middle marker is on this of the eleven nodes.
MIDDLE_NODE = 5


@dataclass(frozen=True)
class UnevenBeam(Beam):
    """`taper` is the tip's diameter over the root's. The places are tenths of the length."""

    taper: float = 1.0
    elbow_rad: float = 0.0
    elbow_at: int = 0
    handle_to: int = 0

    @property
    def mass_kg(self):
        masses_kg_m = [self.section(segment, 10)[1] for segment in range(10)]
        return np.mean(masses_kg_m) * self.length_m + self.tip_kg

    def section(self, segment, segments):
        ei_n_m2, mass_kg_m, bend_rad = super().section(segment, segments)
        width = self.taper ** ((segment + 0.5) / segments)
        if segment == self.elbow_at:
            bend_rad += self.elbow_rad
        if segment < self.handle_to:
            return HANDLE_N_M2, mass_kg_m, bend_rad
        return ei_n_m2 * width**4, mass_kg_m * width**2, bend_rad


def _rod(*beam, pitch_rad=0.0, roll_rad=0.0, **shape):
    return SetUp(UnevenBeam(*beam, **shape), pitch_rad=pitch_rad, roll_rad=roll_rad)


# The margin was designed on these and on `mujoco_rods.RODS`.
RODS = {
    "fishing_rod": _rod(2.0, 0.1, 30.0, 0.002, taper=0.25, tip_kg=0.01),
    "mild_taper": _rod(1.5, 0.1, 5.0, 0.002, taper=0.55, pitch_rad=-0.3),
    "short_handle": _rod(1.3, 0.1, 0.8, 0.003, handle_to=2),
    "long_handle": _rod(1.5, 0.08, 0.3, 0.004, handle_to=4, pitch_rad=0.3),
    "cable_on_wand": _rod(1.2, 0.08, 0.006, 0.04, handle_to=4),
    "slight_elbow": _rod(1.4, 0.08, 2.0, 0.002, elbow_rad=0.3, elbow_at=5),
    "early_elbow_up": _rod(1.3, 0.08, 2.0, 0.002, elbow_rad=0.6, elbow_at=3, roll_rad=1.57),
    "wide_elbow": _rod(1.4, 0.08, 2.0, 0.002, elbow_rad=1.0, elbow_at=6),
    "hook_down": _rod(1.2, 0.1, 1.5, 0.003, elbow_rad=1.5, elbow_at=8, roll_rad=-1.57),
    "bow": _rod(1.5, 0.08, 2.5, 0.003, bend_rad=0.9, roll_rad=0.7),
}
HELD_OUT = {
    "whip": _rod(1.7, 0.07, 12.0, 0.003, taper=0.3, pitch_rad=-0.2),
    "tapered_pole": _rod(2.2, 0.14, 40.0, 0.002, taper=0.45, tip_kg=0.02),
    "strip_on_handle": _rod(1.1, 0.1, 0.35, 0.003, handle_to=3, roll_rad=0.5),
    "hose_on_handle": _rod(1.3, 0.12, 0.03, 0.04, handle_to=3, pitch_rad=0.4),
    "elbow_down": _rod(1.5, 0.08, 3.0, 0.002, elbow_rad=0.8, elbow_at=5, roll_rad=-1.2),
    "late_elbow": _rod(1.2, 0.09, 1.6, 0.003, elbow_rad=-0.6, elbow_at=7, roll_rad=0.4),
    "bent_taper": _rod(1.6, 0.1, 8.0, 0.002, taper=0.5, elbow_rad=0.45, elbow_at=4),
    "plain_tube": _rod(1.3, 0.09, 2.2, 0.002),
}


def fitted(set_up, knows_length, seed=0, has_middle=False):
    """The model and the settings that `fit` gives from a take with no calibration."""
    take = excite(20, 0.15, STEP_S, seed, highest_hz=set_up.highest_hz, sweep_rad=0.5)
    recording = mujoco_rods.simulate(set_up.beam, take.flange().attach(set_up.mount()))
    mount = set_up.mount()
    truth = Rig(mount_translation=mount[:3], mount_rotation=mount[3:])
    length_m = set_up.beam.length_m if knows_length else None
    streams = streams_of(recording, truth, 0.0)
    if has_middle:
        middle_m = true_shapes_m(set_up, take.joints[0])[:, MIDDLE_NODE]
        streams.middle = np.column_stack([streams.tip[:, :2], middle_m])
        streams.topics["middle"] = streams.topics["tip"]
    found = find_rig(streams, Rig(), length_m, len)
    model = workflow.fit(found.recordings, "rod", len, found.estimate, True, length_m).model
    settings = replace(
        Settings(),
        mount_translation=found.rig.mount_translation,
        mount_rotation=found.rig.mount_rotation,
        mocap_translation=found.rig.mocap_translation,
        mocap_rotation=found.rig.mocap_rotation,
    )
    return model, settings


def true_shapes_m(set_up, joints_rad):
    """The rod's nodes from its clamp to its tip, `[row, node, xyz]`, for a row every 4 ms."""
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    time_s = np.arange(len(joints_rad)) * STEP_S
    base = Motion.through(time_s, PANDA.flange_poses(joints_rad)).attach(set_up.mount())
    chain = ReferenceChain(set_up.beam, base.poses()[0])
    fine_s = np.arange(0, time_s[-1] + 1e-4, chain.step_s)
    fine = Motion.through(fine_s, CubicSpline(time_s, base.poses())(fine_s))
    points_m = chain.move(fine)[:: round(STEP_S / chain.step_s)]
    nodes_m = [base.position]
    # The chain gives each link's centre. The last one's is moved by the weight at the tip.
    for centre_m in points_m.swapaxes(0, 1)[:-2]:
        nodes_m.append(2 * centre_m - nodes_m[-1])
    return np.stack([*nodes_m, points_m[:, -1]], axis=1)
