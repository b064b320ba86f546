"""Fine-tuning a fitted tracker on the recordings, for what the family of rods lacks."""

import numpy as np

from prb_net_ros.fitting.live_tips import LiveTips
from prb_net_ros.fitting.rod_search.rests import Rests
from prb_net_ros.fitting.rod_search.windows import Batch, WindowPool, WindowShape
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.backpropagation import ForwardPass
from prb_net_ros.network.features import tracker_observation
from prb_net_ros.network.weights import Layer, Layers, TrackerWeights

# Forecasts in one gradient step. More are slower and no better on half a minute of data.
_WINDOWS = 12
# So many sets of windows take turns, and this fraction of the steps replaces one by a cold start.
_STREAMS = 8
_COLD_FRACTION = 0.1
# The learning rate is this gain times the squared relative residual.
_RATE_GAIN = 0.15
_MIN_RATE = 1.1e-4
_MAX_RATE = 5e-4
# It rises over so many steps, and then falls linearly to zero.
_WARM_UP_STEPS = 20
# Adam's running means forget at these rates.
_GRADIENT_FORGETTING = 0.1
_SQUARE_FORGETTING = 0.01
# The first step of a window counts this much, because the state is still settling.
_FIRST_STEP_WEIGHT = 0.2
# A middle marker counts this much beside the tip.
_MIDDLE_WEIGHT = 0.4
# The rests' gradient has this size beside the motion's. More costs accuracy in motion.
_REST_WEIGHT = 0.3
# The rests are settled anew once in so many steps.
_STEPS_A_SETTLING = 25
# They are seen with the marker once in so many steps, and otherwise without.
_STEPS_A_SIGHTING = 3


def _flat(layers: Layers) -> Array:
    arrays = [array.ravel() for layer in layers for array in layer]
    return np.concatenate(arrays).astype(np.float32)


def _views(flat: Array, like: Layers) -> Layers:
    arrays = [array for layer in like for array in layer]
    parts = np.split(flat, np.cumsum([array.size for array in arrays])[:-1])
    views = [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]
    return Layers(*map(Layer, views[::2], views[1::2]))


def shifted(
    net: TrackerWeights, before: TrackerWeights, after: TrackerWeights, fraction: float
) -> TrackerWeights:
    """Return `net` with this fraction of the change from `before` to `after` added to it."""
    weights = _flat(net.layers) + fraction * (_flat(after.layers) - _flat(before.layers))
    return net._replace(layers=_views(weights, net.layers))


def _unit(gradient: Array) -> Array:
    return np.asarray(gradient / (np.linalg.norm(gradient) + 1e-12))


def _distance_gradient(errors_m: Array) -> Array:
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
        self._observations = rests.observations(rests.tips_m, shape.observed)
        self._states = np.empty(0)

    def __call__(self, net: TrackerWeights, step: int) -> Array:
        if step % _STEPS_A_SETTLING == 1:
            self._states = self._rests.settled(net)
        if step % _STEPS_A_SIGHTING == 0:
            run = ForwardPass(net, self._inputs, self._observations)
        else:
            run = ForwardPass.blind(net, self._inputs, self._states)
            self._states = run.states.mean(0)
        return _flat(run.backward(_distance_gradient(run.tip - self._rests.tips_m)))


class MotionGradient:
    """The gradient of the forecasts' errors over a few windows, which are others at each call.

    A node's observer has run for long, and knows more than one that has just started. So windows
    come in streams: each goes on from the state in which the last one stopped seeing the tip.
    """

    def __init__(
        self,
        pool: WindowPool,
        live: LiveTips,
        shape: WindowShape,
        middle_fraction: float,
        seed: int,
    ) -> None:
        self._pool = pool
        self._live = live
        self.shape = shape
        self._middle_fraction = middle_fraction
        self._rng = np.random.default_rng(seed)
        self._starts = pool.starts(shape)
        # The next rows of each set of windows, and the states there before their correction.
        self._streams: list[tuple[Array, Array]] = []

    def _next_windows(self) -> tuple[Array, Array | None]:
        """Return the windows' first rows, and their states unless they start cold."""
        rng = self._rng
        if len(self._streams) < _STREAMS or rng.random() < _COLD_FRACTION:
            del self._streams[: -_STREAMS + 1]
            return rng.choice(self._starts, _WINDOWS), None
        return self._streams.pop(0)

    def _keep_stream(self, rows: Array, run: ForwardPass) -> None:
        step = self.shape.observed
        goes_on = self._pool.has_room(rows[step], self.shape)
        if goes_on.sum() >= _WINDOWS // 2:
            self._streams.append((rows[step, goes_on], run.states[step, goes_on]))

    def __call__(self, net: TrackerWeights) -> Array:
        """Return it for all of this network's weights, in one row."""
        pool = self._pool
        shape = self.shape
        first_rows, states = self._next_windows()
        rows = first_rows + shape.offsets
        base = pool.base[rows]
        middle_m = None if pool.middle_m is None else pool.middle_m[rows]
        batch = Batch.of(base, pool.tip[rows], shape, middle_m)
        seen = slice(shape.observed)
        observation = tracker_observation(base[seen], self._live.at(rows[seen], self._rng))
        run = ForwardPass(net, batch.inputs, observation, states)
        self._keep_stream(rows, run)

        weights = np.clip(np.arange(len(rows)) / shape.observed, _FIRST_STEP_WEIGHT, 1)
        weights = weights[:, None, None]
        by_tip = weights * _distance_gradient(run.tip - batch.tip_m)
        by_middle = None
        if batch.middle_m is not None:
            errors_m = run.middle(self._middle_fraction) - batch.middle_m
            by_middle = _MIDDLE_WEIGHT * weights * _distance_gradient(errors_m)
        return _flat(run.backward(by_tip, by_middle))


def _learning_rate(net: TrackerWeights, residual_m: float) -> float:
    """Return the peak rate. The further the rod is from the family, the more there is to learn."""
    typical_bend_m = net.unit_rad * net.lengths_m.sum()
    return float(np.clip(_RATE_GAIN * (residual_m / typical_bend_m) ** 2, _MIN_RATE, _MAX_RATE))


def tune(
    net: TrackerWeights,
    motion_gradient: MotionGradient,
    steps: int,
    residual_m: float,
    rests: Rests | None = None,
) -> TrackerWeights:
    """Return the weights after Adam on the mean distance between forecast and tip.

    Args:
        net: Where to start. It is not changed.
        motion_gradient: Draws the windows.
        steps: How many gradient steps.
        residual_m: The network's error before tuning, which sets the learning rate.
        rests: The distances there count as well.
    """
    peak_rate = _learning_rate(net, residual_m)
    rest_gradient = None if rests is None else _RestGradient(rests, motion_gradient.shape)
    # The layers are views of one array, which the steps change in place.
    weights = _flat(net.layers)
    net = net._replace(layers=_views(weights, net.layers))
    mean = np.zeros_like(weights)
    mean_square = np.zeros_like(weights)
    for step in range(1, steps + 1):
        gradient = _unit(motion_gradient(net))
        if rest_gradient is not None:
            gradient = _unit(gradient + _REST_WEIGHT * _unit(rest_gradient(net, step)))
        mean += _GRADIENT_FORGETTING * (gradient - mean)
        mean_square += max(_SQUARE_FORGETTING, 1 / step) * (gradient**2 - mean_square)
        rate = peak_rate * min(step / _WARM_UP_STEPS, 1 - step / (steps + 1))
        weights -= rate * mean / (np.sqrt(mean_square) + 1e-5)
    return net
