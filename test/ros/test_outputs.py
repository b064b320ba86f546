from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from geometry_msgs.msg import Point32, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import MultiDOFJointTrajectory
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros import Predictor, Settings
from prb_net_ros.evaluation.live import feed
from prb_net_ros.fitting.packaging import as_model
from prb_net_ros.messages.samples import pose_of, stamp_of, to_ns, xyz_of
from prb_net_ros.network.export import tracker_graph
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.recordings.playback import playback
from prb_net_ros.ros.rviz_config import config_for
from prb_net_ros.ros.wire import markers, outputs
from prb_net_ros.ros.wire.template import MessageTemplate
from support.networks import some_tracker


@pytest.fixture(scope="module")
def forecast(model, simulated):
    predictor = Predictor(model=model)
    for event in playback(simulated[1000:1200]):
        feed(predictor, event)
    return predictor.forecast()


@pytest.mark.parametrize("length", range(18))
def test_message_templates_equal_rclpys_serialisation(length, forecast, model):
    frame, rng = "f" * length, np.random.default_rng(length)
    styles, numbers = markers.draw(
        forecast, forecast.shape(), np.ones(3), model.card, lost=length % 2
    )
    for layout, floats, integers in (
        (outputs.path_layout(frame, 5), (7, 5), 12),
        (outputs.trajectory_layout(frame, 5), (13, 5), 2),
        (outputs.tip_layout(frame), 17, 2),
        (outputs.rod_state_layout(frame, 14), 28, 2),
        (markers.marker_layout(frame, styles, 10**8), len(numbers), 2),
    ):
        values = rng.normal(size=floats), rng.integers(0, 10**9, integers)
        raw, plain = layout(*values), layout.plain(*values)
        # Padding bytes are arbitrary, so the comparison is of size and content.
        assert len(raw) == len(serialize_message(plain))
        assert deserialize_message(raw, type(plain)) == plain


def test_a_layout_that_cannot_be_learned_falls_back_to_the_object():
    layout = MessageTemplate(lambda f, _: Point32(x=next(f)), 1, 0)
    assert layout(np.array([2.0]), np.array([], int)) == Point32(x=2.0)


def test_markers_keep_their_ids_and_show_a_lost_tip(forecast, model):
    scenes = [
        markers.draw(forecast, forecast.shape(), np.ones(3), model.card, lost)
        for lost in (False, True)
    ]
    seen, lost = (
        deserialize_message(markers.marker_message(s, "a", 1, 20), MarkerArray).markers
        for s in scenes
    )
    assert [(m.ns, m.id) for m in seen] == [(m.ns, m.id) for m in lost]
    assert len({(m.ns, m.id) for m in seen}) == len(seen)
    assert (seen[-1].action, lost[-1].action) == (Marker.DELETE, Marker.ADD)
    assert seen[0].color != lost[0].color
    assert seen[0].scale.x == model.card.diameter_m
    assert all(m.lifetime.nanosec for m in seen)


@pytest.mark.parametrize(
    ("name", "horizon_s"),
    [("foam_cylinder", 1.0), ("foam_cylinder", 2.5), ("foam_cylinder", 0.008), ("prbn_rnn", 0.5)],
)
def test_messages_hold_what_python_gets(name, horizon_s, simulated):
    predictor = Predictor(Settings(model=name, horizon=horizon_s))
    stamp_ns = 1_700_000_000_995_000_001
    for event in playback(simulated[1000:1203]):
        feed(predictor, event)
    made = outputs.Outputs(predictor.forecast(), stamp_ns, "a", 0.3, 1.5)
    expected = predictor.forecast()
    poses = np.hstack([expected.position, expected.orientation()])
    stamps_ns = [stamp_ns + 4_000_000 * row for row in range(len(poses))]

    path = deserialize_message(made.path(), Path)
    np.testing.assert_allclose([pose_of(row.pose) for row in path.poses], poses, atol=1e-9)
    assert [to_ns(stamp_of(row)) for row in (path, *path.poses)] == [stamp_ns, *stamps_ns]

    points = deserialize_message(made.trajectory(), MultiDOFJointTrajectory).points
    np.testing.assert_allclose([pose_of(p.transforms[0]) for p in points], poses, atol=1e-9)
    twists = np.array(
        [xyz_of(p.velocities[0].linear) + xyz_of(p.velocities[0].angular) for p in points]
    )
    np.testing.assert_allclose(twists[:, :3], expected.velocity, atol=1e-9)
    turns = Rotation.from_quat(poses[:, 3:])
    turning = (turns[2:] * turns[:-2].inv()).as_rotvec() / 0.008
    np.testing.assert_allclose(twists[1:-1, 3:], turning, atol=0.05 * abs(turning).max())

    tip, ahead = deserialize_message(made.tip(), PoseWithCovarianceStamped), min(75, len(poses) - 1)
    assert (tip.header, tip.pose.pose) == (path.poses[ahead].header, path.poses[ahead].pose)
    matrix = np.eye(6) * expected.covariance()[ahead].trace() / 2
    matrix[:3, :3] = expected.covariance()[ahead]
    np.testing.assert_allclose(tip.pose.covariance.reshape(6, 6), matrix, 1e-6, 1e-15)

    state = deserialize_message(made.rod_state(), JointState)
    np.testing.assert_allclose([state.position, state.velocity], expected.joints())


def test_a_covariance_is_shared_only_within_a_row(model, simulated):
    predictor, made, variances = Predictor(model=model), None, []
    for event in playback(simulated[1000:1100]):
        feed(predictor, event)
        if event.kind == "robot" and event.time_s > 0.3:
            forecast = predictor.forecast()
            made = outputs.Outputs(forecast, round(1e9 * event.time_s), "a", 1.0, 1.5, made)
            sent = deserialize_message(made.tip(), PoseWithCovarianceStamped).pose.covariance[0]
            variances.append((sent, forecast.covariance(250)[0, 0]))
    sent, own = np.transpose(variances)
    np.testing.assert_array_equal(sent, np.repeat(own[::4], 4)[: len(own)])


def test_markers_show_the_rod_and_the_regions(forecast, model):
    shape = forecast.shape()
    scene = markers.draw(forecast, shape, np.ones(3), model.card, False)
    drawn = deserialize_message(markers.marker_message(scene, "a", 1, 20), MarkerArray).markers

    def half_axes(marker):
        return Rotation.from_quat(pose_of(marker.pose)[3:]).as_matrix() * xyz_of(marker.scale) / 2

    cylinders = [m for m in drawn if m.type == Marker.CYLINDER]
    for cylinder, start, end in zip(cylinders, shape[0, :-1], shape[0, 1:], strict=True):
        np.testing.assert_allclose(xyz_of(cylinder.pose.position), (start + end) / 2, atol=1e-5)
        half = half_axes(cylinder)[:, 2]
        np.testing.assert_allclose(
            np.outer(half, half), np.outer(end - start, end - start) / 4, atol=1e-5
        )

    regions = [m for m in drawn if m.ns == "uncertainty"]
    for row, ring in zip(range(50, 251, 50), regions, strict=True):
        covariance = CHI2_95 * forecast.covariance()[row]
        around = [xyz_of(point) for point in ring.points] - forecast.position[row]
        np.testing.assert_allclose((around * np.linalg.solve(covariance, around.T).T).sum(1), 1)
        # It is the widest ring.
        spread = np.linalg.eigvalsh(around[1:].T @ around[1:] / 10)
        np.testing.assert_allclose(spread[1:], np.linalg.eigvalsh(covariance)[1:], 1e-6)


def test_the_view_comes_nearer_for_a_short_rod(model, tmp_path):
    card = replace(model.card, length_m=0.5)
    (tmp_path / "short.onnx").write_bytes(as_model(tracker_graph(some_tracker()), card, "").content)
    short, long, unknown = (
        yaml.safe_load(config_for(name))["Visualization Manager"]["Views"]["Current"]["Distance"]
        for name in (str(tmp_path / "short.onnx"), "foam_cylinder", "auto")
    )
    assert short < 0.65 * min(long, unknown)
