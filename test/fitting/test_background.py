"""What keeps `model: auto`'s fitting out of the node's way."""

import pickle

import numpy as np

from prb_net_ros import Predictor
from prb_net_ros.evaluation.live import feed
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.poses import IDENTITY
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.playback import playback


def test_a_prepared_model_is_handed_over_without_building_a_graph(simulated, monkeypatch):
    model = Model.load("foam_cylinder")
    model.prepare(IDENTITY)
    monkeypatch.delattr(Graph, "model")
    predictors = [Predictor(model=each) for each in (model, pickle.loads(pickle.dumps(model)))]
    for event in playback(simulated[1000:1150]):
        for predictor in predictors:
            feed(predictor, event)
    original, copy = (predictor.forecast().position for predictor in predictors)
    np.testing.assert_array_equal(copy, original)


def test_a_new_model_takes_over_although_the_tip_comes_seldom(model, simulated):
    other = Model.load("aluminium_rod")
    # Three steps of the network pass between two samples, as for a quick rod and a camera.
    rows_apart = 3 * other.card.stride
    predictor = Predictor(model=model)
    for event in playback(simulated[1000:2050]):
        if event.kind == "robot" or round(event.time_s / STEP_S) % rows_apart == 0:
            feed(predictor, event)
        if event.time_s > 2 and predictor.model is not other:
            predictor.use_model(other)
    assert predictor._estimate.observer.model is other
