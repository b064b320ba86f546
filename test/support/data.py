"""Measured data, which is not ours to ship, and stand-ins made from simulated data."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.bags.storage import Topic
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import Rig

READY_RAD = PANDA.ready_rad
ROOT = Path(__file__).resolve().parents[2]
MEASURED = Path(os.environ.get("PRB_NET_DATA", ROOT.parent / "shared" / "data"))
RIG = Rig(
    mount_translation=(0.03, -0.03, 0.1),
    mount_rotation=tuple(Rotation.from_euler("ZYX", [0.7, 0.2, 3.0]).as_quat()),
    mocap_translation=(1.0, -2.0, 0.3),
    mocap_rotation=tuple(Rotation.from_euler("ZYX", [2.2, 0.02, 0.01]).as_quat()),
)


def measured(name):
    if not (MEASURED / name).exists():
        pytest.skip(f"the measured file {name} is absent; PRB_NET_DATA names its folder")
    return MEASURED / name


@cache
def foam(number):
    return read_dataset(measured(f"foam_cylinder/traj{number}.csv"))


def foam_or_simulated(number):
    """The measured recording, or the simulated demo recording where that is absent."""
    present = (MEASURED / f"foam_cylinder/traj{number}.csv").exists()
    return foam(number) if present else read_dataset(demo_recording())


# For a fixture or a parameter: every user runs the first, and those with the data both.
SOURCES = ["simulated", pytest.param("measured", marks=pytest.mark.slow)]


def foam_from(source, number):
    return foam(number) if source == "measured" else read_dataset(demo_recording())


def mocap_in_bursts(source):
    """Stamps in seconds and positions in metres, from a driver that stamps samples on arrival."""
    if source == "measured":
        rows = np.loadtxt(measured("mocap/vrpn_pose.csv"), delimiter=",", skiprows=1)
        return (rows[:, 1] - rows[0, 1]) * 1e-9, rows[:, 2:5]

    recording = read_dataset(demo_recording())
    sampled_s = np.arange(0.001, 15, 0.01)
    positions_m = CubicSpline(recording.time_s, recording.tip[:, :3])(sampled_s)
    polls_s = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.03, 2000))
    polled_s = polls_s[np.searchsorted(polls_s, sampled_s)]
    place_in_burst = np.arange(len(polled_s)) - np.searchsorted(polled_s, polled_s)
    return polled_s + 50e-6 * place_in_burst, positions_m


def moved(recording, turn=(0, 0, 0), shift=(0, 0, 0), scale=(1, 1, 1)):
    """As a wrong calibration would have it."""
    linear = np.kron(np.eye(2), Rotation.from_rotvec(turn).as_matrix().T * scale)
    return replace(recording, tip=recording.tip @ linear + [*shift, 0, 0, 0])


def streams_of(recording, rig=None, tip_delay_s=0.0):
    rows = {"robot": [], "tip": []}
    for time_s, kind, value in playback(recording, rig):
        stamp_s = time_s + tip_delay_s * (kind == "tip")
        rows[kind].append([stamp_s + 0.001, stamp_s, *value, *[np.nan] * 7 * (kind == "robot")])
    topics = {role: Topic(f"/{role}", "PoseStamped", "", "") for role in rows}
    return Streams(0, topics, np.array(rows["robot"]), np.array(rows["tip"]))


def assert_gives_back(converted, original, tip_m=0.002, ddp_m_s2=0.1):
    from prb_net_ros.geometry import euler

    def columns(recording):
        ddp = euler.from_motion(recording.base)[:, 12:15]
        return np.hstack([recording.base.position, recording.tip[:, :3], ddp])

    # The converted rows may fall between the original's.
    truth = CubicSpline(np.arange(len(original)) * 0.004, columns(original))
    found, times_s = columns(converted), np.arange(len(converted)) * 0.004
    lags_s = np.arange(4 * (len(original) - len(converted)) + 1) * 0.001
    errors = min((found - truth(times_s + s) for s in lags_s), key=lambda e: abs(e[:, :3]).sum())
    assert np.linalg.norm(errors[:, 3:6], axis=1).max() < tip_m
    np.testing.assert_allclose(errors[:, 6:], 0, atol=ddp_m_s2)
