"""Fine-tuning a fitted tracker on the recordings, for what the family of rods lacks."""

import numpy as np

from prb_net_ros.fitting.rests import Rests
from prb_net_ros.fitting.windows import Batch, WindowPool, WindowShape
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.filter_noise import USUAL_LEVEL, noisy_observation
from prb_net_ros.network.weights import Layer, Layers, TrackerWeights

# Forecasts in one gradient step. More are slower and no better on half a minute of data.
_WINDOWS = 20
# The learning rate is this gain times the squared relative residual, within this range.
_RATE_GAIN = 0.075
_RATE_RANGE = (5e-5, 7e-4)
# The rests' gradient has this size beside the motion's. More costs accuracy in motion.
_REST_WEIGHT = 0.3
# The rests are settled anew, and seen with the marker, once in so many steps.
_STEPS_A_SETTLING = 25
_STEPS_A_TRACKING = 3


def _flat(layers: Layers) -> Array:
    return np.concatenate([array.ravel() for layer in layers for array in layer]).astype("f4")


def _views(flat: Array, like: Layers) -> Layers:
    arrays = [array for layer in like for array in layer]
    parts = np.split(flat, np.cumsum([array.size for array in arrays])[:-1])
    views = [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]
    return Layers(*map(Layer, views[::2], views[1::2]))


def between(before: TrackerWeights, after: TrackerWeights, fraction: float) -> TrackerWeights:
    """Return the weights that are this fraction of the way from `before` to `after`."""
    weights = (1 - fraction) * _flat(before.layers) + fraction * _flat(after.layers)
    return before._replace(layers=_views(weights, before.layers))


def _unit(slope: Array) -> Array:
    return np.asarray(slope / (np.linalg.norm(slope) + 1e-12))


def _by_distance(errors_m: Array) -> Array:
    """Return the gradient of the errors' lengths, rounded off below their typical one."""
    squares = (errors_m**2).sum(-1, keepdims=True)
    return np.asarray(errors_m / np.sqrt(squares + squares.mean() + 1e-12))


class _RestGradient:
    """The gradient of the errors at rest, with the marker and without in turn.

    Settling takes hundreds of steps, so it is done only now and then. In between, each pass goes on
    from the mean state of the last.
    """

    def __init__(self, rests: Rests, shape: WindowShape) -> None:
        self._rests = rests
        self._inputs = rests.inputs(len(shape.offsets) - 1)
        self._observations = rests.observations(rests.tips_m, shape.tracked)
        self._states = np.empty(0)

    def slope(self, net: TrackerWeights, step: int) -> Array:
        if step % _STEPS_A_SETTLING == 1:
            self._states = self._rests.settled(net)
        if step % _STEPS_A_TRACKING == 0:
            run = ForwardPass(net, self._inputs, self._observations)
        else:
            run = ForwardPass.blind(net, self._inputs, self._states)
            self._states = run.states.mean(0)
        return _flat(run.backward(_by_distance(run.tip - self._rests.tips_m)))


def tune(
    net: TrackerWeights,
    pool: WindowPool,
    shape: WindowShape,
    steps: int,
    residual_m: float,
    seed: int = 0,
    rests: Rests | None = None,
) -> TrackerWeights:
    """Adam on the mean distance between forecast and tip, at a rate that falls to zero.

    With `rests`, the distances there count as well.
    """
    rng = np.random.default_rng(seed)
    starts = pool.starts(shape)
    weights = _flat(net.layers)
    net = net._replace(layers=_views(weights, net.layers))
    # The further the rod is from the family, the more there is to learn.
    rate = float(
        np.clip(_RATE_GAIN * (residual_m / (net.unit_rad * net.lengths_m.sum())) ** 2, *_RATE_RANGE)
    )
    mean, square = np.zeros((2, len(weights)), np.float32)
    # The first steps only settle the state.
    counted = np.clip(np.arange(len(shape.offsets)) / shape.tracked, 0.2, 1)[:, None, None]
    at_rest = None
    if rests is not None:
        at_rest = _RestGradient(rests, shape)
    for step in range(1, steps + 1):
        rows = rng.choice(starts, _WINDOWS) + shape.offsets
        batch = Batch.of(pool.base[rows], pool.tip[rows], shape)
        # Without the live filter's noise, the observer would learn to trust the tip too much.
        level = USUAL_LEVEL * rng.random((_WINDOWS, 1))
        normal = rng.normal(size=batch.observation[..., :6].shape)
        seen = noisy_observation(np, batch.observation, normal, level, shape.stride * STEP_S)
        run = ForwardPass(net, batch.inputs, seen.astype(batch.observation.dtype))
        slope = _unit(_flat(run.backward(counted * _by_distance(run.tip - batch.tip_m))))
        if at_rest is not None:
            slope = _unit(slope + _REST_WEIGHT * _unit(at_rest.slope(net, step)))
        mean += 0.1 * (slope - mean)
        square += max(0.01, 1 / step) * (slope**2 - square)
        now = rate * min(step / 20, 1 - step / (steps + 1))
        weights -= now * mean / (np.sqrt(square) + 1e-5)
    return net
