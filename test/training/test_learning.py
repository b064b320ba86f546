from dataclasses import replace

import numpy as np
import pytest

jax = pytest.importorskip("jax", reason="needs the train extra")

from prb_net_ros import Predictor
from prb_net_ros.cli.main import run
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.evaluation.live import feed
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.fitting.packaging import as_model
from prb_net_ros.network._onnx.tracker_graph import tracker_graph
from prb_net_ros.network.card import ARCHITECTURES
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.recordings.playback import playback
from prb_net_ros.training.networks import episodes, optimise, paper, tracker
from prb_net_ros.training.networks.paper_export import paper_graph
from support.networks import some_tracker


def shaken(net):
    """Biases start at zero, which would hide a mistake in exporting them."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda x: x + rng.normal(0, 0.03, x.shape).astype(np.float32), net)


def paper_net(architecture, recording, elements=5):
    data = paper.arrays([recording])
    return shaken(paper.PaperNet(architecture, elements, 1.9, 1.0, data, jax.random.key(0))), data


@pytest.mark.parametrize("architecture", ARCHITECTURES[1:])
def test_the_papers_models_export_to_within_a_tenth_of_a_millimetre_and_run_live(
    architecture, simulated, model
):
    net, data = paper_net(architecture, simulated)
    elements = 5 * architecture.startswith("prbn")
    card = replace(model.card, architecture=architecture, stride=1, elements=elements)
    exported, rows = as_model(paper_graph(net), card, "test"), slice(1000, 1251)
    states = net.roll_out(net.encode(data["observation"][1000]), data["inputs"][1000:1250])
    expected = net.decode(states, data["rotation"][rows], data["angular_velocity"][rows])
    rollout, base = next(forecasts(exported, simulated, [1000], 250)), simulated.base[rows]
    np.testing.assert_allclose(rollout.position[:, 0] - base.position, expected[:, :3], atol=1e-4)
    np.testing.assert_allclose(rollout.velocity[:, 0] - base.velocity, expected[:, 3:], atol=1e-3)

    predictor = Predictor(model=exported)
    for event in playback(simulated[:100]):
        feed(predictor, event)
    assert predictor.forecast().covariance().shape == (251, 3, 3)
    assert (predictor.forecast().shape() is None) == (not elements)


def test_the_tracker_exports_to_within_a_tenth_of_a_millimetre(simulated, model):
    recording = simulated[1000:2000]
    data = episodes.recorded([recording], 10)
    frame = some_tracker()
    net = tracker.Tracker(frame)
    inputs = (data.inputs[:56, None], data.observation[:56, None])
    seen = np.arange(56)[:, None] <= 30
    states, _ = net.observe(frame, np.zeros((1, 96)), np.array([True]), *inputs, seen, np.ones(1))
    base = recording.base[310:561:10]
    expected = base.position[:, None] + np.asarray(
        net.points(frame, states[30:, 0])
    ) @ base.rotation.swapaxes(1, 2)
    rollout = next(
        forecasts(
            as_model(tracker_graph(net.weights(frame)), model.card, "test"),
            recording[10:],
            [300],
            250,
        )
    )
    np.testing.assert_allclose(rollout.shape()[::10, 0], expected[:, :-1], atol=1e-4)
    np.testing.assert_allclose(rollout.position[-1, 0], expected[-1, -1], atol=1e-4)


def test_encoder_and_decoder_velocities_agree_with_finite_differences(simulated):
    net, data = paper_net("prbn_rnn", simulated[1000:1400])
    states = net.encode(data["observation"])
    q, dq = np.split(np.asarray(states), 2, axis=1)
    output = np.asarray(net.decode(states, data["rotation"], data["angular_velocity"]))
    for values, rates in ((q, dq * paper.RATE_SCALE_RAD_S), (output[:, :3], output[:, 3:])):
        assert abs(rates).max() > 0.1
        np.testing.assert_allclose(np.gradient(values, 0.004, axis=0)[1:-1], rates[1:-1], atol=5e-3)


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, monkeypatch):
    def loss(net, carry, data, key, progress):
        if progress == 1 and interrupt:
            raise KeyboardInterrupt
        return ((net - jax.random.normal(key, net.shape)) ** 2).mean(), carry

    def train(name):
        schedule = optimise.Schedule(20, 0.1, 7, tmp_path / name)
        return optimise.optimise(jax.numpy.ones((2, 2)), loss, [0, 0], None, schedule, stages=2)

    monkeypatch.setattr(optimise, "_CHECKPOINT_EVERY_S", 0.0)
    interrupt = True
    with pytest.raises(KeyboardInterrupt):
        train("cut")
    assert (tmp_path / "cut").exists()
    interrupt = False
    np.testing.assert_array_equal(train("cut"), train("whole"))


@pytest.mark.parametrize("problem", ["too short", "too still", "diverged"])
def test_hopeless_training_says_why_and_keeps_the_old_model(problem, simulated, tmp_path, capsys):
    path, out = tmp_path / "data.csv", tmp_path / "rod.onnx"
    resting = replace(
        simulated,
        base=simulated.base[[0] * len(simulated)],
        tip=simulated.tip[[0] * len(simulated)],
    )
    write_dataset(
        path, {"too short": simulated[:1000], "too still": resting, "diverged": simulated}[problem]
    )
    out.write_text("old")
    options = ["--architecture", "resnet", "--steps", "40", "--learning-rate", "1e4"]
    assert run(["train", str(path), "--out", str(out), *options]) == 1
    assert problem in capsys.readouterr().err
    assert out.read_text() == "old"


@pytest.mark.slow
def test_the_papers_model_learns(tmp_path):
    options = ["--architecture", "prbn_rnn", "--steps", "300", "--elements", "4", "--simulated"]
    assert run(["train", str(demo_recording()), "--out", str(tmp_path / "rod.onnx"), *options]) == 0
    card = Model.load(tmp_path / "rod.onnx").card
    assert card.scores["step0_rmse_m"] < 0.1
    assert card.simulated
    assert [path.name for path in tmp_path.iterdir()] == ["rod.onnx"]
