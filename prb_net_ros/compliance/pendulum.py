"""The rod as the arm feels it: one rigid link on a sprung ball joint near the clamp.

This is the simplest pseudo-rigid-body model. It gives only the load on the arm, and its numbers
are measured on the network. The rod's own motion always comes from the network.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from prb_net_ros.estimation.ringdown import RingDown, fit_ring_down
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.model import Model

# With the pivot at this fraction of the length, the link has the mass distribution of a
# cantilever's first mode. A limp rod pivots at the clamp.
PIVOT_FRACTION = 0.22
# The network's clamp is set moving sideways at this speed, within so many steps, and then watched.
_KICK_M_S = 0.15
_KICK_STEPS = 3
_WATCHED_STEPS = 100
# A direction that gives way less than this, relative to the softer one, rings too weakly to time.
_MIN_RINGING_COMPLIANCE = 0.4
# Bounds on what is measured, which keep the model stable for any network.
_MIN_RELATIVE_COMPLIANCE = 0.02
_MIN_DAMPING_RATIO = 0.002
_MIN_STIFFNESS_1_S2 = 0.5


class Inertia(NamedTuple):
    """Where the pivot is, and the link's moments of mass about it, per kilogram of the rod."""

    pivot_m: float
    first_moment_m: float
    second_moment_m2: float

    @classmethod
    def of(cls, length_m: float, pivot_fraction: float, tip_mass_ratio: float) -> Inertia:
        """Return that of a uniform rod with a weight at its tip."""
        link_m = (1 - pivot_fraction) * length_m
        tip = tip_mass_ratio / (1 + tip_mass_ratio)
        link = (1 - pivot_fraction) * (1 - tip)
        return cls(
            pivot_m=pivot_fraction * length_m,
            first_moment_m=(link / 2 + tip) * link_m,
            second_moment_m2=(link / 3 + tip) * link_m**2,
        )

    @property
    def gravity_1_s2(self) -> float:
        """The squared frequency at which the link would swing without its spring."""
        return GRAVITY_M_S2 * self.first_moment_m / self.second_moment_m2


def tip_mass_ratio(card: Card) -> float:
    """Return the mass at the tip over the rod's own, as fitted; 0 for a trained model."""
    if traits := card.provenance.get("traits"):
        return float(RodParameters(**traits).tip_mass_ratio)
    return 0.0


def outer_point_m(shapes_m: Array) -> Array:
    """Return the point that the link aims at, for shapes `[..., point, xyz]`.

    It lies near four fifths of the length, where the rod's second mode has its node.
    """
    return np.asarray((shapes_m[..., -1, :] + 2 * shapes_m[..., -2, :]) / 3)


@dataclass(frozen=True, eq=False)
class Pendulum:
    """The link's direction u has the energy −s·u + ½ Δ (n·u)² + γ u_z, per unit of inertia.

    Attributes:
        inertia: Its `gravity_1_s2` is γ.
        spring_1_s2: The vector s in the clamp's frame: the unloaded direction times the stiffness.
        stiff_axis: The unit vector n in the clamp's frame, along which the rod bends least.
        extra_stiffness_1_s2: Δ, which is zero for a round rod.
        damping_ratio: Of the first mode.
    """

    inertia: Inertia
    spring_1_s2: Array
    stiff_axis: Array
    extra_stiffness_1_s2: float
    damping_ratio: float

    def at_rest(self, clamp_rotations: Array) -> tuple[Array, Array]:
        """Return the link's resting direction (..., 3), and its softer squared frequency (...)."""
        pull = clamp_rotations @ self.spring_1_s2 - [0, 0, self.inertia.gravity_1_s2]
        stiff_axis = clamp_rotations @ self.stiff_axis
        stiffness = np.linalg.norm(pull, axis=-1, keepdims=True)
        resisted = self.extra_stiffness_1_s2 / (stiffness + self.extra_stiffness_1_s2 + 1e-9)
        pull = pull - resisted * stiff_axis * (pull * stiff_axis).sum(-1, keepdims=True)
        stiffness = np.maximum(np.linalg.norm(pull, axis=-1), _MIN_STIFFNESS_1_S2)
        return rotations.unit(pull + 1e-12), stiffness

    def direction(self, clamp: Motion, shapes_m: Array) -> Array:
        """Return the link's direction for rods of these shapes `[..., point, xyz]`."""
        pivot_m = clamp.position + self.inertia.pivot_m * clamp.rotation[..., 0]
        return rotations.unit(outer_point_m(shapes_m) - pivot_m)


class _Probe:
    """Runs a network from rest, on a clamp at the origin that is tilted as in its training data."""

    def __init__(self, model: Model) -> None:
        self._model = model
        up = np.array(model.card.envelope.up_in_base)
        # Its rows are the world's axes in the clamp's frame, with `up` last.
        self.rotation = np.roll(rotations.frame_along(up, np.eye(3)[0]), -1, axis=1).T
        self._rest = model.rest_state(lambda times_s: self._clamp(times_s, np.zeros((1, 3))), 0.0)

    def _clamp(self, times_s: Array, kicks_m_s: Array) -> Motion:
        reached = np.clip(times_s / (_KICK_STEPS * self._model.card.step_s), 0, 1)
        velocity = reached[:, None, None] * kicks_m_s
        still = np.zeros_like(velocity)
        rotation = np.broadcast_to(self.rotation, (*still.shape, 3))
        return Motion(still, rotation, velocity, still, still, still)

    def outer_points_m(self, kicks_m_s: Array, steps: int) -> Array:
        """Return the outer point as `[row, kick, xyz]`, relative to the clamp."""
        clamp_at = partial(self._clamp, kicks_m_s=kicks_m_s)
        rows = steps * self._model.card.stride
        shapes_m = self._model.roll_out(self._rest, clamp_at, 0.0, rows, None).shape()
        assert shapes_m is not None
        return outer_point_m(shapes_m.astype(float))


class _Ringing(NamedTuple):
    """The squared frequencies of the two bending directions, and the stiffer one in the world."""

    soft_1_s2: float
    stiff_1_s2: float
    stiff_axis: Array
    damping_ratio: float


def _ring_down(deflections_m: Array) -> RingDown:
    """Fit the first mode to `[row, kick]`, starting from ω² = mean v² / mean x²."""
    speeds_m_s = np.diff(deflections_m, axis=0) / STEP_S
    rough_hz = math.sqrt(speeds_m_s.var(0).sum() / deflections_m.var(0).sum()) / (2 * math.pi)
    return fit_ring_down(deflections_m, rough_hz)


def _ringing(probe: _Probe, along: Array, first_row: int) -> _Ringing:
    """Kick the rod in two directions across `along`. The swing's variance goes with 1 / ω²."""
    across = rotations.frame_along(along, np.eye(3)[2]).T[1:]
    points_m = probe.outer_points_m(_KICK_M_S * np.vstack([np.zeros(3), across]), _WATCHED_STEPS)
    # The rod that is not kicked shows the network's slow creep.
    deflections_m = (points_m[first_row:, 1:] - points_m[first_row:, :1]) @ across.T
    flat_m = deflections_m.reshape(-1, 2)
    variances_m2, axes = np.linalg.eigh(flat_m.T @ flat_m)
    stiff_axis, soft_axis = axes.T
    soft = _ring_down(deflections_m @ soft_axis)
    soft_1_s2 = (2 * math.pi * soft.frequency_hz) ** 2
    relative_compliance = max(variances_m2[0] / variances_m2[1], _MIN_RELATIVE_COMPLIANCE)
    stiff_1_s2 = soft_1_s2 / relative_compliance
    if relative_compliance > _MIN_RINGING_COMPLIANCE:
        stiff_1_s2 = (2 * math.pi * _ring_down(deflections_m @ stiff_axis).frequency_hz) ** 2
    if stiff_1_s2 < soft_1_s2:
        # That direction swung less because it is damped more.
        return _Ringing(stiff_1_s2, soft_1_s2, soft_axis @ across, soft.damping_ratio)
    return _Ringing(soft_1_s2, stiff_1_s2, stiff_axis @ across, soft.damping_ratio)


def ring_down_along(model: Model, direction: Array) -> RingDown:
    """Return how a tracker rings after a kick along a unit vector in the clamp's frame."""
    probe = _Probe(model)
    in_world = probe.rotation @ direction
    points_m = probe.outer_points_m(_KICK_M_S * np.outer([0, 1], in_world), _WATCHED_STEPS)
    points_m = points_m[(_KICK_STEPS + 1) * model.card.stride :]
    return _ring_down((points_m[:, 1:] - points_m[:, :1]) @ in_world)


@lru_cache(maxsize=4)
def pendulum_of(model: Model) -> Pendulum:
    """Return the pendulum that rests and rings as a tracker model does. This takes about 50 ms."""
    card = model.card
    probe = _Probe(model)
    rest_m = probe.outer_points_m(np.zeros((1, 3)), 1)[0, 0]
    ringing = _ringing(probe, rest_m, (_KICK_STEPS + 1) * card.stride)
    tip_ratio = tip_mass_ratio(card)

    def spring_1_s2(inertia: Inertia) -> Array:
        """At rest, the spring and gravity together pull along the link by its stiffness."""
        direction = rotations.unit(rest_m - inertia.pivot_m * probe.rotation[:, 0])
        return np.asarray(ringing.soft_1_s2 * direction + [0, 0, inertia.gravity_1_s2])

    at_the_clamp = Inertia.of(card.length_m, 0.0, tip_ratio)
    elastic_fraction = min(math.hypot(*spring_1_s2(at_the_clamp)) / ringing.soft_1_s2, 1.0)
    inertia = Inertia.of(card.length_m, PIVOT_FRACTION * elastic_fraction, tip_ratio)
    return Pendulum(
        inertia=inertia,
        spring_1_s2=spring_1_s2(inertia) @ probe.rotation,
        stiff_axis=ringing.stiff_axis @ probe.rotation,
        extra_stiffness_1_s2=ringing.stiff_1_s2 - ringing.soft_1_s2,
        damping_ratio=max(ringing.damping_ratio, _MIN_DAMPING_RATIO),
    )
