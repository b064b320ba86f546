"""A cautious bound on where a rod goes, when only its length and its mount are known.

Rods from stiff to limp stand in for it. Each is one link on a sprung pivot, with hardly any
damping, and along each axis it swings at whichever nearby frequency the motion excites most.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.pendulum import PIVOT_FRACTION, Inertia, Pendulum
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.distance import Clearance, Sweep, least_clearance
from prb_net_ros.planning.clearance.scene import Scene

# The true rod is assumed to rest at least this far from everything. A stand-in that would rest
# nearer is left out, for otherwise the limpest would always lie on the floor.
RESTING_ROOM_M = 0.3
# The angles by which the stand-ins sag from a level clamp.
_SAGS_RAD = np.radians(np.linspace(1, 82, 16))
# The margin at the tip, as a fraction of the length. It covers the gap to the next stand-in, and a
# rod that is a little bent. Half of it applies at the pivot.
_MARGIN_OF_LENGTH = 0.08
# These multiples of a stand-in's frequency are tried.
_FREQUENCY_FACTORS = np.geomspace(0.75, 1.3, 30)
_DAMPING_RATIO = 0.003
_DEFAULT_DIAMETER_M = 0.02


class _StandIn(NamedTuple):
    pendulum: Pendulum
    length_m: float
    radius_m: float

    def _sweep(self, times_s: Array, clamp: Motion, directions: Array) -> Sweep:
        pivot_m = self.pendulum.inertia.pivot_m
        pivots_m = clamp.position + pivot_m * clamp.rotation[..., 0]
        link_m = (self.length_m - pivot_m) * directions
        outer_m = [pivots_m + fraction * link_m for fraction in (0, 1 / 3, 2 / 3, 1)]
        shapes_m = np.stack([clamp.position, *outer_m], axis=1)
        margins_m = _MARGIN_OF_LENGTH * self.length_m * np.array([0, 3, 4, 5, 6]) / 6
        return Sweep(times_s, shapes_m, np.tile(self.radius_m + margins_m, (len(times_s), 1)))

    def resting(self, clamp: Motion) -> Sweep:
        """Return it at rest at the clamp's first pose, with no margin."""
        still = clamp[[0, 0]]
        sweep = self._sweep(np.arange(2.0), still, self.pendulum.at_rest(still.rotation)[0])
        return sweep._replace(margins_m=0 * sweep.margins_m)

    def moving(self, times_s: Array, clamp: Motion) -> Sweep:
        """Return it under that motion. Its swing s obeys s̈ + 2ζω ṡ + ω² s = −ü − (S/I) a."""
        step_s = times_s[1] - times_s[0]
        inertia = self.pendulum.inertia
        rests, stiffness_1_s2 = self.pendulum.at_rest(clamp.rotation)
        pivots_m = clamp.position + inertia.pivot_m * clamp.rotation[..., 0]
        carried = rests + inertia.first_moment_m / inertia.second_moment_m2 * pivots_m
        pushes = -np.diff(carried, 2, axis=0, prepend=carried[:1], append=carried[-1:])
        pushes -= rests * (rests * pushes).sum(1, keepdims=True)

        swings = np.zeros_like(pushes)
        for step_rad in _FREQUENCY_FACTORS * math.sqrt(stiffness_1_s2[0]) * step_s:
            decay = math.exp(-_DAMPING_RATIO * step_rad)
            # The oscillator as a filter, with its poles at decay · exp(±i step_rad).
            denominator = [1, -2 * decay * math.cos(step_rad), decay**2]
            found = lfilter([0, 1], denominator, pushes, axis=0)
            is_larger = abs(found).max(0) > abs(swings).max(0)
            swings[:, is_larger] = found[:, is_larger]
        return self._sweep(times_s, clamp, rotations.unit(rests + swings))


class UnknownRod:
    """Any rod of this length that has `RESTING_ROOM_M` at the pose that `clamp` starts from.

    Raises:
        SettingError: No rod has.
    """

    def __init__(self, length_m: float, diameter_m: float, scene: Scene, clamp: Motion) -> None:
        self._scene = scene
        self._stand_ins: list[_StandIn] = []
        inertia = Inertia.of(length_m, PIVOT_FRACTION, 0.0)
        radius_m = (diameter_m or _DEFAULT_DIAMETER_M) / 2
        x_axis, y_axis, _ = np.eye(3)
        resting = []
        for sag_rad in _SAGS_RAD:
            spring_1_s2 = inertia.gravity_1_s2 / math.tan(sag_rad) * x_axis
            stand_in = _StandIn(
                Pendulum(inertia, spring_1_s2, y_axis, 0.0, 0.0), length_m, radius_m
            )
            resting.append(least_clearance(stand_in.resting(clamp), scene))
            if resting[-1].distance_m >= RESTING_ROOM_M:
                self._stand_ins.append(stand_in)
        if not self._stand_ins:
            best = max(resting, key=lambda clearance: clearance.distance_m)
            raise SettingError(
                f"without a model, the rod must rest {RESTING_ROOM_M:g} m from everything, but it "
                f"is at most {best.distance_m:.2f} m from {best.name}; move the arm, or give "
                "--model"
            )

    def clearance(self, times_s: Array, clamp: Motion) -> Clearance:
        """Return a contact of any stand-in, or else their least clearance."""
        found = []
        for stand_in in self._stand_ins[::-1]:
            found.append(least_clearance(stand_in.moving(times_s, clamp), self._scene))
            if found[-1].touches:
                break
        return min(found, key=lambda clearance: clearance.distance_m)
