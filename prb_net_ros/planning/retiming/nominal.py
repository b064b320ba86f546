"""The nominal timing of a path: the plan's own speed, held within the limits and smoothed.

The optimiser starts from it. Its time τ runs only while the arm moves, and so leaves out pauses.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import BSpline, PPoly
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from prb_net_ros.arm.arm import Arm
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.retiming.path import JointPath, Leg
from prb_net_ros.planning.safety.arm_motion import ArmMotion
from prb_net_ros.planning.safety.limits import Limit, peak_usage

# The fraction of the limits of each order that the speed through a bend may use.
_BEND_BUDGETS = {1: 0.9, 2: 0.5, 3: 0.5}
# The fraction of the acceleration limits that a change of speed may use.
_RAMP_BUDGET = 0.7
# The speed is smoothed over this fraction of a leg's time, within these bounds. That removes the
# jumps in acceleration that would ring the rod's higher modes.
_BLEND_FRACTION = 0.15
_MIN_BLEND_S = 0.03
_MAX_BLEND_S = 0.2
# The plan's speed is raised to this fraction of the leg's peak, because creeping wastes time.
_MIN_SPEED_FRACTION = 0.3
# The plan's speed is multiplied by a factor in this range, to make up for the time that is lost.
_MIN_FACTOR = 0.3
_MAX_FACTOR = 1.4
_BISECTIONS = 7
_SAMPLE_S = 0.005
_MIN_SAMPLES = 200


def _widened(caps_rad_s: Array, step_rad: float) -> Array:
    """Hold each low cap for the distance that is covered at that speed during a blend."""
    reach_steps = caps_rad_s * _MAX_BLEND_S / 2 / step_rad
    widened_rad_s = caps_rad_s
    width = 1
    while width < min(reach_steps.max(), len(caps_rad_s)):
        reaching_rad_s = np.where(reach_steps >= width, caps_rad_s, np.inf)
        widened_rad_s = np.minimum(widened_rad_s, minimum_filter1d(reaching_rad_s, 2 * width + 1))
        width *= 2
    return widened_rad_s


class _LegProfile:
    """The speeds that the limits allow along one leg."""

    def __init__(self, path: JointPath, leg: Leg, arm: Arm, limits: Sequence[Limit]) -> None:
        self.length_rad = float(np.ptp(leg.distances_rad))
        self._step_rad = self.length_rad / (len(leg.distances_rad) - 1)
        floor_rad_s = _MIN_SPEED_FRACTION * leg.planned_speeds_rad_s.max()
        self._planned_rad_s = np.maximum(leg.planned_speeds_rad_s, floor_rad_s)

        # The last point belongs to the next leg's spline.
        inside_rad = np.minimum(leg.distances_rad, np.nextafter(leg.distances_rad[-1], 0))
        derivatives = np.array([path.spline(inside_rad, order) for order in range(4)])
        at_unit_speed = ArmMotion.of(arm, derivatives[:3], derivatives[3])
        caps_rad_s = np.full(len(inside_rad), np.inf)
        for order, budget in _BEND_BUDGETS.items():
            usage = np.maximum(peak_usage(limits, at_unit_speed, order), 1e-6)
            caps_rad_s = np.minimum(caps_rad_s, (budget / usage) ** (1 / order))
        self._caps_rad_s = _widened(caps_rad_s, self._step_rad)

        from_rest = at_unit_speed.warped(np.array([[0.0], [1.0], [0.0]]))
        usage = maximum_filter1d(peak_usage(limits, from_rest, 2), 3)
        ramps_rad_s2 = _RAMP_BUDGET / np.maximum(usage, 1e-6)
        # v² can change by 2 a ds, so this is the most that it can have gained since the start.
        self._gains_rad2_s2 = 2 * self._step_rad * np.cumsum(ramps_rad_s2)

    def speeds(self, factor: float) -> tuple[Array, Array]:
        """Return times, and the highest speeds then that are within `factor` times the plan's."""
        squares = np.minimum(factor * self._planned_rad_s, self._caps_rad_s) ** 2
        squares[[0, -1]] = 0
        gains = self._gains_rad2_s2
        # The forward pass limits speeding up, and the backward pass limits braking.
        squares = np.minimum.accumulate(squares - gains) + gains
        squares = np.minimum.accumulate((squares + gains)[::-1])[::-1] - gains
        speeds_rad_s = np.sqrt(np.maximum(squares, 0))
        steps_s = 2 * self._step_rad / (speeds_rad_s[1:] + speeds_rad_s[:-1])
        return np.append(0, np.cumsum(steps_s)), speeds_rad_s

    def duration_s(self, factor: float) -> float:
        """Return how long the leg takes once it is smoothed."""
        times_s, _ = self.speeds(factor)
        unsmoothed_s = float(times_s[-1])
        return unsmoothed_s + _blend_s(unsmoothed_s)

    def smooth_speeds(self, factor: float, step_s: float) -> Array:
        """Return the speeds every `step_s`, filtered with a triangle, that add up to the length."""
        times_s, speeds_rad_s = self.speeds(factor)
        count = max(round(times_s[-1] / step_s), 1)
        middles_s = (np.arange(count) + 0.5) * times_s[-1] / count
        even_rad_s = np.interp(middles_s, times_s, speeds_rad_s)
        blend_steps = round(_blend_s(times_s[-1]) / step_s)
        width = max(blend_steps - 1, 1)
        smooth_rad_s = np.convolve(even_rad_s, np.bartlett(width + 2)[1:-1])
        return np.asarray(smooth_rad_s * self.length_rad / (smooth_rad_s.sum() * step_s))


def _blend_s(leg_s: float) -> float:
    return min(max(_BLEND_FRACTION * leg_s, _MIN_BLEND_S), _MAX_BLEND_S)


def _speed_factor(profiles: list[_LegProfile], duration_s: float, planned_s: float) -> float:
    """Return the factor on the plan's speed with which the legs take `duration_s`, if any does."""
    low = _MIN_FACTOR * planned_s / duration_s
    high = _MAX_FACTOR * planned_s / duration_s
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if sum(profile.duration_s(middle) for profile in profiles) > duration_s:
            low = middle
        else:
            high = middle
    return high


class NominalTiming:
    """A smooth motion along a path, which takes about `moving_s` if the limits allow it.

    Attributes:
        stops_s: The times τ of the path's stops. The last is the duration.
        times_s: A fine grid of τ.
        motion: The arm's motion on that grid.
    """

    def __init__(self, path: JointPath, arm: Arm, limits: Sequence[Limit], moving_s: float) -> None:
        self.path = path
        profiles = [_LegProfile(path, leg, arm, limits) for leg in path.legs]
        factor = _speed_factor(profiles, moving_s, path.moving_s)
        step_s = min(_SAMPLE_S, moving_s / _MIN_SAMPLES)

        # The speeds are a quadratic B-spline's coefficients, so the arm never runs backwards.
        # Two zeros in a row bring both the speed and the acceleration to zero.
        coefficients = [0.0, 0.0]
        stop_indices = [0]
        for profile in profiles:
            coefficients += profile.smooth_speeds(factor, step_s).tolist()
            stop_indices.append(len(coefficients))
            coefficients += [0.0, 0.0]
        knots_s = (np.arange(len(coefficients) + 3) - 2) * step_s
        speed = PPoly.from_spline(BSpline(knots_s, np.array(coefficients), 2))
        self._distance = PPoly(speed.c[:, 2:-2], speed.x[2:-2]).antiderivative()
        self.stops_s: Array = np.array(stop_indices) * step_s

        self.times_s: Array = knots_s[2:-2]
        joints = self.joints(self.times_s)
        self.motion = ArmMotion.of(arm, joints, np.gradient(joints[2], step_s, axis=0))

    @property
    def duration_s(self) -> float:
        """The time that the arm moves for."""
        return float(self.stops_s[-1])

    def joints(self, nominal_s: Array, rates: Array | None = None) -> Array:
        """Return `[derivative 0..2, ..., joint]` at the times τ.

        Args:
            nominal_s: Any shape.
            rates: The first two derivatives of τ by the true time, if they are not 1 and 0.
        """
        distance = self._distance(nominal_s, 0)
        speed = self._distance(nominal_s, 1)
        acceleration = self._distance(nominal_s, 2)
        if rates is not None:
            acceleration = acceleration * rates[0] ** 2 + speed * rates[1]
            speed = speed * rates[0]
        return self.path.joints(np.array([distance, speed, acceleration]))
