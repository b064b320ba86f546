"""Whether measurements, model and plan can belong to one set-up."""

import math

import numpy as np

from prb_net_ros.base_motion.blending import PlannedMotion
from prb_net_ros.base_motion.continuations.damped import BRAKE
from prb_net_ros.base_motion.track import RobotTrack
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry import poses
from prb_net_ros.health import Finding, describe
from prb_net_ros.network.card import Card

LONGEST_ROD_M = 3.0  # What is believed while there is no model.
_ASTRAY_M, _ASTRAY_RAD = 0.05, 0.15
_BAD_SCORE = 0.045  # of the rod's length
_ENVELOPE_STEP_S = 0.08


def reach_problem(distance_m: float, length_m: float) -> str | None:
    """The likely cause if a tip `distance_m` from its mount cannot be on the rod."""
    if distance_m <= 1.05 * length_m + 0.1:
        return None
    if distance_m > 100 * length_m:
        return "the mocap seems to send millimetres; set mocap.unit to mm"
    return "check mocap.up_axis, the calibration (`prb-net calibrate` or `fit`) and the model"


def score(card: Card, score_m: float | None) -> list[Finding]:
    """Whether past forecasts missed by more than the right model would."""
    bad = (score_m or 0.0) > _BAD_SCORE * card.length_m
    return [describe("model.score", score_m)] if bad else []


def envelope(
    card: Card, robot: RobotTrack, trajectory: Trajectory | None, horizon_s: float
) -> list[Finding]:
    """Whether the recent or planned motion leaves the training data."""
    ahead_s = min(horizon_s, 2.0, trajectory.end_s - robot.time_s) if trajectory else 0.0
    times_s = robot.time_s + np.arange(-3 * _ENVELOPE_STEP_S, ahead_s + 1e-6, _ENVELOPE_STEP_S)
    times_s = times_s[times_s > robot.filter.started_s + 0.04]
    if len(times_s) < 2:
        return []
    base = robot.base_at(PlannedMotion(trajectory, BRAKE, None) if trajectory else BRAKE)(times_s)
    # Filtered accelerations hold the arm's vibration, which is no reason to warn.
    base.acceleration = np.diff(base.velocity, axis=0) / _ENVELOPE_STEP_S
    base.angular_acceleration = np.diff(base.angular_velocity, axis=0) / _ENVELOPE_STEP_S
    breaches = card.envelope.breaches(base)
    return [describe("model.envelope", "; ".join(breaches))] if breaches else []


def astray(robot: RobotTrack, trajectory: Trajectory | None) -> list[Finding]:
    """Whether the robot is not where its plan has it."""
    if trajectory is None:
        return []
    wanted, pose = trajectory.at_instant(robot.time_s)[0, 0], robot.filter.pose
    wanted = wanted if trajectory.offset is None else wanted - trajectory.offset
    off_m = math.dist(wanted[:3], pose[:3])
    off_rad = poses.angle_between(wanted[3:], pose[3:])
    far = off_m > _ASTRAY_M or off_rad > _ASTRAY_RAD
    return [describe("plan.astray", off_m, off_rad)] if far else []
