"""`convert`'s physical check on rods that are no simple beam, and on a first take."""

from dataclasses import replace
from functools import cache

import pytest
from scipy.spatial.transform import Rotation

from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import NOT_CALIBRATED_EXIT_CODE
from prb_net_ros.fitting.calibration import plausibility, take_checks
from prb_net_ros.fitting.conversion import convert
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning.excitation import excite
from prb_net_ros.settings import Rig
from support import mujoco_rods
from support.bags import STORE, pose_messages, write_bag
from support.data import RIG, moved, streams_of


@cache
def hose():
    """A hanging hose, swung so widely that the beam takes it for no rod."""
    set_up = mujoco_rods.RODS["hanging_hose"]
    motion = excite(30, 0.2, STEP_S, 212, sweep_rad=0.5)
    recording = mujoco_rods.simulate(set_up.beam, motion.flange().attach(set_up.mount()))
    assert plausibility.problem([recording])
    return recording


def turned_mount(recording, angle_rad):
    turn = Rotation.from_rotvec([0, 0, angle_rad]).as_quat()
    return replace(recording, base=recording.base.attach((0, 0, 0, *turn)))


@pytest.mark.slow
def test_the_network_overrules_the_beam_on_a_hanging_hose():
    assert convert(streams_of(hose(), RIG), RIG).problem is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda recording: moved(recording, shift=(0.0, 0.1, 0.0)),
        lambda recording: moved(recording, turn=(0.0, 0.0, 0.3)),
        lambda recording: moved(recording, scale=(1, -1, 1)),
        lambda recording: turned_mount(recording, 1.0),
        lambda recording: replace(recording[20:], tip=recording.tip[:-20]),
    ],
    ids=["shifted", "turned", "mirrored", "mount", "late"],
)
def test_a_wrong_calibration_of_that_hose_is_still_refused(spoil):
    assert take_checks.problem([spoil(hose())])


@pytest.mark.slow
def test_a_take_that_fit_accepts_converts_and_fits_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bag(tmp_path / "take", pose_messages(hose(), STORE, RIG), STORE)
    assert run(["fit", "take", "--out", "rod.onnx"]) == 0
    assert run(["convert", "take", "--params", "rod.rig.yaml", "--strict", "--out", "a.csv"]) == 0
    assert run(["fit", "a.csv", "--out", "again.onnx"]) == 0


def test_an_ordinary_take_is_converted_without_a_search(simulated, monkeypatch):
    monkeypatch.delattr(take_checks.search, "search")
    assert convert(streams_of(simulated[:2000], RIG), RIG).problem is None


def test_a_first_take_is_no_failure_and_names_the_next_command(simulated, tmp_path, capsys):
    bag = write_bag(tmp_path / "my take", pose_messages(simulated[:1500], STORE, RIG), STORE)
    out = tmp_path / "out.csv"
    assert run(["convert", str(bag), "--strict", "--out", str(out)]) == NOT_CALIBRATED_EXIT_CODE
    assert not out.exists()
    printed = capsys.readouterr()
    assert f"prb-net fit '{bag}' --out" in printed.out
    assert "warning" not in printed.out
    assert printed.err == ""


def test_a_first_take_of_another_marker_is_a_failure(simulated):
    stray = moved(simulated[:1500], scale=(0, 0, 0), shift=(1.5, 0, 0))
    assert "never moves" in convert(streams_of(stray, RIG), Rig()).problem
