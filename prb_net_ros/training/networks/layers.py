"""Layers that work on whole batches and map one to one onto ONNX operators."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prb_net_ros.network.weights import Layer


class Scaling(eqx.Module):
    """A fixed shift and scale, kept out of the optimiser's reach."""

    centre: tuple[float, ...] = eqx.field(static=True)
    scale: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, centre: np.ndarray, scale: np.ndarray) -> None:
        self.centre = tuple(centre.tolist())
        self.scale = tuple(scale.tolist())

    def __call__(self, x: Array) -> Array:
        """Shifted and scaled."""
        return (x - jnp.array(self.centre)) / jnp.array(self.scale)

    def plain(self) -> Layer:
        """Return the weights as numpy arrays."""
        return Layer(np.diag(1 / np.array(self.scale)), -np.divide(self.centre, self.scale))


class Dense(eqx.Module):
    """x W + b."""

    weight: Array
    bias: Array

    def __init__(self, inputs: int, outputs: int, key: Array, gain: float = 1.0) -> None:
        self.weight = gain * jax.random.normal(key, (inputs, outputs)) / np.sqrt(inputs)
        self.bias = jnp.zeros(outputs)

    def __call__(self, x: Array) -> Array:
        """Apply it to x with any leading axes."""
        return x @ self.weight + self.bias

    def plain(self) -> Layer:
        """Return the weights as numpy arrays."""
        return Layer(np.asarray(self.weight), np.asarray(self.bias))


class Mlp(eqx.Module):
    """Dense layers with tanh between them; `gain` scales the last one's initial weights."""

    layers: list[Dense]

    def __init__(self, sizes: list[int], key: Array, gain: float = 1.0) -> None:
        keys = jax.random.split(key, len(sizes))
        layers = []
        last = len(sizes) - 2
        for index in range(last):
            layers.append(Dense(sizes[index], sizes[index + 1], keys[index]))
        layers.append(Dense(sizes[last], sizes[last + 1], keys[last], gain))
        self.layers = layers

    def __call__(self, x: Array) -> Array:
        """Apply it to x with any leading axes."""
        for layer in self.layers[:-1]:
            x = jnp.tanh(layer(x))
        return self.layers[-1](x)

    def plain(self) -> list[Layer]:
        """Return the weights as numpy arrays."""
        return [layer.plain() for layer in self.layers]


def _sigmoid(x: Array) -> Array:
    """XLA's tanh is faster than its logistic function."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)


def gru_update(state: Array, from_input: Array, from_state: Array) -> Array:
    """The next state, given the input's and the state's terms of the three gates."""
    keep, reset, new = jnp.split(from_input, 3, -1)
    state_keep, state_reset, state_new = jnp.split(from_state, 3, -1)
    candidate = jnp.tanh(new + _sigmoid(reset + state_reset) * state_new)
    return candidate + _sigmoid(keep + state_keep) * (state - candidate)


class Gru(eqx.Module):
    """A GRU cell in ONNX's gate order (update, reset, candidate), linear before reset."""

    from_input: Dense
    from_state: Dense

    def __init__(self, inputs: int, size: int, key: Array, keep_logit: float) -> None:
        first, second = jax.random.split(key)
        layer = Dense(inputs, 3 * size, first, 0.5)
        bias = layer.bias.at[:size].set(keep_logit)
        self.from_input = eqx.tree_at(lambda dense: dense.bias, layer, bias)
        self.from_state = Dense(size, 3 * size, second, 0.7)

    def __call__(self, state: Array, projected_input: Array) -> Array:
        """`projected_input` is `from_input(x)`, which may be computed for all steps at once."""
        return gru_update(state, projected_input, self.from_state(state))


def soft_length(errors: Array, floor: float) -> Array:
    """Return √(|e|² + floor²) over the last axis, which has a gradient at 0 too."""
    return jnp.sqrt((errors**2).sum(-1) + floor**2)
