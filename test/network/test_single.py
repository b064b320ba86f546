"""The one graph for a single forecast, against the same steps on arrays and against the file."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.mounted import MountedMotion
from prb_net_ros.geometry.poses import IDENTITY
from prb_net_ros.network._onnx.layout import AXES
from prb_net_ros.network._onnx.runners import WholeGraphRunner
from prb_net_ros.network._onnx.session import open_session
from prb_net_ros.network.knots import SingleKnots
from prb_net_ros.network.model import Model

MOUNTS = [IDENTITY, (0.1, -0.2, 0.3, 0.5, 0.1, -0.7, 0.5), (0.0, 0.0, 0.0, 0.6, 0.0, 0.0, -0.8)]


@pytest.fixture(scope="module", params=["foam_cylinder", "aluminium_rod"])
def networks(request):
    model = Model.load(request.param)
    return model._network, WholeGraphRunner(open_session(model.content), model.card)


def some_curve(seed, knots):
    """Quaternions of any length and heading, far from the origin."""
    rng, time_s = np.random.default_rng(seed), np.arange(knots)[:, None, None] * 0.04
    middle, size, rate = rng.normal(size=7), rng.normal(0, 0.1, 7), rng.uniform(1, 5, 7)
    middle[:3] *= 1000
    middle[3:] *= rng.uniform(0.7, 1.3) / np.linalg.norm(middle[3:])
    waves = [size * rate**k * np.sin(rate * time_s + k * np.pi / 2) for k in range(3)]
    return np.array([middle + waves[0], *waves[1:]])


@given(st.integers(0, 10**6), st.integers(2, 60), st.sampled_from(MOUNTS))
def test_it_equals_the_whole_file_on_the_plain_motion(networks, seed, knots, mount):
    (cut, whole), curve = networks, some_curve(seed, knots)
    hidden = np.random.default_rng(seed).normal(0, 0.2, (1, 96)).astype(np.float32)
    found = cut.run(cut.state(hidden, None), MountedMotion(curve, mount), 1)
    expected = whole.run(whole.state(hidden, None), Motion.from_curve(curve).attach(mount), 1)
    assert isinstance(found, SingleKnots)
    for name in ("tip", "lever", "joints", "vectors"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 0, 3e-5)
    axes = Rotation.from_quat(found.xyzw()[:, 0]).as_matrix().swapaxes(1, 2)
    np.testing.assert_allclose(axes, expected.vectors[:, 0, AXES], 0, 3e-5)


def test_results_are_their_own_even_when_threads_share_a_model(networks):
    cut, _ = networks
    state = cut.state(np.zeros((1, 96), np.float32), None)

    def run(seed):
        return cut.run(state, MountedMotion(some_curve(seed, 28 + seed % 2), IDENTITY), 1)

    alone = [run(seed).joints.copy() for seed in range(200)]
    with ThreadPoolExecutor(4) as pool:
        shared = list(pool.map(run, range(200)))
    for knots, expected in zip(shared, alone, strict=True):
        np.testing.assert_array_equal(knots.joints, expected)
