"""The nominal timing of a path: the plan's own speed, held within the limits and smoothed.

The optimiser starts from it. Its time τ runs only while the arm moves, and so leaves out pauses.

The path is q(s), with s the distance in joint space. Each leg's speed v = ds/dτ comes in 3 steps:

1. Bends cap it. At a constant v, the k-th derivative of q is vᵏ dᵏq/dsᵏ. If that uses a fraction
   uₖ of the limits at v = 1, then v ≤ (budgetₖ / uₖ)^(1/k).
2. Ramps cap its change: |d(v²)/ds| ≤ 2 a(s), with a the acceleration allowed along the path. A
   forward and a backward pass enforce that, as in time-optimal path parameterisation (Bobrow et
   al., 1985).
3. A triangular filter smooths it, because jumps in acceleration would ring the rod's higher modes.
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

# The budgets, the smoothing and the ranges of speed are empirical. They only shape the optimiser's
# start: the limits themselves are its constraints.

# The fraction of the limits that a bend may use, by the order of the derivative.
_BEND_BUDGETS = {
    1: 0.9,  # Speed.
    2: 0.5,  # Acceleration, which a ramp needs too.
    3: 0.5,  # Jerk.
}
# The fraction of the acceleration limits that a change of speed may use.
_RAMP_BUDGET = 0.7
# The width of the smoothing filter, which it also adds to a leg's duration.
_SMOOTHING_FRACTION_OF_LEG = 0.15
_MIN_SMOOTHING_S = 0.03
_MAX_SMOOTHING_S = 0.2
# Creeping wastes time, so the plan's speed is raised to this.
_MIN_SPEED_FRACTION_OF_PEAK = 0.3
# The range of the factor on the plan's speed, relative to planned duration / wanted duration.
_MIN_FACTOR = 0.3
_MAX_FACTOR = 1.4
# They find the factor to (1.4 / 0.3)^(1 / 2⁷), which is 1.2%.
_BISECTIONS = 7
# Six steps span the narrowest smoothing filter. A move of under a second gets shorter ones.
_MAX_STEP_S = 0.005
_MIN_STEP_COUNT = 200
# A straight path uses none of the higher limits, and the caps divide by the usage.
_MIN_USAGE = 1e-6


def _bend_caps_rad_s(at_unit_speed: ArmMotion, limits: Sequence[Limit]) -> Array:
    """Return the highest constant speed at each point of the path, shape (n,)."""
    caps_rad_s = np.full(len(at_unit_speed.position_rad), np.inf)
    for order, budget in _BEND_BUDGETS.items():
        usage = np.maximum(peak_usage(limits, at_unit_speed, order), _MIN_USAGE)
        caps_rad_s = np.minimum(caps_rad_s, (budget / usage) ** (1 / order))
    return caps_rad_s


def _widened(caps_rad_s: Array, step_rad: float) -> Array:
    """Extend each cap to both sides, so that smoothing cannot carry a higher speed into a bend.

    A cap v reaches as far as the arm gets at v in half of the widest filter. The reach is rounded
    down to a power of two, so that a few minimum filters serve all caps.
    """
    reach_steps = caps_rad_s * _MAX_SMOOTHING_S / 2 / step_rad
    widened_rad_s = caps_rad_s
    radius = 1
    while radius < min(reach_steps.max(), len(caps_rad_s)):
        reaching_rad_s = np.where(reach_steps >= radius, caps_rad_s, np.inf)
        widened_rad_s = np.minimum(widened_rad_s, minimum_filter1d(reaching_rad_s, 2 * radius + 1))
        radius *= 2
    return widened_rad_s


def _ramp_caps_rad_s2(at_unit_speed: ArmMotion, limits: Sequence[Limit]) -> Array:
    """Return a(s), the highest acceleration along the path from rest, shape (n,)."""
    # ds/dτ = 0 and d²s/dτ² = 1 leave only the acceleration along the path.
    from_rest = at_unit_speed.warped(np.array([[0.0], [1.0], [0.0]]))
    # A point's cap also holds over the steps to its two neighbours.
    usage = maximum_filter1d(peak_usage(limits, from_rest, order=2), size=3)
    return np.asarray(_RAMP_BUDGET / np.maximum(usage, _MIN_USAGE))


class _LegProfile:
    """The speeds that the limits allow along one leg, on its even grid of n distances."""

    def __init__(self, path: JointPath, leg: Leg, arm: Arm, limits: Sequence[Limit]) -> None:
        self.length_rad = float(np.ptp(leg.distances_rad))
        self._step_rad = self.length_rad / (len(leg.distances_rad) - 1)
        min_speed_rad_s = _MIN_SPEED_FRACTION_OF_PEAK * leg.planned_speeds_rad_s.max()
        self._planned_rad_s = np.maximum(leg.planned_speeds_rad_s, min_speed_rad_s)

        # The last point belongs to the next leg's spline, so it is moved just inside this one.
        inside_rad = np.minimum(leg.distances_rad, np.nextafter(leg.distances_rad[-1], 0))
        derivatives = np.array([path.spline(inside_rad, order) for order in range(4)])
        at_unit_speed = ArmMotion.of(arm, derivatives[:3], jerk_rad_s3=derivatives[3])
        self._caps_rad_s = _widened(_bend_caps_rad_s(at_unit_speed, limits), self._step_rad)
        # G(s) = ∫ 2 a ds. Between two points, v² can change by no more than G does.
        ramps_rad_s2 = _ramp_caps_rad_s2(at_unit_speed, limits)
        self._ramp_integral_rad2_s2 = 2 * self._step_rad * np.cumsum(ramps_rad_s2)

    def speeds(self, factor: float) -> tuple[Array, Array]:
        """Return each point's time, and its highest speed within `factor` times the plan's."""
        squared_speeds = np.minimum(factor * self._planned_rad_s, self._caps_rad_s) ** 2
        # A leg runs from rest to rest.
        squared_speeds[0] = 0
        squared_speeds[-1] = 0

        integral = self._ramp_integral_rad2_s2
        # Speeding up: v²ᵢ ≤ v²ⱼ + Gᵢ − Gⱼ for every earlier j, a running minimum of v² − G.
        squared_speeds = np.minimum.accumulate(squared_speeds - integral) + integral
        # Braking: v²ᵢ ≤ v²ⱼ + Gⱼ − Gᵢ for every later j, the same from the end.
        from_the_end = np.flip(squared_speeds + integral)
        squared_speeds = np.flip(np.minimum.accumulate(from_the_end)) - integral

        speeds_rad_s = np.sqrt(np.maximum(squared_speeds, 0))
        mean_speeds_rad_s = (speeds_rad_s[1:] + speeds_rad_s[:-1]) / 2
        times_s = np.append(0, np.cumsum(self._step_rad / mean_speeds_rad_s))
        return times_s, speeds_rad_s

    def duration_s(self, factor: float) -> float:
        """Return how long the leg takes once it is smoothed."""
        times_s, _ = self.speeds(factor)
        unsmoothed_s = float(times_s[-1])
        return unsmoothed_s + _smoothing_s(unsmoothed_s)

    def smooth_speeds(self, factor: float, step_s: float) -> Array:
        """Return the smoothed speeds every `step_s`, scaled to cover exactly the leg's length."""
        times_s, speeds_rad_s = self.speeds(factor)
        count = max(round(times_s[-1] / step_s), 1)
        middles_s = (np.arange(count) + 0.5) * times_s[-1] / count
        even_rad_s = np.interp(middles_s, times_s, speeds_rad_s)
        triangle_steps = max(round(_smoothing_s(times_s[-1]) / step_s), 2)
        # The triangle's two ends are zero, and would only add a standstill.
        triangle = np.bartlett(triangle_steps + 1)[1:-1]
        smooth_rad_s = np.convolve(even_rad_s, triangle)
        return np.asarray(smooth_rad_s * self.length_rad / (smooth_rad_s.sum() * step_s))


def _smoothing_s(leg_s: float) -> float:
    return min(max(_SMOOTHING_FRACTION_OF_LEG * leg_s, _MIN_SMOOTHING_S), _MAX_SMOOTHING_S)


def _speed_factor(profiles: list[_LegProfile], duration_s: float, planned_s: float) -> float:
    """Return the factor on the plan's speed with which the legs take `duration_s`, if any does.

    The duration falls as the factor grows, so a bisection of its logarithm finds it.
    """
    low = _MIN_FACTOR * planned_s / duration_s
    high = _MAX_FACTOR * planned_s / duration_s
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if sum(profile.duration_s(middle) for profile in profiles) > duration_s:
            low = middle
        else:
            high = middle
    return high


def _distance_over_time(speeds_rad_s: list[float], step_s: float) -> PPoly:
    """Return s(τ), whose rate is the uniform quadratic B-spline with these coefficients.

    A B-spline stays within the range of its coefficients, so the arm never runs backwards.
    """
    degree = 2
    knots_s = (np.arange(len(speeds_rad_s) + degree + 1) - degree) * step_s
    speed = PPoly.from_spline(BSpline(knots_s, np.array(speeds_rad_s), degree))
    # The outer knots only support the basis functions, and lie outside the motion.
    inner = slice(degree, -degree)
    return PPoly(speed.c[:, inner], speed.x[inner]).antiderivative()


class NominalTiming:
    """A smooth motion along a path, which takes about `moving_s` if the limits allow it.

    Attributes:
        stops_s: The times τ of the path's stops, shape (legs + 1,). The last is the duration.
        times_s: A fine, even grid of τ.
        motion: The arm's motion on that grid.
    """

    def __init__(self, path: JointPath, arm: Arm, limits: Sequence[Limit], moving_s: float) -> None:
        self.path = path
        profiles = [_LegProfile(path, leg, arm, limits) for leg in path.legs]
        factor = _speed_factor(profiles, moving_s, path.moving_s)
        # The limits can make it take far longer than was asked, and its steps grow with that.
        takes_s = max(moving_s, sum(profile.duration_s(factor) for profile in profiles))
        step_s = min(_MAX_STEP_S, takes_s / _MIN_STEP_COUNT)

        # Two zero coefficients in a row bring both the speed and the acceleration to zero.
        stop_rad_s = [0.0, 0.0]
        speeds_rad_s = list(stop_rad_s)
        stop_indices = [0]
        for profile in profiles:
            speeds_rad_s += profile.smooth_speeds(factor, step_s).tolist()
            stop_indices.append(len(speeds_rad_s))
            speeds_rad_s += stop_rad_s
        self._distance = _distance_over_time(speeds_rad_s, step_s)
        self.stops_s: Array = np.array(stop_indices) * step_s

        self.times_s: Array = self._distance.x
        joints = self.joints(self.times_s)
        jerk_rad_s3 = np.gradient(joints[2], step_s, axis=0)
        self.motion = ArmMotion.of(arm, joints, jerk_rad_s3)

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
            # The chain rule for s(τ(t)).
            acceleration = acceleration * rates[0] ** 2 + speed * rates[1]
            speed = speed * rates[0]
        return self.path.joints(np.array([distance, speed, acceleration]))
