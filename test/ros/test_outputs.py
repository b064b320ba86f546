import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from geometry_msgs.msg import Point32
from rclpy.serialization import deserialize_message, serialize_message

from prb_net_ros import Predictor
from prb_net_ros.data.playback import playback
from prb_net_ros.evaluation.live import feed
from prb_net_ros.ros.wire import markers, outputs
from prb_net_ros.ros.wire.prelaid import Prelaid


@pytest.fixture(scope="module")
def forecast(model, simulated):
    predictor = Predictor(model=model)
    for event in playback(simulated[1000:1200]):
        feed(predictor, event)
    return predictor.forecast()


@pytest.mark.parametrize("length", range(18))
def test_prelaid_buffers_equal_rclpys_serialisation(length, forecast):
    frame, rng = "f" * length, np.random.default_rng(length)
    styles, numbers = markers.draw(forecast, forecast.shape(), np.ones(3), 0.06, lost=length % 2)
    for layout, floats, integers in (
        (outputs.path_layout(frame, 5), (7, 5), 12),
        (outputs.trajectory_layout(frame, 5), (13, 5), 2),
        (outputs.tip_layout(frame), 16, 2),
        (outputs.rod_state_layout(frame, 14), 28, 2),
        (markers.marker_layout(frame, styles, 10**8), len(numbers), 2),
    ):
        values = rng.normal(size=floats), rng.integers(0, 10**9, integers)
        raw, plain = layout(*values), layout.plain(*values)
        # Padding bytes are arbitrary, so the comparison is of size and content.
        assert len(raw) == len(serialize_message(plain))
        assert deserialize_message(raw, type(plain)) == plain


def test_a_layout_that_cannot_be_learned_falls_back_to_the_object():
    layout = Prelaid(lambda f, _: Point32(x=next(f)), 1, 0)
    assert layout(np.array([2.0]), np.array([], int)) == Point32(x=2.0)


def test_markers_keep_their_ids_and_show_a_lost_tip(forecast):
    from visualization_msgs.msg import Marker, MarkerArray

    scenes = [
        markers.draw(forecast, forecast.shape(), np.ones(3), 0.06, lost) for lost in (False, True)
    ]
    seen, lost = (
        deserialize_message(markers.marker_message(s, "a", 1, 20), MarkerArray).markers
        for s in scenes
    )
    assert [(m.ns, m.id) for m in seen] == [(m.ns, m.id) for m in lost]
    assert len({(m.ns, m.id) for m in seen}) == len(seen)
    assert (seen[-1].action, lost[-1].action) == (Marker.DELETE, Marker.ADD)
    assert seen[0].color != lost[0].color
    assert seen[0].scale.x == 0.06
    assert all(m.lifetime.nanosec for m in seen)
