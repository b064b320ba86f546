"""Iterative learning control: correcting a steered goal by what its last run did.

With the model's tip m and the measured error e, the new goal's tip is asked to be m − γ e. So the
model only has to know how a small change acts. Whatever it lacks is in e, and goes with it.
"""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.expected_error import friction_error_m
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.steering.optimiser import optimise
from prb_net_ros.planning.steering.result import checked_fields
from prb_net_ros.planning.steering.runs import Run
from prb_net_ros.planning.steering.spline import JointSpline
from prb_net_ros.planning.steering.steer import (
    NEEDLESS_SPEED_S,
    Errors,
    SteeredPlan,
    rest_task,
)
from prb_net_ros.planning.steering.tasks import POSITION, ROW_S, VELOCITY, Task
from prb_net_ros.planning.steering.tip_path import TipPath
from prb_net_ros.planning.swing import SWING_S, rms_swing_m

# γ is at most this, so that learning stays stable if the model errs by nearly half.
_MAX_GAIN = 0.9
# No two runs are more alike than this, since the marker has noise.
_MARKER_NOISE_M = 0.0003
# Joints stick at nearly the same moments in each run. This fraction of that error differs.
_UNREPEATED_STICKING = 0.2
# A goal is for another path if the model has its tip further off than this fraction of the rod's
# length. What it has learned so far is less.
_MAX_LEARNED = 0.05


class Improvement(NamedTuple):
    """The corrected plan, and what was measured of the last one."""

    plan: SteeredPlan
    measured: Errors


def _swing_times_s(run: Run, goal: JointSpline) -> Array:
    """Return the recorded times after the goal, or none if they are too few to show a swing."""
    after_s = np.arange(goal.end_s, min(goal.end_s + SWING_S, run.last_s), ROW_S)
    if len(after_s) * ROW_S < SWING_S / 2:
        return np.empty(0)
    return after_s


def _corrected(task: Task, problem: RetimingProblem, goal: JointSpline, errors: Array) -> Task:
    """Return the task of doing what the model does now, less these errors."""
    rollout = problem.rod.roll_out(goal.joints_at, task.times_s)
    now = rollout.position if task.order == POSITION else rollout.velocity
    return task._replace(wanted=now[:, 0] - errors)


def require_same_path(
    problem: RetimingProblem, goal: JointSpline, path: TipPath, lead_in_s: float
) -> None:
    """Raise `PlanError` unless the goal was steered along this path, with this lead-in."""
    if lead_in_s + path.times_s[-1] < goal.end_s:
        off_m = Errors.predicted(problem.rod, goal, path, lead_in_s).rms_m
        if off_m < _MAX_LEARNED * problem.rod.model.card.length_m:
            return
    raise PlanError(
        f"with a lead-in of {lead_in_s:g} s, the goal does not follow this path. Give the path, "
        "the model and the rig that it was written for"
    )


def improve(
    problem: RetimingProblem, goal: JointSpline, path: TipPath, lead_in_s: float, run: Run
) -> Improvement:
    """Return a goal that is corrected by a run of it.

    The part σ of the error that will not come again must not be learned. So γ = 1 − σ² / e², as in
    a Wiener filter, and a run that is as good as runs can be is left alone.

    Raises:
        PlanError: The corrected goal would break a limit, or something would touch.
    """
    rod = problem.rod
    times_s = lead_in_s + path.times_s
    after_s = _swing_times_s(run, goal)
    measured = Errors.of(path, run.tip(times_s), run.tip(times_s, VELOCITY), run.tip(after_s))
    pose_rad = goal.joints_at(times_s[:1])[0, 0, 0]
    sticking_m = _UNREPEATED_STICKING * friction_error_m(rod.loaded, pose_rad, path.points_m[0])
    by_chance_m = math.hypot(_MARKER_NOISE_M, sticking_m, run.swing_before_m)
    error_m = max(measured.rms_m, path.as_position_m(measured.speed_m_s), by_chance_m)
    gain = _MAX_GAIN * (1 - (by_chance_m / error_m) ** 2)

    tasks = []
    for task in (*path.tasks(lead_in_s), rest_task(rod, goal.end_s)):
        errors = run.tip(task.times_s, task.order) - task.wanted
        errors[task.times_s > run.last_s] = 0
        tasks.append(_corrected(task, problem, goal, gain * errors))
    elsewhere = Task.be_still(0.0, goal.end_s, NEEDLESS_SPEED_S)
    tasks.append(_corrected(elsewhere, problem, goal, np.zeros(3)))
    spline = optimise(rod, goal, tasks, problem.limits).spline

    def expected_m(at_s: Array) -> Array:
        """Return the measured tip, moved as far as the correction moves the model's."""
        before_m = rod.roll_out(goal.joints_at, at_s).position[:, 0]
        after_m = rod.roll_out(spline.joints_at, at_s).position[:, 0]
        return np.asarray(run.tip(at_s) + (after_m - before_m))

    left_m = float(rms(expected_m(times_s) - path.points_m))
    if len(after_s):
        swing_m = float(rms_swing_m(expected_m(after_s)))
    else:
        swing_m = Errors.predicted(rod, spline, path, lead_in_s).swing_m
    values = checked_fields(problem, spline, problem.limits)
    if run.swing_before_m > max(measured.rms_m / 3, 3 * _MARKER_NOISE_M):
        values["warnings"] += (
            f"the rod swung by {100 * run.swing_before_m:.1f} cm before that run, so less is "
            "learned from it. Let the rod settle, or run `prb-net calm` first",
        )
    plan = SteeredPlan(
        **values,
        swing_after_m=swing_m,
        lead_in_s=lead_in_s,
        expected_error_m=math.hypot(left_m, _MARKER_NOISE_M, sticking_m),
    )
    return Improvement(plan, measured)
