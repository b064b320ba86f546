"""Fine-tuning a fitted tracker on the recordings, for what the family of rods lacks."""

import numpy as np

from prb_net_ros.fitting.windows import Batch, WindowPool, WindowShape
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.filter_noise import USUAL_LEVEL, noisy_observation
from prb_net_ros.network.weights import Layer, Layers, TrackerWeights

# Forecasts in one gradient step. More are slower and no better on half a minute of data.
_WINDOWS = 20
# The learning rate is this gain times the squared relative residual, within this range.
_RATE_GAIN, _RATE_RANGE = 0.075, (5e-5, 7e-4)


def _flat(layers: Layers) -> Array:
    return np.concatenate([array.ravel() for layer in layers for array in layer]).astype("f4")


def _views(flat: Array, like: Layers) -> Layers:
    arrays = [array for layer in like for array in layer]
    parts = np.split(flat, np.cumsum([array.size for array in arrays])[:-1])
    views = [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]
    return Layers(*map(Layer, views[::2], views[1::2]))


def tune(
    net: TrackerWeights,
    pool: WindowPool,
    shape: WindowShape,
    steps: int,
    residual_m: float,
    seed: int = 0,
) -> TrackerWeights:
    """Adam on the mean distance between forecast and tip, at a rate that falls to zero."""
    rng, starts, weights = np.random.default_rng(seed), pool.starts(shape), _flat(net.layers)
    net = net._replace(layers=_views(weights, net.layers))
    # The further the rod is from the family, the more there is to learn.
    rate = float(
        np.clip(_RATE_GAIN * (residual_m / (net.unit_rad * net.lengths_m.sum())) ** 2, *_RATE_RANGE)
    )
    mean, square = np.zeros((2, len(weights)), np.float32)
    # The first steps only settle the state.
    counted = np.clip(np.arange(len(shape.offsets)) / shape.tracked, 0.2, 1)[:, None, None]
    for step in range(1, steps + 1):
        rows = rng.choice(starts, _WINDOWS) + shape.offsets
        batch = Batch.of(pool.base[rows], pool.tip[rows], shape)
        # Without the live filter's noise, the observer would learn to trust the tip too much.
        level = USUAL_LEVEL * rng.random((_WINDOWS, 1))
        normal = rng.normal(size=batch.observation[..., :6].shape)
        seen = noisy_observation(np, batch.observation, normal, level, shape.stride * STEP_S)
        run = ForwardPass(net, batch.inputs, seen.astype(batch.observation.dtype))
        errors_m = run.tip - batch.tip_m
        squares = (errors_m**2).sum(-1, keepdims=True)
        slope = _flat(run.backward(counted * errors_m / np.sqrt(squares + squares.mean())))
        slope /= np.linalg.norm(slope) + 1e-12
        mean += 0.1 * (slope - mean)
        square += max(0.01, 1 / step) * (slope**2 - square)
        now = rate * min(step / 20, 1 - step / (steps + 1))
        weights -= now * mean / (np.sqrt(square) + 1e-5)
    return net
