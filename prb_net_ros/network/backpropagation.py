"""A tracker's forward and backward pass over a batch of windows, in numpy.

The tip is observed in the first steps of a window, and forecast from there. Arrays are
`[step, window, ...]`. A name that starts with `by_` is the gradient of the loss by that quantity.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry import chain
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.features import TRACKER_OBSERVATIONS
from prb_net_ros.network.weights import INNOVATION_GAIN, Layer, Layers, TrackerWeights


class _Step(NamedTuple):
    """What the backward pass needs of one GRU step."""

    keep: Array
    reset: Array
    from_state_new: Array
    candidate: Array


class _Correction(NamedTuple):
    """What the backward pass needs of one correction: its input and its hidden layer."""

    both: Array
    hidden: Array


def _gradient(inputs: Array, by_outputs: Array) -> Layer:
    inputs = inputs.reshape(-1, inputs.shape[-1])
    by_outputs = by_outputs.reshape(-1, by_outputs.shape[-1])
    return Layer(inputs.T @ by_outputs, by_outputs.sum(0))


def _back(layer: Layer, by_outputs: Array) -> Array:
    flat = by_outputs.reshape(-1, by_outputs.shape[-1]) @ layer.weight.T
    return flat.reshape(*by_outputs.shape[:-1], -1)


class ForwardPass:
    """`inputs[k]` leads from step k to step k + 1. `tip` is in the base frame.

    The first of `states` comes from the first observation, unless a `start` is given.
    """

    def __init__(
        self, net: TrackerWeights, inputs: Array, observation: Array, start: Array | None = None
    ) -> None:
        self._net = net
        layers = net.layers
        self._inputs = net.scale_inputs(inputs).astype(np.float32)
        seen = net.scale_observation(observation).astype(np.float32)
        self._observation = seen
        self._steps: list[_Step] = []
        self._corrections: list[_Correction] = []
        self._encoded: Array | None = None
        if start is None:
            self._encoded = np.tanh(layers.encoder_in(seen[0]))
            start = layers.encoder_out(self._encoded)
        pushes = layers.from_input(self._inputs)
        state = start
        self.states = np.empty((len(inputs) + 1, *state.shape), np.float32)
        for k in range(len(self.states)):
            if k > 0:
                state = self._advance(state, pushes[k - 1])
            if k < len(seen):
                state = self._correct(state, seen[k])
            self.states[k] = state

    @classmethod
    def blind(cls, net: TrackerWeights, inputs: Array, start: Array) -> "ForwardPass":
        """Return the pass from a given state, in which the tip is never seen."""
        return cls(net, inputs, np.empty((0, len(start), TRACKER_OBSERVATIONS)), start)

    @cached_property
    def _bends(self) -> Array:
        return np.tanh(self._net.layers.bends_in(self.states))

    @cached_property
    def _joints_rad(self) -> Array:
        net = self._net
        bend = net.layers.angles(self.states) + net.layers.bends_out(self._bends)
        return np.asarray(net.rest_rad.astype(np.float32) + float(net.unit_rad) * bend)

    @cached_property
    def _kinematics(self) -> chain.ChainKinematics:
        return chain.ChainKinematics(self._joints_rad, self._net.lengths_m, self._net.marker_m)

    def middle(self, fraction: float) -> Array:
        """Return the point at this fraction of the chain's length, which `backward` then knows."""
        ends_m = np.cumsum(self._net.lengths_m)
        lengths_m = np.diff(np.minimum(ends_m, fraction * ends_m[-1]), prepend=0)
        self._to_middle = chain.ChainKinematics(self._joints_rad, lengths_m, np.zeros(3))
        return np.asarray(self._to_middle.tip @ self._net.axes.T)

    @property
    def tip(self) -> Array:
        """The tip at each step."""
        return np.asarray(self._kinematics.tip @ self._net.axes.T)

    def _advance(self, state: Array, push: Array) -> Array:
        size = state.shape[1]
        recurrent = self._net.layers.from_state(state)
        gate_inputs = push[:, : 2 * size] + recurrent[:, : 2 * size]
        # The sigmoid, by the quicker tanh.
        gates = 0.5 + 0.5 * np.tanh(0.5 * gate_inputs)
        keep = gates[:, :size]
        reset = gates[:, size:]
        new = recurrent[:, 2 * size :]
        candidate = np.tanh(push[:, 2 * size :] + reset * new)
        self._steps.append(_Step(keep, reset, new, candidate))
        return np.asarray(candidate + keep * (state - candidate))

    def _correct(self, state: Array, seen: Array) -> Array:
        layers = self._net.layers
        both = np.hstack([state, INNOVATION_GAIN * (seen[:, :6] - layers.expected(state))])
        hidden = np.tanh(layers.corrector_in(both))
        self._corrections.append(_Correction(both, hidden))
        return np.asarray(state + layers.corrector_out(hidden))

    def _encoder_gradients(self, by_start: Array) -> tuple[Layer, Layer]:
        layers = self._net.layers
        if self._encoded is None:
            return layers.encoder_in.scaled(0.0), layers.encoder_out.scaled(0.0)
        by_encoded = _back(layers.encoder_out, by_start) * (1 - self._encoded**2)
        return _gradient(self._observation[0], by_encoded), _gradient(self._encoded, by_start)

    def backward(self, by_tip: Array, by_middle: Array | None = None) -> Layers:
        """The gradient of a loss by every layer, given its gradients by `tip` and by `middle`."""
        net = self._net
        layers = net.layers
        states = self.states
        size = states.shape[2]
        observed = len(self._corrections)
        by_joints = self._kinematics.pull_back((by_tip @ net.axes).astype(np.float32))
        if by_middle is not None:
            by_joints += self._to_middle.pull_back((by_middle @ net.axes).astype(np.float32))
        by_bend = float(net.unit_rad) * by_joints
        by_bends = _back(layers.bends_out, by_bend) * (1 - self._bends**2)
        by_states = _back(layers.angles, by_bend) + _back(layers.bends_in, by_bends)
        by_pushes = np.empty((len(self._steps), states.shape[1], 3 * size), np.float32)
        by_recurrent = np.empty_like(by_pushes)
        both = np.empty((observed, states.shape[1], len(layers.corrector_in.weight)), np.float32)
        hidden = np.empty((observed, states.shape[1], len(layers.corrector_in.bias)), np.float32)
        for k, correction in enumerate(self._corrections):
            both[k], hidden[k] = correction
        by_hidden = np.empty_like(hidden)
        by_expected = np.empty_like(both[..., size:])
        by_state = np.zeros_like(states[0])
        for k in reversed(range(len(states))):
            by_state = by_state + by_states[k]
            by_states[k] = by_state
            if k < observed:
                by_hidden[k] = _back(layers.corrector_out, by_state) * (1 - hidden[k] ** 2)
                by_both = _back(layers.corrector_in, by_hidden[k])
                by_expected[k] = -INNOVATION_GAIN * by_both[:, size:]
                by_state = by_state + by_both[:, :size] + _back(layers.expected, by_expected[k])
            if k > 0:
                keep, reset, new, candidate = self._steps[k - 1]
                renewed = by_state * (1 - keep)
                by_new = renewed * (1 - candidate**2)
                by_keep = renewed * keep * (states[k - 1] - candidate)
                through = by_new * reset
                by_reset = through * new * (1 - reset)
                np.concatenate([by_keep, by_reset, by_new], 1, out=by_pushes[k - 1])
                np.concatenate([by_keep, by_reset, through], 1, out=by_recurrent[k - 1])
                by_state = by_state * keep + _back(layers.from_state, by_recurrent[k - 1])
        encoder_in, encoder_out = self._encoder_gradients(by_state)
        return Layers(
            encoder_in=encoder_in,
            encoder_out=encoder_out,
            expected=_gradient(both[..., :size], by_expected),
            corrector_in=_gradient(both, by_hidden),
            corrector_out=_gradient(hidden, by_states[:observed]),
            from_input=_gradient(self._inputs, by_pushes),
            from_state=_gradient(states[:-1], by_recurrent),
            angles=_gradient(states, by_bend),
            bends_in=_gradient(states, by_bends),
            bends_out=_gradient(self._bends, by_bend),
        )
