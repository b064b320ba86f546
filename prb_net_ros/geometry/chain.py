"""The tip of a chain of rigid bodies along +x, joined by Rz·Ry joints, and its gradient."""

import numpy as np

from prb_net_ros.geometry.rotations import Array


def element_fractions(elements: int, grading: float) -> Array:
    """The fraction of the rod that each joint stands for; they grow by exp(grading) along it."""
    sizes = np.exp(grading * np.arange(elements) / elements)
    return np.asarray(sizes / sizes.sum())


def weights_at(lengths: Array, fractions: Array) -> Array:
    """`[point, node]`: the weights on a chain's nodes that give points at these fractions of it."""
    places = np.append(0, np.cumsum(lengths)) / np.sum(lengths)
    unit_vectors = np.eye(len(places))
    weights_by_node = [np.interp(fractions, places, unit) for unit in unit_vectors]
    return np.transpose(weights_by_node)


class ChainKinematics:
    """The tip for angles `q[..., 2n]`: p = l₀ x + Rz Ry (l₁ x + ... (lₙ x + marker))."""

    def __init__(self, q: Array, lengths_m: Array, marker_m: Array) -> None:
        angles = np.ascontiguousarray(np.moveaxis(q, -1, 0))
        sin = np.sin(angles)
        cos = np.cos(angles)
        self._sin = sin
        self._cos = cos
        # Each joint's lever: the tip, seen from it, between its two turns and after both.
        self._levers = []
        x, y, z = marker_m.tolist()
        for joint, length_m in reversed(list(enumerate(lengths_m.tolist()[1:]))):
            yaw = 2 * joint
            pitch = 2 * joint + 1
            x = x + length_m
            level = cos[pitch] * x + sin[pitch] * z
            z = cos[pitch] * z - sin[pitch] * x
            x = cos[yaw] * level - sin[yaw] * y
            y = sin[yaw] * level + cos[yaw] * y
            self._levers.append((level, x, y, z))
        self.tip = np.stack([x + float(lengths_m[0]), y, z], -1)

    def pull_back(self, force: Array) -> Array:
        """Jᵀ force: the gradient by `q`, given the gradient by `tip`."""
        sin = self._sin
        cos = self._cos
        torques = []
        fx, fy, fz = np.moveaxis(force, -1, 0)
        for joint, (level, x, y, z) in enumerate(reversed(self._levers)):
            yaw = 2 * joint
            pitch = 2 * joint + 1
            torques.append(x * fy - y * fx)
            fx, fy = cos[yaw] * fx + sin[yaw] * fy, cos[yaw] * fy - sin[yaw] * fx
            torques.append(z * fx - level * fz)
            fx, fz = cos[pitch] * fx - sin[pitch] * fz, sin[pitch] * fx + cos[pitch] * fz
        return np.stack(torques, -1)


def tip(q: Array, lengths_m: Array, marker_m: Array) -> Array:
    """The marker in the chain's base frame."""
    return ChainKinematics(q, lengths_m, marker_m).tip
