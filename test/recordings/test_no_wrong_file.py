"""Clocks, relays and calibrations that used to give a wrong file without a word."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.calibration import plausibility, take_checks
from prb_net_ros.fitting.calibration.calibrate import calibrate
from prb_net_ros.fitting.conversion import convert
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.bags.storage import Topic
from prb_net_ros.settings import Rig
from support import mujoco_rods
from support.data import RIG, foam, moved, streams_of

FIRST_S, LAST_S = 4.0, 10.0


@pytest.fixture(scope="module")
def truth(simulated):
    return CubicSpline(simulated.time_s, np.hstack([simulated.base.poses(), simulated.tip[:, :3]]))


def rows(truth, role, taken_s, stamp_s=None, arrival_s=None):
    stamp_s = taken_s if stamp_s is None else stamp_s
    values = (
        truth(taken_s)[:, 7:]
        if role == "tip"
        else np.pad(truth(taken_s)[:, :7], ((0, 0), (0, 7)), constant_values=np.nan)
    )
    return np.column_stack([stamp_s + 0.001 if arrival_s is None else arrival_s, stamp_s, values])


def grid(rate_hz):
    return np.arange(FIRST_S, LAST_S, 1 / rate_hz)


@pytest.fixture
def unchecked(monkeypatch):
    """The physical check takes seconds, and has tests of its own."""
    monkeypatch.setattr(plausibility, "calibration_problem", lambda _: None)


def converted(truth, robot=None, tip=None, **rig):
    robot = rows(truth, "robot", grid(1000)) if robot is None else robot
    tip = rows(truth, "tip", grid(100) + 0.007) if tip is None else tip
    return convert(
        Streams(0, dict.fromkeys(("robot", "tip"), Topic("/", "", "", "")), robot, tip), Rig(**rig)
    )


def misses(truth, recording):
    """The largest of base, tip and tip velocity, with the rows put where the base fits best."""
    progress_s = recording.time_s - recording.time_s[0]
    starts_s = np.arange(FIRST_S - 0.02, LAST_S + 0.02 - progress_s[-1], 0.0005)
    start_s = min(
        starts_s,
        key=lambda s: abs(truth(s + progress_s[::50])[:, :3] - recording.base.position[::50]).sum(),
    )
    true, rate = truth(start_s + progress_s), truth(start_s + progress_s, 1)
    errors = (
        recording.base.position - true[:, :3],
        recording.tip[:, :3] - true[:, 7:],
        recording.tip[:, 3:] - rate[:, 7:],
    )
    return [np.linalg.norm(error, axis=1).max() for error in errors]


def assert_true(truth, conversion, within=(0.001, 0.002, 0.15)):
    assert sum(map(len, conversion.recordings)) * 0.004 > LAST_S - FIRST_S - 0.8
    for recording in conversion.recordings:
        np.testing.assert_array_less(misses(truth, recording), within)


@pytest.mark.parametrize(
    "wall",
    [lambda t: t / 0.5, lambda t: t / 0.97, lambda t: t / 2, lambda t: 1.5 * t + 0.3 * np.sin(t)],
)
@pytest.mark.parametrize("tip_stamps", ["simulated", "wall"])
def test_a_simulator_at_another_speed_keeps_its_own_time(wall, tip_stamps, truth, unchecked):
    robot_s, tip_s = grid(1000), grid(100) + 0.007
    stamp_s = tip_s if tip_stamps == "simulated" else 500 + wall(tip_s)
    conversion = converted(
        truth,
        rows(truth, "robot", robot_s, None, 500 + wall(robot_s)),
        rows(truth, "tip", tip_s, stamp_s, 500 + wall(tip_s)),
    )
    assert_true(truth, conversion)
    assert "times as fast as the recorder's clock" in "".join(conversion.report)


def test_a_simulator_beside_a_late_mocap_heeds_its_allowed_latency(truth, unchecked):
    robot_s, tip_s = grid(1000), grid(100) + 0.007
    robot = rows(truth, "robot", robot_s, None, 500 + robot_s / 0.8)
    tip = rows(truth, "tip", tip_s, 500 + tip_s / 0.8, 500.3 + tip_s / 0.8)
    assert_true(truth, converted(truth, robot, tip, tip_max_latency=0.5))


@pytest.mark.parametrize("tick_s", [0.1, 0.025, 0.01])
def test_a_coarse_clock_after_arrivals_of_zero(tick_s, truth, unchecked):
    def coarse(role, taken_s):
        arrival_s = np.floor((taken_s + 0.001) / tick_s) * tick_s
        return rows(
            truth, role, taken_s, None, np.where(taken_s < FIRST_S + 0.3, np.nan, arrival_s)
        )

    assert_true(
        truth, converted(truth, coarse("robot", grid(1000)), coarse("tip", grid(30) + 0.007))
    )


@pytest.mark.parametrize(
    ("role", "source_hz", "relay_hz"),
    [("robot", 30, 1000), ("robot", 100, 250), ("tip", 100, 250), ("tip", 60, 100)],
)
def test_samples_repeated_under_new_stamps(role, source_hz, relay_hz, truth, unchecked):
    sent_s = grid(relay_hz * 1.003) + 0.0003
    repeated = rows(truth, role, np.floor(sent_s * source_hz) / source_hz, sent_s)
    assert_true(truth, converted(truth, **{role: repeated}), (0.002, 0.008, 0.5))


def test_frames_that_a_stalled_driver_hands_out_at_once(truth, unchecked):
    taken_s = grid(100)
    taken_s = taken_s[(taken_s < 6.5) | (taken_s > 6.955)]
    stamp_s = np.where(abs(taken_s - 6.98) < 0.025, 7 + (taken_s - 7) / 100, taken_s)
    assert_true(truth, converted(truth, tip=rows(truth, "tip", taken_s, stamp_s)))


@pytest.mark.parametrize("role", ["robot", "tip"])
@pytest.mark.parametrize("rate_hz", [3, 5, 10, 30, 1000])
def test_any_rate_works_or_is_named(role, rate_hz, truth, unchecked):
    stream = {role: rows(truth, role, grid(rate_hz))}
    if rate_hz < 4:
        with pytest.raises(FileError, match=f"the {role} comes only 3.0 times a second"):
            converted(truth, **stream)
        return
    conversion = converted(truth, **stream)
    assert (f"the {role} comes at only {rate_hz} Hz" in "".join(conversion.report)) == (
        rate_hz < 22
    )
    assert_true(truth, conversion, (0.001, 0.002, 0.15) if rate_hz > 22 else (0.02, 0.05, 1))


@pytest.mark.parametrize(
    ("rod", "change", "cause"),
    [
        ("soft", {}, None),
        ("soft", {"shift": (1.0, -1.2, 0.3)}, "calibrate"),
        ("soft", {"turn": (-np.pi / 2, 0, 0)}, "up_axis"),
        ("soft", {"scale": (0, 0, 0), "shift": (1.5, 0, 0)}, "never moves"),
        ("stiff", {}, None),
        ("stiff", {"shift": (0, 0.1, 0)}, "about 0.10 m off"),
        ("stiff", {"turn": (0, 0, 0.2)}, "calibration is wrong"),
        ("stiff", {"scale": (1, -1, 1)}, "mirrored"),
    ],
)
def test_the_physical_check_names_what_is_wrong(rod, change, cause, simulated):
    recording = simulated if rod == "soft" else mujoco_rods.take("stiff_resonating", 1, 14)
    problem = take_checks.problem([moved(recording, **change)])
    assert problem is None if cause is None else cause in str(problem)


@pytest.mark.parametrize("number", [1, 4, 7])
def test_the_physical_check_passes_real_recordings(number):
    assert plausibility.problem([foam(number)]) is None


def test_calibrate_does_not_vouch_for_an_outdated_rig():
    rig = replace(
        RIG,
        mount_translation=(0.02, -0.01, 0.09),
        mount_rotation=mujoco_rods.RODS["steel_with_weight"].mount()[3:],
    )
    streams = streams_of(mujoco_rods.take("stiff_resonating", 1, 14), rig)
    outdated = replace(rig, mocap_translation=np.add(rig.mocap_translation, [0.05, 0, 0]))
    found = calibrate(streams, outdated, 1.5)
    assert "OUTDATED" in found.report[1]
    np.testing.assert_allclose(found.rig.mocap_translation, rig.mocap_translation, atol=0.015)
    kept = calibrate(streams, rig, 1.5)
    assert kept.rig.mocap_translation == rig.mocap_translation
    assert "mocap.translation: kept as given; this take agrees within 0.0" in "".join(kept.report)
