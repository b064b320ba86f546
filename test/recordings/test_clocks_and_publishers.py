"""Simulated takes in which a clock is set, a second node publishes, or a type changes."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting.calibration import plausibility
from prb_net_ros.fitting.conversion import convert
from prb_net_ros.geometry import poses
from prb_net_ros.recordings.bags.reader import read_streams
from prb_net_ros.recordings.bags.storage import Topic
from prb_net_ros.recordings.bags.writer import BagWriter
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.settings import Rig
from support import bags
from support.data import foam

FIRST_S = 4.0
STEP_AT_S = 6.5
LAST_S = 9.0
ROBOT_S = np.arange(FIRST_S, LAST_S, 0.004)
TIP_S = np.arange(FIRST_S + 0.003, LAST_S, 0.01)


@pytest.fixture(scope="module")
def truth(simulated):
    return CubicSpline(simulated.time_s, np.hstack([simulated.base.poses(), simulated.tip[:, :3]]))


@pytest.fixture(autouse=True)
def without_the_beam_fit(monkeypatch):
    """That part of the physical check takes seconds, and has tests of its own."""
    monkeypatch.setattr(plausibility, "calibration_problem", lambda _: None)


def steady(time_s):
    return time_s


def set_by(size_s, at_s=(STEP_AT_S,)):
    return lambda time_s: time_s + size_s * sum(time_s > step_s for step_s in at_s)


def robot_rows(truth, clock=steady, times_s=ROBOT_S):
    """Rows are the true time of arrival, the topic and the message."""
    return [(t + 0.001, "/robot", bags.pose_message(clock(t), truth(t)[:7])) for t in times_s]


def tip_rows(truth, clock=steady, times_s=TIP_S, latency_s=0.002):
    return [(t + latency_s, "/tip", bags.pose_message(clock(t), truth(t)[7:])) for t in times_s]


def converted(folder, rows, recorder_clock=steady):
    """Record the rows in their order with our recorder's writer, and convert that bag."""
    writer = BagWriter(folder)
    topics = {}
    messages = []
    for time_s, name, message in sorted(rows, key=lambda row: row[0]):
        kind = message.__msgtype__
        if (name, kind) not in topics:
            definition = bags.STORE.generate_msgdef(kind, ros_version=2)[0]
            topics[name, kind] = Topic(name, kind, "ros2msg", definition)
        arrival_ns = bags.EPOCH_NS + round(recorder_clock(time_s) * 1e9)
        raw = bytes(bags.STORE.serialize_cdr(message, kind))
        messages.append((topics[name, kind], arrival_ns, raw))
    writer.write(messages)
    writer.close()
    streams = read_streams(folder, Rig())
    with streams.explained():
        return convert(streams, Rig())


def assert_true(truth, conversion, kept_s=4.7, warning=None):
    """Each piece must be a stretch of the true motion, with base and tip at the same time."""
    assert conversion.problem is None
    assert sum(map(len, conversion.recordings)) * 0.004 > kept_s
    warnings = "\n".join(line for line in conversion.report if line.startswith("warning"))
    assert re.search(warning, warnings) if warning else not warnings
    for piece in conversion.recordings:
        progress_s = piece.time_s - piece.time_s[0]
        starts_s = np.arange(FIRST_S - 0.02, LAST_S + 0.02 - progress_s[-1], 0.0005)
        candidates_m = truth(starts_s[:, None] + progress_s[::40])[..., :3]
        misses_m = abs(candidates_m - piece.base.position[::40]).sum((1, 2))
        times_s = starts_s[np.argmin(misses_m)] + progress_s
        np.testing.assert_allclose(piece.base.position, truth(times_s)[:, :3], atol=0.001)
        np.testing.assert_allclose(piece.base.acceleration, truth(times_s, 2)[:, :3], atol=0.7)
        np.testing.assert_allclose(piece.tip[:, :3], truth(times_s)[:, 7:], atol=0.004)


@pytest.mark.parametrize("size_s", [-3600.0, -1.3, -0.15, -0.02, 0.08, 0.2, 40.0])
@pytest.mark.parametrize("mocap", ["same clock", "own clock"])
def test_the_computers_clock_is_set(size_s, mocap, truth, tmp_path):
    clock = set_by(size_s)
    tips = tip_rows(truth, clock)
    if mocap == "own clock":
        # Latency cannot be told from the offset of another clock.
        tips = tip_rows(truth, lambda t: t - 5000, latency_s=0.0001)
    conversion = converted(tmp_path, robot_rows(truth, clock) + tips, clock)
    direction = "back" if size_s < 0 else "forward"
    assert_true(truth, conversion, warning=f"computer's clock was set {direction} by {abs(size_s)}")


def test_the_clock_is_set_again_and_again(truth, tmp_path):
    clock = set_by(-0.7, (5.2, 6.5, 7.9))
    conversion = converted(tmp_path, robot_rows(truth, clock) + tip_rows(truth, clock), clock)
    assert_true(truth, conversion, warning="3 clock steps")


def test_the_clock_is_set_while_frames_are_on_their_way(truth, tmp_path):
    clock = set_by(-1.0)
    rows = robot_rows(truth, clock) + tip_rows(truth, clock, latency_s=0.09)
    assert_true(truth, converted(tmp_path, rows, clock), warning="set back")


def test_the_clock_is_set_while_the_mocap_is_silent(truth, tmp_path):
    clock = set_by(-0.2)
    seen_s = TIP_S[abs(TIP_S - STEP_AT_S + 0.1) > 0.2]
    rows = robot_rows(truth, clock) + tip_rows(truth, clock, seen_s)
    assert_true(truth, converted(tmp_path, rows, clock), 4.3, "set back")


@pytest.mark.parametrize("size_s", [-2.0, -0.3, -0.06, 0.1])
@pytest.mark.parametrize("owner", ["robot", "tip", "computer"])
def test_only_one_of_three_clocks_is_set(owner, size_s, truth, tmp_path):
    clocks = {"robot": steady, "tip": steady, "computer": steady, owner: set_by(size_s)}
    rows = robot_rows(truth, clocks["robot"]) + tip_rows(truth, clocks["tip"])
    conversion = converted(tmp_path, rows, clocks["computer"])
    assert_true(truth, conversion, warning=f"the {owner}'s clock was set")


def test_a_bag_that_was_sorted_after_its_clock_was_set(truth, tmp_path):
    clock = set_by(-0.3)
    rows = robot_rows(truth, clock) + tip_rows(truth, clock)
    conversion = converted(tmp_path, [(clock(t), *rest) for t, *rest in rows])
    assert_true(truth, conversion, 3.0, "a clock that was set back")


@pytest.mark.parametrize("fault", ["reordered", "lost", "stalled"])
def test_faults_of_the_link_are_no_clock_steps(fault, truth, tmp_path):
    rows = []
    for time_s, *rest in robot_rows(truth) + tip_rows(truth):
        is_hit = STEP_AT_S < time_s < STEP_AT_S + 0.06
        if not is_hit:
            rows.append((time_s, *rest))
        elif fault == "reordered":
            rows.append((time_s + 0.03, *rest))
        elif fault == "stalled":
            rows.append((STEP_AT_S + 0.06, *rest))
    assert_true(truth, converted(tmp_path, rows))


@pytest.mark.parametrize("rate_hz", [10, 400])
@pytest.mark.parametrize("stamp_offset_s", [0.0, -1e6])
def test_a_second_publisher_of_a_fixed_pose(rate_hz, stamp_offset_s, truth, tmp_path):
    pose = truth(STEP_AT_S)[:7] + np.array([0.01, 0, 0, 0, 0, 0, 0])
    times_s = np.arange(FIRST_S + 0.0013, LAST_S, 1 / rate_hz)
    others = [(t, "/robot", bags.pose_message(t + stamp_offset_s, pose)) for t in times_s]
    conversion = converted(tmp_path, robot_rows(truth) + tip_rows(truth) + others)
    assert_true(truth, conversion, warning=f"fixed pose in {len(times_s)} messages")


def turned_copy(truth, rate_hz):
    """Another arm's messages: at the same place, but turned."""
    rows = []
    for time_s in np.arange(FIRST_S + 0.0213, LAST_S - 0.02, 1 / rate_hz):
        pose = poses.compose(truth(time_s)[:7], (0, 0, 0, *poses.exp((0, 0, 0.1))))
        rows.append((time_s, "/robot", bags.pose_message(time_s, pose)))
    return rows


def test_a_slow_second_publisher_that_moves(truth, tmp_path):
    rows = robot_rows(truth) + tip_rows(truth) + turned_copy(truth, 30)
    assert_true(truth, converted(tmp_path, rows), warning="second publisher")


def test_two_publishers_that_cannot_be_told_apart(truth, tmp_path):
    with pytest.raises(FileError, match="second publisher"):
        converted(tmp_path, robot_rows(truth) + tip_rows(truth) + turned_copy(truth, 250))


def as_type(type_name, row):
    time_s, topic, old = row
    message = bags.blank(bags.STORE, f"geometry_msgs/msg/{type_name}")
    message.header = old.header
    if type_name == "TransformStamped":
        target = message.transform
        source = old.pose
        target.translation.x = source.position.x
        target.translation.y = source.position.y
        target.translation.z = source.position.z
        target.rotation = source.orientation
    elif type_name == "PointStamped":
        message.point = old.pose.position
    return time_s, topic, message


@pytest.mark.parametrize(
    ("topic", "type_name", "kept_s", "warning"),
    [
        ("/tip", "TransformStamped", 4.9, "/tip changed its type"),
        ("/tip", "PointStamped", 4.9, "/tip changed its type"),
        ("/robot", "TransformStamped", 4.9, "/robot changed its type"),
        ("/tip", "WrenchStamped", 1.9, "WrenchStamped cannot be the tip"),
    ],
)
def test_a_topic_changes_its_type(topic, type_name, kept_s, warning, truth, tmp_path):
    rows = [
        as_type(type_name, row) if row[1] == topic and row[0] > 6 else row
        for row in robot_rows(truth) + tip_rows(truth)
    ]
    assert_true(truth, converted(tmp_path, rows), kept_s, warning)


def jolted(recording, field, size):
    values = getattr(recording.base, field).copy()
    values[1000:1010, 0] += size
    return replace(recording, base=replace(recording.base, **{field: values}))


@pytest.mark.parametrize(
    ("field", "size", "unit"), [("velocity", 0.8, "m/s²"), ("angular_velocity", 3.0, "rad/s²")]
)
def test_motion_that_no_arm_can_make_fails_the_check(field, size, unit, simulated):
    assert plausibility.problem([simulated]) is None
    problem = plausibility.problem([jolted(simulated, field, size)])
    assert f"{unit} at t = 4.0 s, which no arm does" in problem


def test_no_rod_is_identified_from_such_motion(simulated, tmp_path, capsys):
    pytest.importorskip("jax", reason="needs the train extra")
    write_dataset(tmp_path / "take.csv", jolted(simulated, "velocity", 0.8))
    assert run(["identify", str(tmp_path / "take.csv")]) == 1
    assert "which no arm does" in capsys.readouterr().err


@pytest.mark.parametrize("number", range(1, 8))
def test_a_real_arms_motion_is_possible(number):
    assert plausibility.impossible_arm_motion(foam(number)) is None


def test_a_recorder_that_falls_behind_and_catches_up_has_had_no_clock_set(truth, tmp_path):
    def behind(time_s):
        if time_s <= STEP_AT_S:
            return time_s
        return time_s + 0.05 * np.clip((STEP_AT_S + 2 - time_s) / 0.5, 0, 1)

    result = converted(tmp_path, robot_rows(truth) + tip_rows(truth), behind)
    assert len(result.recordings) == 1
    assert not any("clock was set" in line for line in result.report)
