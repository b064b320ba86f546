"""The three forms of one network agree: JAX with the parameters, numpy, and the ONNX file."""

from dataclasses import replace

import numpy as np
import pytest

from prb_net_ros.common.files import shipped
from prb_net_ros.evaluation.offline import forecasts
from prb_net_ros.fitting import tuning
from prb_net_ros.fitting.packaging import as_model
from prb_net_ros.fitting.rod_search.windows import Batch, WindowShape
from prb_net_ros.network import family
from prb_net_ros.network._onnx.tracker_graph import tracker_graph
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.general import GeneralNetwork
from support.networks import PARAMETERS, some_tracker

SHAPE = WindowShape(10, 8, 12)


@pytest.fixture(scope="module")
def batch(simulated):
    rows = np.array([1000, 1700, 2400]) + SHAPE.offsets
    return Batch.of(simulated.base[rows], simulated.tip[rows], SHAPE)


def test_the_model_file_is_valid_onnx_and_forecasts_as_numpy_does(batch, simulated, model):
    net, recording = some_tracker(), simulated[1000:1400]
    exported = as_model(tracker_graph(net), replace(model.card), "")
    rollout = next(forecasts(exported, recording, [70], 120))
    found = recording[70:191:10].in_base(rollout.knots.tip[:13, 0])
    np.testing.assert_allclose(found, ForwardPass(net, *batch[:2]).tip[7:, 0], atol=1e-4)
    onnx = pytest.importorskip("onnx", reason="needs the onnx package")
    onnx.checker.check_model(onnx.load_from_string(exported.content), full_check=True)


def test_the_backward_pass_agrees_with_finite_differences(batch):
    net, rng = some_tracker(), np.random.default_rng(0)
    by_tip, by_middle = rng.normal(size=(2, *batch.tip_m.shape))
    run = ForwardPass(net, *batch[:2])
    run.middle(0.45)
    slopes = run.backward(by_tip, by_middle)
    for name, layer in net.layers._asdict().items():
        for part in layer._fields:
            slope = getattr(getattr(slopes, name), part)
            step = 2e-3 * slope / np.linalg.norm(slope)

            def loss(sign, name=name, layer=layer, part=part, step=step):
                moved = layer._replace(**{part: getattr(layer, part) + sign * step})
                layers = net.layers._replace(**{name: moved})
                run = ForwardPass(net._replace(layers=layers), *batch[:2])
                return (run.tip * by_tip + run.middle(0.45) * by_middle).sum()

            assert (loss(1) - loss(-1)) / 2 == pytest.approx((slope * step).sum(), rel=0.03), name


def test_weights_between_two_networks_are_mixed_layer_by_layer():
    before = some_tracker()
    after = GeneralNetwork.load().tracker(PARAMETERS, 0.02, np.zeros(3))
    mixed = tuning.shifted(before, before, after, 0.25)
    for found, first, last in zip(mixed.layers, before.layers, after.layers, strict=True):
        expected_weight = 0.75 * first.weight + 0.25 * last.weight
        np.testing.assert_allclose(found.weight, expected_weight, atol=1e-5)
        np.testing.assert_allclose(found.bias, 0.75 * first.bias + 0.25 * last.bias, atol=1e-5)


def test_folding_the_parameters_into_the_weights_changes_nothing(batch):
    jax = pytest.importorskip("jax", reason="needs the train extra")
    from prb_net_ros.training.general.network import General

    rng = np.random.default_rng(0)
    net = jax.tree.map(lambda x: x + rng.normal(0, 0.03, x.shape), General(jax.random.key(0)))
    folded = GeneralNetwork(net.arrays()).tracker(PARAMETERS, 0.04, np.zeros(3))
    m = net.modulation(family.conditions(PARAMETERS, 0.04)[None])
    seen = folded.scale_observation(batch.observation)
    pushes = net.pushes(m, folded.scale_inputs(batch.inputs))
    state = net.encode(m, seen[0])
    for k, push in enumerate(pushes):
        state = net.correct(m, state, seen[k, :, :6], np.ones(3))[0] if k < len(seen) else state
        state = net.advance(m, state, push)
    points = net.points(m, state, PARAMETERS.rest_rad, np.full(3, PARAMETERS.bend_unit_rad))
    np.testing.assert_allclose(
        ForwardPass(folded, *batch[:2]).tip[-1], PARAMETERS.length_m * points[:, -1], atol=2e-4
    )


def shapes_in(arrays):
    return {name: array.shape for name, array in arrays.items()}


@pytest.mark.slow
def test_pretraining_writes_weights_that_fit_can_load(tmp_path):
    pytest.importorskip("jax", reason="needs the train extra")
    from prb_net_ros.cli.main import run

    assert (
        run(["pretrain", "--steps", "10", "--batches", "1", "--out", str(tmp_path / "g.npz")]) == 0
    )
    with np.load(tmp_path / "g.npz") as ours, np.load(shipped("models") / "general.npz") as theirs:
        assert shapes_in(ours) == shapes_in(theirs)
        assert ours["conditioner.layers.2.bias"].any()
    assert GeneralNetwork.load(tmp_path / "g.npz").tracker(PARAMETERS, 0.04, np.zeros(3))
    assert [path.name for path in tmp_path.iterdir()] == ["g.npz"]
