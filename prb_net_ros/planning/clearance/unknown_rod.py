"""A cautious bound on where a rod goes, when only its length and its mount are known.

Rods from stiff to limp stand in for it. Each is one link on a sprung pivot, with hardly any
damping, and along each axis it swings at whichever nearby frequency the motion excites most.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.pendulum import PIVOT_FRACTION, Inertia, Pendulum
from prb_net_ros.geometry import poses, rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.distance import Clearance, least_clearance, most_urgent
from prb_net_ros.planning.clearance.limit import ClearanceLimit, Clearances
from prb_net_ros.planning.clearance.parts import Frames, Sweep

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
# A stand-in is also left out unless it has this much room at rest, beyond its margin.
_ROOM_BEYOND_MARGIN_M = 0.05
# A rod whose direction is a guess may point this far beside it, and start this far from the guess.
ROUGH_AIM_RAD = math.radians(15)
_ROUGH_CLAMP_M = 0.04
_ROUGH_AIMS_RAD = (
    (0.0, ROUGH_AIM_RAD, 0.0),
    (0.0, -ROUGH_AIM_RAD, 0.0),
    (0.0, 0.0, ROUGH_AIM_RAD),
    (0.0, 0.0, -ROUGH_AIM_RAD),
)
# One sag of so many is tried in those directions.
_SAGS_AN_AIM = 3


def _aimed(clamp: Motion, aim_rad: Floats) -> Motion:
    return clamp.attach((0.0, 0.0, 0.0, *poses.exp(aim_rad)))


class _StandIn(NamedTuple):
    pendulum: Pendulum
    length_m: float
    radius_m: float
    aim_rad: Floats

    def _sweep(self, times_s: Array, clamp: Motion, directions: Array) -> Sweep:
        pivot_m = self.pendulum.inertia.pivot_m
        pivots_m = clamp.position + pivot_m * clamp.rotation[..., 0]
        link_m = (self.length_m - pivot_m) * directions
        outer_m = [pivots_m + fraction * link_m for fraction in (0, 1 / 3, 2 / 3, 1)]
        shapes_m = np.stack([clamp.position, *outer_m], axis=1)
        margins_m = _MARGIN_OF_LENGTH * self.length_m * np.array([0, 3, 4, 5, 6]) / 6
        return Sweep(times_s, shapes_m, np.tile(self.radius_m + margins_m, (len(times_s), 1)))

    def resting(self, clamp: Motion) -> Sweep:
        """Return it at rest at the clamp's first pose."""
        still = _aimed(clamp[[0, 0]], self.aim_rad)
        return self._sweep(np.arange(2.0), still, self.pendulum.at_rest(still.rotation)[0])

    def moving(self, times_s: Array, clamp: Motion) -> Sweep:
        """Return it under that motion. Its swing s obeys s̈ + 2ζω ṡ + ω² s = −ü − (S/I) a."""
        clamp = _aimed(clamp, self.aim_rad)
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


def _stand_ins(length_m: float, radius_m: float, is_rough: bool) -> Iterator[_StandIn]:
    """Yield rods from limp to stiff. For a rough mount, some of them point beside it."""
    inertia = Inertia.of(length_m, PIVOT_FRACTION, 0.0)
    x_axis, y_axis, _ = np.eye(3)
    for number, sag_rad in reversed(list(enumerate(_SAGS_RAD))):
        spring_1_s2 = inertia.gravity_1_s2 / math.tan(sag_rad) * x_axis
        pendulum = Pendulum(inertia, spring_1_s2, y_axis, 0.0, 0.0)
        yield _StandIn(pendulum, length_m, radius_m, (0.0, 0.0, 0.0))
        if is_rough and number % _SAGS_AN_AIM == 0:
            for aim_rad in _ROUGH_AIMS_RAD:
                yield _StandIn(pendulum, length_m, radius_m, aim_rad)


class UnknownRod:
    """Any rod of this length that has `RESTING_ROOM_M` at the pose that the arm starts from.

    Args:
        length_m: From the clamp to the tip.
        limit: The scene and the body that it must stay clear of.
        clamp: The clamp's motion, of which only the start counts.
        links: The same for the arm's links.
        is_rough: Whether the mount is a guess, and may be off by `ROUGH_AIM_RAD`.

    Raises:
        SettingError: No rod has that room.
    """

    def __init__(
        self, length_m: float, limit: ClearanceLimit, clamp: Motion, links: Frames, is_rough: bool
    ) -> None:
        self._limit = limit
        self._stand_ins: list[_StandIn] = []
        radius_m = (limit.diameter_m or _DEFAULT_DIAMETER_M) / 2
        if is_rough:
            radius_m += _ROUGH_CLAMP_M
        still = Frames(links.origins_m[[0, 0]], links.rotations[[0, 0]])
        resting = []
        for stand_in in _stand_ins(length_m, radius_m, is_rough):
            sweep = stand_in.resting(clamp)
            bare = sweep._replace(margins_m=0 * sweep.margins_m)
            resting.append(least_clearance(bare, limit.scene))
            padded = sweep._replace(margins_m=sweep.margins_m + _ROOM_BEYOND_MARGIN_M)
            if resting[-1].distance_m < RESTING_ROOM_M:
                continue
            if least_clearance(padded, limit.scene).touches:
                continue
            if not limit.body.with_rod(padded, still).touches:
                self._stand_ins.append(stand_in)
        if self._stand_ins:
            return
        best = max(resting, key=lambda clearance: clearance.distance_m)
        found = f"is at most {best.distance_m:.2f} m from {best.name}"
        if best.distance_m >= RESTING_ROOM_M:
            found = "would be too near to the arm, or is too long for that room"
        raise SettingError(
            f"without a model, the rod must rest {RESTING_ROOM_M:g} m from everything, but it "
            f"{found}; move the arm, or give --model"
        )

    def clearances(self, times_s: Array, clamp: Motion, links: Frames) -> Clearances:
        """Return a contact of the arm or of any stand-in, or else their least clearances."""
        found = self._limit.check(times_s, links)
        if found.touches:
            return found
        from_scene = Clearance()
        for number, stand_in in enumerate(self._stand_ins):
            sweep = stand_in.moving(times_s, clamp)
            from_scene = most_urgent(from_scene, least_clearance(sweep, self._limit.scene))
            found = replace(found, rod=from_scene)
            if not found.touches:
                found = replace(found, rod_with_arm=self._limit.body.with_rod(sweep, links))
            if found.touches:
                # It is the likeliest to touch in the next, smaller motion too.
                self._stand_ins.insert(0, self._stand_ins.pop(number))
                break
        return found

    def tip_heights_m(self, times_s: Array, clamp: Motion) -> tuple[float, float]:
        """Return how low and how high the tip of any stand-in goes."""
        tips_m = [stand_in.moving(times_s, clamp).shapes_m[:, -1] for stand_in in self._stand_ins]
        heights_m = np.array(tips_m)[..., 2]
        return float(heights_m.min()), float(heights_m.max())
