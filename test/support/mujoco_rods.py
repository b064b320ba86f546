"""Rods simulated by MuJoCo: an engine, a discretisation and a damping law that are not ours.

Usage: python -m support.mujoco_rods FOLDER writes two takes of every rod, and the demo's file.
"""

import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from prb_net_ros.evaluation.benchmarks import mujoco_chain
from prb_net_ros.geometry import euler
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.dataset import BASE_COLUMNS, TIP_COLUMNS, write_dataset
from prb_net_ros.sim.beam import Beam
from prb_net_ros.sim.dynamic_arm import DynamicArm


@dataclass
class SetUp:
    """The amplitudes are those of the take to fit to and of the take to score on."""

    beam: Beam
    amplitudes_rad: tuple = (0.15, 0.15)
    pitch_rad: float = 0.0
    roll_rad: float = 0.0
    highest_hz: float = 1.5

    def mount(self):
        """Level and along the world's x at the ready pose, before pitch and roll."""
        flange = Rotation.from_matrix(excite(4, 0.1, 0.1).flange().rotation[0])
        turn = flange.inv() * Rotation.from_euler("YX", [self.pitch_rad, self.roll_rad])
        return (0.02, -0.01, 0.09, *turn.as_quat().tolist())


RODS = {
    "steel_with_weight": SetUp(Beam(1.0, 0.1, 2.5, 0.001, tip_kg=0.05), roll_rad=2.0),
    "plastic_tilted_up": SetUp(Beam(1.4, 0.12, 1.6, 0.008, bend_rad=0.2), pitch_rad=-0.5),
    "foam_soft_clamp": SetUp(Beam(1.5, 0.15, 0.9, 0.06, 0.06, clamp_n_m_rad=3), (0.3, 0.3)),
    "hanging_hose": SetUp(Beam(1.2, 0.2, 0.04, 0.05), (0.2, 0.2), 1.45, 0.7),
    "flat_strip": SetUp(Beam(0.8, 0.2, 0.7, 0.002, sideways=60), roll_rad=1.1),
    "stiff_resonating": SetUp(Beam(1.5, 0.07, 6.0, 0.001), (0.01, 0.25), highest_hz=2.5),
    "short_and_quick": SetUp(Beam(0.45, 0.05, 0.12, 0.002), (0.3, 0.3), 0.6, highest_hz=2.5),
    "long_pole": SetUp(Beam(2.4, 0.15, 12.0, 0.004), (0.12, 0.15), 0.3, 3.0),
}


def simulate(beam, base):
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    return mujoco_chain.simulate(beam, base)[0]


def on_dynamic_arm(beam, mount, gains, command_rad, is_compensated=False):
    """Run a command that has a row every 4 ms, from rest at its first."""
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    return DynamicArm(beam, mount, gains, command_rad[0], is_compensated).follow(command_rad)


@cache
def take(name, number, seconds=28):
    set_up = RODS[name]
    amplitude_rad, seed = set_up.amplitudes_rad[number], number + len(name)
    motion = excite(seconds, amplitude_rad, STEP_S, seed, highest_hz=set_up.highest_hz)
    return simulate(set_up.beam, motion.flange().attach(set_up.mount()))


def write_demo(path):
    """25 rows a second, to five decimals."""
    recording = take("plastic_tilted_up", 0, 45)[::10]
    rows = np.column_stack([recording.time_s, euler.from_motion(recording.base), recording.tip])
    header = "# SIMULATED with MuJoCo: a bent 1.4 m plastic rod, tilted up\n"
    header += ",".join(["t", *BASE_COLUMNS, *TIP_COLUMNS])
    np.savetxt(path, rows, "%.5f", ",", header=header, comments="")


if __name__ == "__main__":
    for name in RODS:
        for number in range(2):
            write_dataset(Path(sys.argv[1]) / f"{name}_{number}.csv", take(name, number))
    write_demo(Path(sys.argv[1]) / "simulated_unknown_rod.csv")
