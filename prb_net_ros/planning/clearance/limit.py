"""The limit on where the rod goes: its predicted shapes, with a margin, stay clear of a scene.

The arm's limits bound one moment at a time. This one depends on the whole motion before it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card
from prb_net_ros.network.open_loop_error import open_loop_variance
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.clearance.distance import Clearance, Sweep, least_clearance
from prb_net_ros.planning.clearance.scene import Scene

# The swing is checked for this long after a move, which is two periods of the slowest rod.
SWING_CHECKED_S = 6.0
# A chain of straight links cuts a bent rod's corners, and the calibration is not exact. These
# allow for that: a distance, and a fraction of the rod's length at the tip.
_MIN_ERROR_M = 0.01
_MIN_ERROR_OF_LENGTH = 0.015
# The tip's mean square speed is taken over this time.
_SPEED_MEMORY_S = 1.0


def rod_radius_m(card: Card, diameter_m: float) -> float:
    """Return half of that diameter, or of the model's if that is 0."""
    return (diameter_m or card.diameter_m) / 2


def margins_m(shapes_m: Array, tip_errors_m: Array, radius_m: float) -> Array:
    """Return the margin of each of `shapes_m[row, point, xyz]`.

    An error at the tip, which is given for each row, shrinks in proportion towards the clamp.
    """
    link_lengths_m = np.linalg.norm(np.diff(shapes_m[0], axis=0), axis=1)
    along_m = np.append(0, link_lengths_m.cumsum())
    at_tip_m = tip_errors_m + _MIN_ERROR_OF_LENGTH * along_m[-1]
    return np.asarray(radius_m + _MIN_ERROR_M + np.outer(at_tip_m, along_m / along_m[-1]))


def _open_loop_errors_m(card: Card, velocities_m_s: Array, step_s: float) -> Array:
    """Return the radius of the tip's 95% region at each row, for a model without a marker.

    An error that a swing has caused stays, so the largest speed so far counts.
    """
    rows = round(_SPEED_MEMORY_S / step_s)
    squares_m2_s2 = (velocities_m_s**2).sum(1)
    means_m2_s2 = np.convolve(squares_m2_s2, np.full(rows, 1 / rows))[: len(squares_m2_s2)]
    floor_m2, gain_s2 = open_loop_variance(card, math.inf)
    variances_m2 = floor_m2 + gain_s2 * np.maximum.accumulate(means_m2_s2)
    return np.asarray(np.sqrt(CHI2_95 * variances_m2))


@dataclass(frozen=True)
class ClearanceLimit:
    """A scene, and the rod's diameter if that is not the model's."""

    scene: Scene
    diameter_m: float = 0.0

    def along(
        self, card: Card, roll_out: Callable[[Array], Rollout], duration_s: float
    ) -> Clearance:
        """Return the least clearance during a move and in the swing after it.

        Args:
            card: The model's.
            roll_out: Takes seconds from the move's start to the rod at those times.
            duration_s: Of the move.
        """
        step_s = card.step_s / 2
        times_s = np.arange(0, duration_s + SWING_CHECKED_S, step_s)
        rollout = roll_out(times_s)
        shapes = rollout.shape()
        assert shapes is not None
        shapes_m = shapes[:, 0].astype(float)
        errors_m = _open_loop_errors_m(card, rollout.velocity[:, 0], step_s)
        radius_m = rod_radius_m(card, self.diameter_m)
        sweep = Sweep(times_s, shapes_m, margins_m(shapes_m, errors_m, radius_m))
        return least_clearance(sweep, self.scene)
