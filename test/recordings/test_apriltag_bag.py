"""A bag of a simulated camera with apriltag_ros, read with the shipped parameter file."""

import numpy as np
import pytest

from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import FileError
from prb_net_ros.estimation.clock import StreamClock
from prb_net_ros.fitting.conversion import convert
from prb_net_ros.geometry import poses
from prb_net_ros.recordings.bags.reader import read_streams
from prb_net_ros.recordings.timing import StreamTimes, Timeline
from prb_net_ros.settings import Rig, from_parameters
from prb_net_ros.settings.parameter_files import read_all
from support import apriltag, mujoco_rods
from support.bags import bag_of, pose_message, tf_message


def camera_bag(path, sent, *static_links):
    rows = [(0.0, "/tf_static", tf_message(0, apriltag.CAMERA_LINK, *static_links))]
    for time_s, topic, stamp_s, value in sent:
        if topic == "/tf":
            rows.append((time_s, topic, tf_message(stamp_s, *value)))
        else:
            rows.append((time_s, f"/{topic}", pose_message(stamp_s, value, "panda_link0")))
    return bag_of(path, rows)


@pytest.mark.parametrize("slower_s", [0.0, 0.25])
def test_a_camera_that_tf_places_gives_the_tip_at_its_images_stamps(slower_s, simulated, tmp_path):
    truth = simulated[1000:2250]
    sent = []
    for message in apriltag.messages(truth):
        if message.time_s > message.stamp_s:
            sent.append(message._replace(time_s=message.time_s + slower_s))
        else:
            sent.append(message)
    hand_eye = ("panda_link0", "camera_link", apriltag.CAMERA_IN_ROBOT)
    rig = from_parameters(Rig, read_all(["apriltag_ros", "paper_mount"]))
    streams = read_streams(camera_bag(tmp_path / "take", sent, hand_eye), rig)
    (recording,), _, problem = convert(streams, rig)
    assert problem is None
    first = np.linalg.norm(truth.base.position[:50] - recording.base.position[0], axis=1).argmin()
    errors_m = recording.tip[:, :3] - truth.tip[first : first + len(recording), :3]
    assert np.median(np.linalg.norm(errors_m, axis=1)) < 0.005


def test_another_tags_name_is_answered_with_the_tags_that_were_seen(simulated, tmp_path):
    bag = camera_bag(tmp_path / "take", apriltag.messages(simulated[:250]))
    with pytest.raises(FileError, match=r"never been seen.*tag36h11:0"):
        read_streams(bag, Rig(tip_topic="/tf", tip_name="tag36h11:1"))


@pytest.mark.slow
def test_fit_finds_a_camera_that_is_turned_any_way(tmp_path):
    take = mujoco_rods.take("plastic_tilted_up", 0)
    mount = mujoco_rods.RODS["plastic_tilted_up"].mount()
    bag = camera_bag(tmp_path / "take", apriltag.messages(take, mount))
    assert run(["fit", str(bag), "--params", "apriltag_ros", "--out", f"{bag}.onnx"]) == 0
    found = from_parameters(Rig, read_all([f"{bag}.rig.yaml"]))
    tip_m = tuple(take.tip[:, :3].mean(0))
    seen_m = poses.apply(poses.inverse(apriltag.OPTICAL_IN_ROBOT), tip_m)
    np.testing.assert_allclose(poses.apply(found.mocap_in_robot, seen_m), tip_m, atol=0.04)
    assert found.tip_delay == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_a_detectors_changing_latency_is_not_taken_for_drift(seed):
    rng = np.random.default_rng(seed)
    stamps_s = np.arange(0, 20, 1 / 30)
    # The detector gets slower as the computer gets busier.
    latencies_s = rng.uniform(0.08, 0.15, len(stamps_s)) + 0.0003 * stamps_s
    arrivals_s = np.maximum.accumulate(stamps_s + latencies_s)
    max_latency_s = apriltag.RIG.tip_max_latency

    live = StreamClock(max_latency_s)
    live_s = [live(*times_s) for times_s in zip(stamps_s, arrivals_s, strict=True)]
    np.testing.assert_array_equal(live_s, stamps_s)
    timeline = Timeline(StreamTimes(stamps_s + 0.001, stamps_s))
    in_bag_s, _ = timeline.place(StreamTimes(arrivals_s, stamps_s), max_latency_s)
    np.testing.assert_array_equal(in_bag_s, stamps_s)
