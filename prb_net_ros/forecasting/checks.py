"""Whether measurements, model and plan can belong to one set-up."""

import math

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.common.health import Finding, describe
from prb_net_ros.forecasting.base_motion.blending import PlannedMotion
from prb_net_ros.forecasting.base_motion.continuations.damped import BRAKE
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise
from prb_net_ros.forecasting.observer import SCORED_AFTER_S, Observer
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card
from prb_net_ros.network.uncertainty import PLANNED
from prb_net_ros.settings import Rig

# The longest rod that is believed while there is no model.
LONGEST_ROD_M = 3.0
# Further than this from its plan, the robot is beyond a controller's usual tolerances.
_ASTRAY_M = 0.05
_ASTRAY_RAD = 0.15
# An arm that wobbles this far across its plans doubles the error at the tip of a long rod.
_GIVES_WAY_FAR_M = 0.0008
# Recent errors are always a fault beyond this fraction of the rod's length.
_MAX_ERROR_OF_LENGTH = 0.045
# Smaller ones are a fault if they exceed both the model's score and its table by these factors.
_MAX_OVER_SCORE = 2.5
_MAX_OVER_TABLE = 1.5
_MARKER_NOISE_M = 0.002
# A steady error along the rod counts from this size, beyond what the table allows.
_SLIPPED_M = 0.015
# An error of this many times the limit need last for only so many forecasts, or about 1.5 s.
_GROSS_FACTOR = 3.0
_NEWEST_FORECASTS = 12
# The envelope is checked on differences over this time, which averages the arm's vibration out.
_ENVELOPE_STEP_S = 0.08


def reach_problem(distance_m: float, length_m: float) -> str | None:
    """The likely cause if a tip `distance_m` from its mount cannot be on the rod."""
    if distance_m <= 1.05 * length_m + 0.1:
        return None
    if distance_m > 100 * length_m:
        return "the mocap seems to send millimetres; set mocap.unit to mm"
    advice = "check mocap.up_axis, the calibration (`prb-net calibrate` or `fit`) and the model"
    if distance_m < LONGEST_ROD_M:
        return f"a longer rod needs a model of its own; otherwise {advice}"
    return advice


def _has_slipped(residuals_m: Array, axial_variance_m2: float) -> bool:
    """Return whether the rod has moved along its clamp.

    A rod hardly stretches, so a steady error along it cannot come from the model.
    """
    axial_bias_m = abs(float(np.median(residuals_m[:, 0])))
    return axial_bias_m > _MAX_OVER_SCORE * math.sqrt(axial_variance_m2) + _SLIPPED_M


def _speed_over_take(card: Card, tip_m2_s2: float) -> float:
    """Return how many times as fast the tip is as in the model's take, and at least 1."""
    take_m_s = card.scores.get("open_loop_speed_m_s")
    if not take_m_s:
        return 1.0
    return max(1.0, math.sqrt(tip_m2_s2) / take_m_s)


def excessive_error_m(observer: Observer, speed_m2_s2: float, tip_m2_s2: float) -> float | None:
    """Return the recent forecasts' median error, if it is far above the model's usual one.

    Args:
        observer: Has the model and its recent errors.
        speed_m2_s2: The mean square speed that the model's tables of errors take.
        tip_m2_s2: The mean square speed of the tip alone.
    """
    model = observer.model
    score_m = observer.score_m
    if score_m is None:
        return None
    residuals_m = observer.residuals_m
    limit_m = _MAX_ERROR_OF_LENGTH * model.card.length_m
    own_m = model.card.scores.get("position_rmse_m")
    if own_m and model.tables and model.is_tracker:
        # Faster motion than the take's errs more. The score and the table each give a limit for
        # that, and the larger counts.
        own_m *= _speed_over_take(model.card, tip_m2_s2)
        along, across = model.tables[PLANNED].at(round(SCORED_AFTER_S / STEP_S), speed_m2_s2)
        expected_m = max(_MAX_OVER_SCORE * own_m, _MAX_OVER_TABLE * math.sqrt(along + 2 * across))
        limit_m = min(limit_m, expected_m + _MARKER_NOISE_M)
        if _has_slipped(residuals_m, along):
            return score_m
    if score_m > limit_m:
        return score_m
    newest_m = float(np.median(np.linalg.norm(residuals_m[-_NEWEST_FORECASTS:], axis=1)))
    return newest_m if newest_m > _GROSS_FACTOR * limit_m else None


def envelope(
    card: Card, robot: FilteredRobot, trajectory: Trajectory | None, horizon_s: float
) -> list[Finding]:
    """Whether the recent or planned motion leaves the training data."""
    ahead_s = 0.0
    if trajectory:
        ahead_s = min(horizon_s, 2.0, trajectory.end_s - robot.time_s)
    times_s = robot.time_s + np.arange(-3 * _ENVELOPE_STEP_S, ahead_s + 1e-6, _ENVELOPE_STEP_S)
    times_s = times_s[times_s > robot.filter.started_s + 0.04]
    if len(times_s) < 2:
        return []
    if trajectory:
        base_at = robot.base_at(PlannedMotion(trajectory, BRAKE, None))
    else:
        base_at = robot.base_at(BRAKE)
    base = base_at(times_s)
    # Filtered accelerations hold the arm's vibration, which is no reason to warn.
    base.acceleration = np.diff(base.velocity, axis=0) / _ENVELOPE_STEP_S
    base.angular_acceleration = np.diff(base.angular_velocity, axis=0) / _ENVELOPE_STEP_S
    breaches = card.envelope.breaches(base)
    return [describe("model.envelope", "; ".join(breaches))] if breaches else []


def giving_way(rig: Rig, noise: TrackingNoise, command: Trajectory | None) -> list[Finding]:
    """Whether the arm runs a joint plan, and a parameter for its model is missing."""
    if command is None or command.joints is None:
        return []
    if rig.has_gains:
        return [] if rig.rod_mass else [describe("plan.mass")]
    if noise.typical_error_m > _GIVES_WAY_FAR_M:
        return [describe("plan.gains", 1e3 * noise.typical_error_m)]
    return []


def astray(robot: FilteredRobot, trajectory: Trajectory | None) -> list[Finding]:
    """Whether the robot is not where its plan has it."""
    if trajectory is None:
        return []
    wanted = trajectory.at_instant(robot.time_s)[0, 0]
    pose = robot.filter.pose
    if trajectory.offset is not None:
        wanted = wanted - trajectory.offset
    off_m = math.dist(wanted[:3], pose[:3])
    off_rad = poses.angle_between(wanted[3:], pose[3:])
    far = off_m > _ASTRAY_M or off_rad > _ASTRAY_RAD
    return [describe("plan.astray", off_m, off_rad)] if far else []
