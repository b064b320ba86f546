"""The rod's mass, from the torques of MuJoCo's dynamic arm."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.soft_arm_trials import RODS
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.fitting import rod_mass
from prb_net_ros.fitting.rod_mass import with_rod_mass
from prb_net_ros.planning.excitation import excite
from support import mujoco_rods, torques
from support.networks import aluminium

ROD = RODS["aluminium"]
RIG = torques.rig_of(ROD)


@cache
def run():
    command_rad = excite(12, 0.1, 0.004, 0).joints[0]
    return mujoco_rods.on_dynamic_arm(ROD.beam, ROD.mount(), SOFT, command_rad)


def bag_with(folder, efforts):
    joints_rad = run().joints_rad + np.random.default_rng(0).normal(0, 1e-5, run().joints_rad.shape)
    return torques.joint_state_bag(folder / "take", joints_rad, efforts)


@pytest.mark.parametrize(("given_kg", "stays"), [(0.0, False), (0.09, True), (0.5, False)])
def test_the_mass_is_found_unless_the_given_one_agrees(given_kg, stays, tmp_path):
    bag = bag_with(tmp_path, torques.with_noise(run().torques_n_m))
    rig, line = with_rod_mass(replace(RIG, rod_mass=given_kg), bag, aluminium())
    expected = given_kg if stays else pytest.approx(ROD.beam.mass_kg, rel=0.15)
    assert rig.calibration()["rod.mass"] == expected
    assert "from the joints' torques" in line


def test_a_long_wait_before_the_motion_does_not_hide_the_mass(tmp_path, monkeypatch):
    monkeypatch.setattr(rod_mass, "_MAX_DURATION_S", 15.0)
    waiting = ((4000, 0), (0, 0))
    efforts = torques.with_noise(np.pad(run().torques_n_m, waiting, "edge"))
    bag = torques.joint_state_bag(
        tmp_path / "take", np.pad(run().joints_rad, waiting, "edge"), efforts
    )
    rig, _ = with_rod_mass(RIG, bag, aluminium())
    assert rig.rod_mass == pytest.approx(ROD.beam.mass_kg, rel=0.15)


@pytest.mark.parametrize("has_efforts", [False, True])
def test_a_take_that_cannot_show_the_mass_says_so(has_efforts, tmp_path):
    efforts = torques.with_noise(0 * run().torques_n_m) if has_efforts else None
    rig, line = with_rod_mass(RIG, bag_with(tmp_path, efforts), aluminium())
    assert "rod.mass" not in rig.calibration()
    assert "cannot show the mass" in line
