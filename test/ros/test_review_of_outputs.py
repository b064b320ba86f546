"""A review scores the node's own messages as it scores its replay."""

import json

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from rclpy.serialization import serialize_message

from prb_net_ros import Predictor, Settings
from prb_net_ros.cli.main import run
from prb_net_ros.evaluation.review.reviewer import RATE_HZ
from prb_net_ros.forecasting.pacing import Pacer
from prb_net_ros.messages.plans import CARTESIAN, seconds
from prb_net_ros.messages.samples import stamp_of, to_ns, xyz_of
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.ros.wire.outputs import Outputs
from support import lab_bags
from support.bags import STORE, bag_of

TYPES = {
    "path": "nav_msgs/msg/Path",
    "trajectory": CARTESIAN,
    "tip": "geometry_msgs/msg/PoseWithCovarianceStamped",
}


def test_each_kind_of_output_scores_as_the_replay_does(simulated, tmp_path, capsys):
    rows = list(lab_bags.samples(simulated[750:1400]))
    predictor = Predictor(Settings.from_files("paper_mount"))
    published = []
    pacer = Pacer()
    for arrival_s, topic, message in rows:
        stamp_s = seconds(message.header.stamp)
        if topic == "/tip_pose":
            predictor.add_tip(stamp_s, xyz_of(message.pose.position))
            continue
        is_used = predictor.add_robot(stamp_s, joints=[*message.position, *message.velocity])
        if not (is_used and pacer.is_due(stamp_s, RATE_HZ)):
            continue
        pacer.served(stamp_s, RATE_HZ)
        if predictor.ready:
            outputs = Outputs(predictor.forecast(), to_ns(stamp_of(message)), "base", 1.0, 1.92)
            for name, type_name in TYPES.items():
                sent = getattr(outputs, name)()
                raw = sent if isinstance(sent, bytes) else serialize_message(sent)
                copy = STORE.deserialize_cdr(raw, type_name)
                published.append((arrival_s + 0.002, f"/prb_net/{name}", copy))

    bag = bag_of(tmp_path / "bag", [*rows, *published])
    assert run(["evaluate", str(bag), "--params", "paper_mount", "--json"]) == 0
    replayed, *recorded = json.loads(capsys.readouterr().out)["results"]
    assert len(recorded) == len(TYPES)
    for scores in recorded:
        assert scores["horizon_s"] == pytest.approx(1.0, abs=0.005)
        assert scores["end_rmse_m"] == pytest.approx(replayed["end_rmse_m"], rel=0.01)


@pytest.mark.slow
def test_a_take_is_replayed_as_the_running_node_forecast_it(lab, simulated, tmp_path, capsys):
    write_dataset(tmp_path / "in.csv", simulated[:3000])
    parameters = {"directory": tmp_path, "extra_topics": "[prb_net/tip]", "convert": "false"}
    recorder = lab.start("recorder", parameters=parameters)
    lab.start("predictor", parameters={"rate": 50})
    lab.status("robot")
    take = lab.call("prb_net_recorder/start").message
    assert lab.ended(lab.start("replay", tmp_path / "in.csv", "--plan")) == 0
    assert lab.call("prb_net_recorder/stop").success
    assert recorder.end() == 0

    assert run(["evaluate", take, "--window", "3", "10", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)["results"]
    assert results[-1]["mode"].startswith("recorded")
    assert results[-1]["end_rmse_m"] == pytest.approx(results[0]["end_rmse_m"], rel=0.1)
