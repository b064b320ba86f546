"""A tracker's weights come back from its file, and are not used if the file does otherwise."""

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.network._onnx.weights_reader import read_weights
from prb_net_ros.network.export import tracker_graph
from prb_net_ros.network.model import Model
from support.networks import some_tracker


def test_the_chain_comes_back():
    net = some_tracker().turned(Rotation.from_rotvec([0.3, -1.0, 0.5]).as_matrix())
    net = net._replace(marker_m=np.array([0.01, -0.02, 0.03]))
    read = read_weights(tracker_graph(net).model())
    for name in ("lengths_m", "marker_m", "axes"):
        np.testing.assert_allclose(getattr(read, name), getattr(net, name), atol=1e-6)


def test_a_file_with_the_same_weights_and_other_operators_runs_as_it_is(caplog):
    content = Model.load("aluminium_rod").content
    changed = Model(content.replace(b"Tanh", b"Relu"), "changed")
    assert not changed.is_fast
    assert "another tool has changed it" in caplog.text
