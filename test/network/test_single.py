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
from prb_net_ros.network._onnx.runners import FastTrackerRunner, WholeGraphRunner
from prb_net_ros.network._onnx.session import open_session
from prb_net_ros.network._onnx.weights_reader import read_weights
from prb_net_ros.network.knots import SingleKnots
from prb_net_ros.network.model import Model

MOUNTS = [
    IDENTITY,
    (0.1, -0.2, 0.3, 0.5, 0.1, -0.7, 0.5),
    (0.0, 0.0, 0.0, 0.6, 0.0, 0.0, -0.8),
]
STATE_SHAPE = (1, 96)
STEP_S = 0.04
# The graphs compute in float32.
TOLERANCE = 3e-5


@pytest.fixture(scope="module", params=["foam_cylinder", "aluminium_rod"])
def model(request):
    return Model.load(request.param)


@pytest.fixture(scope="module")
def fast(model):
    return FastTrackerRunner(open_session(model.content), model.card, read_weights(model.content))


@pytest.fixture(scope="module")
def whole(model):
    return WholeGraphRunner(open_session(model.content), model.card)


def some_curve(seed, knots):
    """Sines `[derivative, knot, 1, xyz xyzw]`: far from the origin, and not of unit length."""
    rng = np.random.default_rng(seed)
    middle = rng.normal(size=7)
    middle[:3] *= 1000
    amplitude = rng.normal(0, 0.1, 7)
    rate_rad_s = rng.uniform(1, 5, 7)
    middle[3:] *= rng.uniform(0.7, 1.3) / np.linalg.norm(middle[3:])
    phase_rad = rate_rad_s * np.arange(knots)[:, None, None] * STEP_S
    pose = middle + amplitude * np.sin(phase_rad)
    velocity = amplitude * rate_rad_s * np.cos(phase_rad)
    acceleration = -amplitude * rate_rad_s**2 * np.sin(phase_rad)
    return np.array([pose, velocity, acceleration])


@given(st.integers(0, 10**6), st.integers(2, 60), st.sampled_from(MOUNTS))
def test_it_equals_the_whole_file_on_the_plain_motion(fast, whole, seed, knots, mount):
    curve = some_curve(seed, knots)
    hidden = np.random.default_rng(seed).normal(0, 0.2, STATE_SHAPE).astype(np.float32)

    found = fast.run(fast.state(hidden, None), MountedMotion(curve, mount), threads=1)
    plain_motion = Motion.from_curve(curve).attach(mount)
    expected = whole.run(whole.state(hidden, None), plain_motion, threads=1)

    assert isinstance(found, SingleKnots)
    for name in ("tip", "lever", "joints", "vectors"):
        np.testing.assert_allclose(
            getattr(found, name), getattr(expected, name), rtol=0, atol=TOLERANCE
        )
    axes = Rotation.from_quat(found.xyzw()[:, 0]).as_matrix().swapaxes(1, 2)
    np.testing.assert_allclose(axes, expected.vectors[:, 0, AXES], rtol=0, atol=TOLERANCE)


def test_results_are_their_own_even_when_threads_share_a_model(fast):
    state = fast.state(np.zeros(STATE_SHAPE, np.float32), None)

    def run(seed):
        knots = 28 + seed % 2
        return fast.run(state, MountedMotion(some_curve(seed, knots), IDENTITY), threads=1)

    alone = [run(seed).joints.copy() for seed in range(200)]
    with ThreadPoolExecutor(4) as pool:
        shared = list(pool.map(run, range(200)))
    for knots, expected in zip(shared, alone, strict=True):
        np.testing.assert_array_equal(knots.joints, expected)
