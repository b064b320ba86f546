"""The rod from the flange on, and a margin for all that its model does not know.

A marker on the tip does not show where the rest of the rod is. `fit` takes a stiff butt or a handle
for part of the mount, and spreads a bend at one place over the whole length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import MIDDLE_FRACTION, Card
from prb_net_ros.network.family import RodParameters
from prb_net_ros.planning.clearance.parts import Sweep

# The clamp is taken to be as wide as the flange. An ordinary one ends this near to the flange.
CLAMP_RADIUS_M = 0.03
_LONGEST_CLAMP_M = 0.2
# The stiff part before the mount is cut into pieces of at most this, each with its own margin.
_PIECE_M = 0.1
# A chain of straight links cuts a bent rod's corners, and the calibration is not exact. These
# allow for that: a distance, and a fraction of the rod's length at the tip.
_MIN_ERROR_M = 0.01
_MIN_ERROR_OF_LENGTH = 0.015
# An elbow of θ lies up to θ L / 4 from the rod's chord, and `fit` finds about 0.7 of its angle.
_ELBOW_M_A_RAD_M = 0.35
# The elbow may be anywhere between these fractions of the length.
_ELBOW_FRACTIONS = (0.3, 0.85)
# A bend that `fit` has in the wrong place moves the mount by up to this.
_MAX_MOUNT_SHIFT_M = 0.1
# `fit` finds no mount better than this.
_MIN_MOUNT_ERROR_M = 0.025
# A shape that is known less well than this gets a warning.
_WORTH_SAYING_M = 0.1


def rod_radius_m(card: Card, diameter_m: float) -> float:
    """Return half of that diameter, or of the model's if that is 0."""
    return (diameter_m or card.diameter_m) / 2


def least_tip_margin_m(card: Card, diameter_m: float) -> float:
    """Return the margin of the tip, if the forecast had no error."""
    return rod_radius_m(card, diameter_m) + _MIN_ERROR_M + _MIN_ERROR_OF_LENGTH * card.length_m


def lengths_along_m(shape_m: Array) -> Array:
    """Return how far along the rod each of `shape_m[point, xyz]` is."""
    return np.append(0, np.linalg.norm(np.diff(shape_m, axis=0), axis=1).cumsum())


def _stiff_length_m(mount: Floats) -> float:
    """Return how far the rod's axis runs back from the mount, to its point nearest the flange."""
    direction = rotations.to_matrix(np.array(mount[3:]))[:, 0]
    return max(float(direction @ mount[:3]), 0.0)


def rod_start_m(mount: Floats) -> Array:
    """Return where the clamp is taken to end and the rod to start, in the flange's frame."""
    direction = rotations.to_matrix(np.array(mount[3:]))[:, 0]
    return np.asarray(mount[:3] - _stiff_length_m(mount) * direction)


def with_stiff_part(shapes_m: Array, directions: Array, mount: Floats) -> Array:
    """Return `shapes_m[row, point, xyz]` with points before them, back to the rod's start.

    `directions[row, xyz]` are those in which the rod leaves the mount.
    """
    length_m = _stiff_length_m(mount)
    pieces = math.ceil(length_m / _PIECE_M)
    behind_m = np.linspace(length_m, 0, pieces, endpoint=False)
    before_m = shapes_m[:, :1] - behind_m[:, None] * directions[:, None]
    return np.concatenate([before_m, shapes_m], axis=1)


def _found_mount_error_m(mount: Floats) -> float:
    """Return how far off a mount from `fit` may be. An ordinary clamp is on the flange's axis."""
    x, y, z = rod_start_m(mount)
    off_axis_m = math.hypot(x, y, z - np.clip(z, 0, _LONGEST_CLAMP_M))
    return max(off_axis_m, _MIN_MOUNT_ERROR_M)


@dataclass(frozen=True)
class WholeRod:
    """A model's rod on its mount.

    Attributes:
        mount: In the flange's frame.
        radius_m: Half of the rod's thickness.
        bend_rad: The unloaded rod's bend, as `fit` has found it.
        elbow_m: How far the middle of a rod that fits equally well may be from the model's.
        misplaced_m: How far the mount that `fit` has found may be from the true one.
    """

    mount: Floats
    radius_m: float
    bend_rad: float = 0.0
    elbow_m: float = 0.0
    misplaced_m: float = 0.0

    @classmethod
    def of(cls, card: Card, mount: Floats, diameter_m: float) -> WholeRod:
        """Return the rod of a model. A `diameter_m` of 0 stands for the model's."""
        radius_m = rod_radius_m(card, diameter_m)
        if "traits" not in card.provenance or card.from_torques:
            return cls(mount, radius_m)
        rod = RodParameters(**card.provenance["traits"])
        bend_rad = math.hypot(rod.bend_y, rod.bend_z)
        # Gravity pulls a soft rod straight, wherever its bend is.
        unstraightened_m = card.length_m * max(1 - float(rod.softness), 0.0)
        elbow_m = _ELBOW_M_A_RAD_M * bend_rad * (_stiff_length_m(mount) + unstraightened_m)
        if middle_fraction := card.provenance.get(MIDDLE_FRACTION):
            # An elbow can then hide only between the middle marker and one of the ends. That span
            # has its share of both the length and the bend.
            hidden_m = elbow_m * max(middle_fraction, 1 - middle_fraction) ** 2
            elbow_m = min(elbow_m, hidden_m + card.scores["middle_to_chain_rmse_m"])
        misplaced_m = 0.0 if card.has_given_mount else _found_mount_error_m(mount)
        return cls(mount, radius_m, bend_rad, elbow_m, misplaced_m)

    def _shape_errors_m(self, fractions: Array) -> Array:
        """Return how far the true rod may be from the model's, at these fractions of its length."""
        at_start_m = min(self.elbow_m, _MAX_MOUNT_SHIFT_M)
        places = [0, *_ELBOW_FRACTIONS, 1]
        from_bend_m = np.interp(fractions, places, [at_start_m, self.elbow_m, self.elbow_m, 0])
        return np.asarray(from_bend_m + self.misplaced_m * (1 - fractions))

    def sweep(
        self, times_s: Array, shapes_m: Array, directions: Array, tip_errors_m: Array
    ) -> Sweep:
        """Return the model's shapes `[row, point, xyz]` from the clamp on, with their margins.

        An error at the tip, which is given for each row, shrinks in proportion towards the clamp.
        The shape's error is independent of it, so the two add as squares.
        """
        shapes_m = with_stiff_part(shapes_m, directions, self.mount)
        along_m = lengths_along_m(shapes_m[0])
        fractions = along_m / along_m[-1]
        at_tip_m = tip_errors_m + _MIN_ERROR_OF_LENGTH * along_m[-1]
        errors_m = np.hypot(np.outer(at_tip_m, fractions), self._shape_errors_m(fractions))
        return Sweep(times_s, shapes_m, self.radius_m + _MIN_ERROR_M + errors_m)

    @property
    def warning(self) -> str | None:
        """Why the margin is large, if it is."""
        if self.elbow_m + self.misplaced_m < _WORTH_SAYING_M:
            return None
        margin = (
            "so the shape between clamp and tip is not known, and the margin there has up to "
            f"{100 * (self.elbow_m + self.misplaced_m):.0f} cm for that"
        )
        if self.elbow_m > self.misplaced_m:
            return (
                f"the rod moves as one that is bent by {math.degrees(self.bend_rad):.0f}°. A "
                f"marker on its tip does not show where, {margin}"
            )
        return (
            f"fit has the rod start {100 * np.linalg.norm(rod_start_m(self.mount)):.0f} cm from "
            f"the flange, where no ordinary clamp is, {margin}. For a rod on a stiff handle, fit "
            "again without --length. For such a clamp, give fit its mount.translation"
        )
