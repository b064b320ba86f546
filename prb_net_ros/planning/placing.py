"""A move that leaves the rod's tip at rest at a given point.

The pendulum gives the resting tip cheaply for any joints, and so leads the search. The network then
says how far off the pendulum is at the joints found, and the search is repeated with that offset.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.plan import JointPlan, quintic_plan, rounded_for_a_goal
from prb_net_ros.common.errors import ModelError, PlanError
from prb_net_ros.compliance.loaded_arm import LoadedArm
from prb_net_ros.compliance.pendulum import pendulum_of
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.network.open_loop_error import open_loop_variance
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.problem import Measurement, RetimingProblem, mount_on_flange
from prb_net_ros.planning.retiming.retime import RetimedPlan, retime
from prb_net_ros.planning.safety.limits import JointRange, Limit
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.planning.swing import RodOnArm
from prb_net_ros.settings import Settings

# The search ends once the network's tip is this near.
_NEAR_ENOUGH_M = 0.001
# A point that it misses by more than this is out of reach.
_MAX_MISS_M = 0.005
_MAX_ROUNDS = 8
# Each joint stays this near to its start.
MAX_TURN_RAD = 1.6
# It also stays this far from the ends of its range.
_RANGE_MARGIN_RAD = 0.1
# A radian of a joint costs as much as missing the point by this. That is little, so it only chooses
# among the poses that reach the point.
_JOINT_COST_M = 0.002
# So does a radian of the clamp's tilt, since a model is best at the tilt that it was fitted at.
_TILT_COST_M = 0.006
_DIFFERENCE_STEP_RAD = 1e-6
# The move is planned to take at least this many periods of the rod.
_PERIODS = 1.6
# It uses at most this fraction of the arm's limits.
_LIMIT_FRACTION = 0.3
# A minimum-jerk move of 1 in 1 s has this peak speed and this peak acceleration.
_PEAK_SPEED = 1.875
_PEAK_ACCELERATION = 5.774
# Each radian of tilt adds an error of this fraction of how far gravity can bend the rod.
_ERROR_A_RADIAN = 0.04


@dataclass(frozen=True)
class PlacedPlan(RetimedPlan):
    """A retimed move, and the RMS distance from the point at which the tip is expected to rest."""

    expected_error_m: float = 0.0


class _RestingTip:
    """Where the tip rests for given joints, by the pendulum and by the network."""

    def __init__(self, model: Model, arm: Arm, mount: Floats, loaded: LoadedArm | None) -> None:
        self._model = model
        self._arm = arm
        self._mount = mount
        self._loaded = loaded
        self._pendulum = pendulum_of(model)

    def roughly(self, joints_rad: Array) -> tuple[Array, Array]:
        """Return the pendulum's tip, and the vertical in the clamp's frame, for `[..., joint]`."""
        clamp_m, rotation = LinkFrames.of(self._arm, joints_rad).on_flange(self._mount)
        pivot_m = self._pendulum.inertia.pivot_m
        link_m = (self._model.card.length_m - pivot_m) * self._pendulum.at_rest(rotation)[0]
        return clamp_m + pivot_m * rotation[..., 0] + link_m, rotation[..., 2, :]

    def by_network(self, joints_rad: Array) -> Array:
        """Return the network's tip for one commanded pose."""
        rod = RodOnArm.at_rest(self._model, self._arm, self._mount, joints_rad, self._loaded)

        def standing(times_s: Array) -> Array:
            joints = np.zeros((3, len(times_s), 1, len(joints_rad)))
            joints[0] = joints_rad
            return joints

        return np.asarray(rod.roll_out(standing, np.zeros(1)).position[0, 0])


def _bounds_rad(start_rad: Array, limits: list[Limit]) -> tuple[Array, Array]:
    lower_rad = start_rad - MAX_TURN_RAD
    upper_rad = start_rad + MAX_TURN_RAD
    for limit in limits:
        if isinstance(limit, JointRange):
            lower_rad = np.maximum(lower_rad, limit.lower_rad + _RANGE_MARGIN_RAD)
            upper_rad = np.minimum(upper_rad, limit.upper_rad - _RANGE_MARGIN_RAD)
    # A joint that starts nearer to its end may stay there.
    return np.minimum(lower_rad, start_rad - 1e-9), np.maximum(upper_rad, start_rad + 1e-9)


def _goal_rad(tip: _RestingTip, point_m: Array, start_rad: Array, limits: list[Limit]) -> Array:
    """Return joints near the start at which the tip rests at the point, or raise `PlanError`."""
    start_up = tip.roughly(start_rad)[1]
    offset_m = np.zeros(3)

    def residuals(joints_rad: Array) -> Array:
        tips_m, ups = tip.roughly(joints_rad)
        costs = _JOINT_COST_M * (joints_rad - start_rad), _TILT_COST_M * (ups - start_up)
        return np.concatenate([tips_m + offset_m - point_m, *costs], axis=-1)

    def jacobian(joints_rad: Array) -> Array:
        count = len(joints_rad)
        nudged = residuals(joints_rad + _DIFFERENCE_STEP_RAD * np.eye(count + 1, count, -1))
        return np.asarray((nudged[1:] - nudged[0]).T / _DIFFERENCE_STEP_RAD)

    bounds = _bounds_rad(start_rad, limits)
    goal_rad = start_rad
    misses: list[tuple[float, Array, Array]] = []
    for _ in range(_MAX_ROUNDS):
        goal_rad = least_squares(residuals, goal_rad, jacobian, bounds, ftol=1e-3, max_nfev=40).x
        tip_m = tip.by_network(goal_rad)
        offset_m = tip_m - tip.roughly(goal_rad)[0]
        misses.append((math.dist(tip_m, point_m), tip_m, goal_rad))
        if misses[-1][0] < _NEAR_ENOUGH_M:
            break
    miss_m, tip_m, goal_rad = min(misses, key=lambda miss: miss[0])
    if not miss_m < _MAX_MISS_M:
        nearest = " ".join(f"{value:.3f}" for value in tip_m)
        raise PlanError(
            f"the point is out of reach: with each joint within {MAX_TURN_RAD:g} rad of the start, "
            f"the tip gets no nearer than {100 * miss_m:.1f} cm, at {nearest}"
        )
    return goal_rad


def gentle_move(model: Model, arm: Arm, start_rad: Array, goal_rad: Array) -> JointPlan:
    """Return a minimum-jerk move along the straight line in joint space, slow for this rod."""
    pendulum = pendulum_of(model)
    stiffness_1_s2 = math.hypot(*pendulum.spring_1_s2, pendulum.inertia.gravity_1_s2)
    period_s = 2 * math.pi / math.sqrt(stiffness_1_s2)
    turns_rad = abs(goal_rad - start_rad) / _LIMIT_FRACTION
    duration_s = max(
        _PERIODS * period_s,
        (_PEAK_SPEED * turns_rad / arm.speed_rad_s).max(),
        math.sqrt((_PEAK_ACCELERATION * turns_rad / arm.acceleration_rad_s2).max()),
    )
    joints = np.zeros((3, 2, arm.joint_count))
    joints[0] = start_rad, goal_rad
    return quintic_plan(np.array([0.0, round(duration_s, 2)]), rounded_for_a_goal(joints))


def _expected_error_m(model: Model, up: Array) -> float:
    """Return the model's RMS error at rest, with this vertical in the clamp's frame."""
    card = model.card
    pendulum = pendulum_of(model)
    gravity_1_s2 = pendulum.inertia.gravity_1_s2
    sag_m = card.length_m * gravity_1_s2 / (math.hypot(*pendulum.spring_1_s2) + gravity_1_s2)
    tilt_rad = math.acos(min(float(up @ card.envelope.up_in_base), 1.0))
    floor_m2, _ = open_loop_variance(card, math.inf)
    return math.hypot(math.sqrt(2 * floor_m2), _ERROR_A_RADIAN * sag_m * tilt_rad)


def _friction_error_m(loaded: LoadedArm | None, goal_rad: Array, point_m: Array) -> float:
    """Return the tip's RMS error from joints that stop anywhere within ± friction / p."""
    if loaded is None:
        return 0.0
    by_joint_m_rad = LinkFrames.of(loaded.arm, goal_rad).point_velocities(point_m)
    bands_rad = loaded.arm.friction_n_m / loaded.stiffness_n_m_rad
    return float(np.linalg.norm(bands_rad[:, None] * by_joint_m_rad)) / math.sqrt(3)


def _require_tracker(model: Model) -> None:
    if not model.is_tracker:
        raise ModelError(
            f"{model.name} needs a marker; place needs a tracker, such as `fit` writes"
        )


def loaded_arm(
    settings: Settings,
    model: Model,
    joints_rad: Array,
    joint_prefix: str | None = None,
    measured: Measurement | None = None,
) -> LoadedArm | None:
    """Return the model of the arm under its controller, if the settings have gains."""
    arm, _ = arm_and_limits(settings, joint_prefix)
    mount = mount_on_flange(settings, arm, joints_rad, measured)
    return LoadedArm.of(settings, model, arm, mount)


def move_joints(
    goal_rad: Array,
    start_rad: Array,
    settings: Settings,
    model: Model,
    joint_prefix: str | None = None,
    measured: Measurement | None = None,
    scene: Scene | None = None,
) -> RetimedPlan:
    """Return the retimed straight move between two commanded poses.

    `RetimingProblem.of` describes the other arguments.

    Raises:
        PlanError: The move is not safe.
    """
    _require_tracker(model)
    arm, _ = arm_and_limits(settings, joint_prefix)
    plan = gentle_move(model, arm, start_rad, goal_rad)
    return retime(RetimingProblem.of(plan, settings, model, joint_prefix, measured, scene))


def place(
    point_m: ArrayLike,
    start_rad: Array,
    settings: Settings,
    model: Model,
    joint_prefix: str | None = None,
    measured: Measurement | None = None,
    scene: Scene | None = None,
) -> PlacedPlan:
    """Return the retimed move from the command `start_rad` that rests the tip at `point_m`.

    The point is in the robot's frame. `RetimingProblem.of` describes the other arguments.

    Raises:
        PlanError: The point is out of reach, or the move is not safe.
    """
    try:
        point = np.array(point_m, float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise PlanError("the point must be three finite numbers: x, y and z in metres")
    _require_tracker(model)
    arm, limits = arm_and_limits(settings, joint_prefix)
    mount = mount_on_flange(settings, arm, start_rad, measured)
    loaded = LoadedArm.of(settings, model, arm, mount)
    tip = _RestingTip(model, arm, mount, loaded)
    goal_rad = _goal_rad(tip, point, start_rad, limits)
    result = move_joints(goal_rad, start_rad, settings, model, joint_prefix, measured, scene)
    values = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    rod_error_m = _expected_error_m(model, tip.roughly(goal_rad)[1])
    arm_error_m = _friction_error_m(loaded, goal_rad, point)
    return PlacedPlan(**values, expected_error_m=math.hypot(rod_error_m, arm_error_m))
