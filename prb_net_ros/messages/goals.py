"""`FollowJointTrajectory` goals in YAML, and the other forms in which ROS saves a trajectory."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import yaml

from prb_net_ros.arm.plan import MAX_DURATION_S, MAX_POINTS, JointPlan
from prb_net_ros.common.errors import FileError, PlanError
from prb_net_ros.common.files import read_yaml
from prb_net_ros.messages import plans
from prb_net_ros.settings import Rig

# `ros2 topic echo` takes under this much for a point.
_MAX_BYTES = 1000 * MAX_POINTS
# It writes this in place of all but the first 128 entries of a list.
_CUT_SHORT = "..."
_NO_TOLERANCE = -1
_EXPONENT = re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+")

_log = logging.getLogger(__name__)


class Goal(NamedTuple):
    """The arm's `plan` and its `joint_names`, and the goal's `other` entries, like tolerances."""

    plan: JointPlan
    joint_names: list[str]
    other: dict[str, Any]


def _number(value: Any) -> float:
    # Other programs write 1e-05, which YAML 1.1 takes for a word.
    if isinstance(value, str) and _EXPONENT.fullmatch(value):
        return float(value)
    if type(value) not in (int, float):
        raise ValueError(f"{value!r:.40} is not a number")
    return float(value)


def _duration(entry: Any, name: str) -> SimpleNamespace:
    entry = entry or {}
    if entry.keys() - {"sec", "nanosec"}:
        raise ValueError(f"{name} takes sec and nanosec")
    duration = SimpleNamespace(
        sec=_number(entry.get("sec", 0)), nanosec=_number(entry.get("nanosec", 0))
    )
    if not 0 <= plans.seconds(duration) <= MAX_DURATION_S:
        raise ValueError(f"{name} must be 0 to {MAX_DURATION_S:g} s")
    return duration


def _point(entry: Any, number: int) -> SimpleNamespace:
    try:
        if unknown := entry.keys() - {*plans.FIELDS, "effort", "time_from_start"}:
            raise ValueError(f"{min(map(str, unknown))!r:.40} is no field of a point")
        if entry.get("effort"):
            raise ValueError("efforts are neither retimed nor sent; remove them")
        columns = {}
        for name in plans.FIELDS:
            values = entry.get(name) or ()
            columns[name] = [_number(value) for value in values]
        time = _duration(entry.get("time_from_start"), "time_from_start")
    except (ValueError, OverflowError) as error:
        raise PlanError(f"point {number}: {error}") from error
    except (AttributeError, TypeError) as error:
        raise PlanError(f"point {number} is not positions and time_from_start") from error
    return SimpleNamespace(time_from_start=time, **columns)


def _trajectories(content: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """Return the joint trajectories that a file holds, and a goal's other entries."""
    inner = content.get("trajectory")
    if isinstance(inner, dict) and "joint_trajectory" not in inner:
        return [inner], {key: value for key, value in content.items() if key != "trajectory"}
    if inner is None and "joint_trajectory" not in content:
        return [content], {}
    # MoveIt's RobotTrajectory: bare, in an ExecuteTrajectory goal or in a DisplayTrajectory's list.
    parts = inner if isinstance(inner, list) else [inner or content]
    if not all(isinstance(part, dict) for part in parts):
        return [], {}
    for part in parts:
        others = part.get("multi_dof_joint_trajectory")
        if isinstance(others, dict) and others.get("points"):
            raise PlanError("it also has a multi_dof_joint_trajectory; give the arm's joints alone")
    return [part.get("joint_trajectory") for part in parts], {}


def _has_points(trajectory: Any) -> bool:
    if not isinstance(trajectory, dict) or not trajectory.get("points"):
        return False
    return all(isinstance(trajectory.get(key), list) for key in ("joint_names", "points"))


def _message(trajectory: dict[str, Any]) -> SimpleNamespace:
    if _CUT_SHORT in trajectory["points"]:
        raise PlanError("its points are cut short; save it with `ros2 topic echo --full-length`")
    return SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=0, nanosec=0)),
        joint_names=list(map(str, trajectory["joint_names"])),
        points=[_point(entry, number) for number, entry in enumerate(trajectory["points"])],
    )


def _rest_at_bare_ends(points: list[SimpleNamespace]) -> None:
    """Give zeros to a first or last point that lacks a field which the points between have.

    A goal runs from rest to rest, and users add its start pose as positions alone.
    """
    for field in plans.FIELDS[1:]:
        is_given = [bool(getattr(point, field)) for point in points]
        if not (any(is_given) and all(is_given[1:-1])):
            continue
        for end in (points[0], points[-1]):
            if not getattr(end, field) and not any(end.velocities):
                setattr(end, field, [0.0] * len(end.positions))


def _unused_fields_warning(points: list[SimpleNamespace]) -> str | None:
    """Say which given field is left out. A plan has each field for all points or for none."""
    for order, field in enumerate(plans.FIELDS[1:], 1):
        lacking = [number for number, point in enumerate(points) if not getattr(point, field)]
        unused = [name for name in plans.FIELDS[order:] if any(getattr(p, name) for p in points)]
        if lacking and unused:
            curves = "straight lines" if field == "velocities" else "cubics"
            return (
                f"point {lacking[0]} has no {field}, so all {' and '.join(unused)} are ignored, "
                f"and {curves} join the points; give {field} for all points to keep them"
            )
    return None


def read_goal(path: Path, rig: Rig) -> Goal:
    """Read a goal, a `JointTrajectory`, or MoveIt's `RobotTrajectory` or `DisplayTrajectory`.

    Its stamp is dropped, so it starts on arrival.
    """
    content = read_yaml(path, max_bytes=_MAX_BYTES)
    try:
        trajectories, other = _trajectories(content)
        if not trajectories or not all(map(_has_points, trajectories)):
            raise PlanError("not a goal; it needs a trajectory with joint_names and points")
        messages = [_message(trajectory) for trajectory in trajectories]
        ours = plans.arm_joint_names(messages[0], rig)
        for message in messages:
            if others := [name for name in message.joint_names if name not in ours]:
                listed = ", ".join(others[:8])
                raise PlanError(f"it also moves {listed}; give the arm's joints alone")
            if len(message.joint_names) > len(ours):
                raise PlanError("joint_names has a joint twice")
        points = [point for message in messages for point in message.points]
        _rest_at_bare_ends(points)
        plan = plans.joint_plan(messages, rig)
    except PlanError as error:
        raise FileError(f"{path}: {error}") from error
    if warning := _unused_fields_warning(points):
        _log.warning("prb-net: WARNING: %s: %s", path, warning)
    return Goal(plan, ours, other)


class Tolerances(NamedTuple):
    """A goal's tolerances. Each entry holds the fields of a `JointTolerance`."""

    path: list[Mapping[str, Any]]
    goal: list[Mapping[str, Any]]
    goal_time_s: float


def _joint_tolerances(entries: Any, joint_names: Sequence[str]) -> list[Mapping[str, Any]]:
    found: list[Mapping[str, Any]] = []
    for entry in entries or ():
        if unknown := entry.keys() - {"name", "position", "velocity", "acceleration"}:
            raise ValueError(f"{min(map(str, unknown))!r:.40} is no field of a tolerance")
        numbers = {key: _number(value) for key, value in entry.items() if key != "name"}
        name = str(entry.get("name", ""))
        # For either fault, a controller drops all of the goal's tolerances and runs it anyway.
        if name not in joint_names:
            raise ValueError(f"{name!r:.40} is not one of its joints")
        if not all(number >= 0 or number == _NO_TOLERANCE for number in numbers.values()):
            raise ValueError(f"those of {name} must be positive, 0 for the default or -1 for none")
        found.append({"name": name, **numbers})
    return found


def read_tolerances(other: Mapping[str, Any], joint_names: Sequence[str]) -> Tolerances:
    """Return the tolerances among a goal's other entries, which must hold nothing else."""
    for key, value in other.items():
        if key == "multi_dof_trajectory" and isinstance(value, dict):
            value = value.get("points")
        if value and key not in ("path_tolerance", "goal_tolerance", "goal_time_tolerance"):
            raise PlanError(f"{key!r:.40} cannot be sent; a goal has a trajectory and tolerances")
    try:
        time = _duration(other.get("goal_time_tolerance"), "goal_time_tolerance")
        return Tolerances(
            path=_joint_tolerances(other.get("path_tolerance"), joint_names),
            goal=_joint_tolerances(other.get("goal_tolerance"), joint_names),
            goal_time_s=plans.seconds(time),
        )
    except ValueError as error:
        raise PlanError(f"the goal's tolerances: {error}") from error
    except (AttributeError, TypeError) as error:
        raise PlanError(
            "the goal's tolerances are not laid out as FollowJointTrajectory's"
        ) from error


def _exact(value: float) -> str:
    """Return the shortest text for this very number. YAML would take 1e-05 for a word."""
    return np.format_float_positional(value + 0.0, trim="0")


def format_goal(
    joint_names: Sequence[str], plan: JointPlan, other: Mapping[str, Any] | None = None
) -> str:
    """Return a goal that holds exactly a joint plan's numbers, and `other` entries."""
    lines = ["trajectory:", f"  joint_names: {json.dumps(list(joint_names))}", "  points:"]
    columns = dict(zip(plans.FIELDS, (plan.values, plan.rates, plan.second_rates), strict=True))
    for row, time_ns in enumerate(np.rint(1e9 * plan.times_s).astype(int).tolist()):
        fields = [
            f"{name}: [{','.join(map(_exact, values[row, 0]))}]"
            for name, values in columns.items()
            if values is not None
        ]
        seconds, nanoseconds = divmod(time_ns, 10**9)
        fields.append(f"time_from_start: {{sec: {seconds}, nanosec: {nanoseconds}}}")
        lines.append(f"  - {{{', '.join(fields)}}}")
    rest = yaml.safe_dump(dict(other)) if other else ""
    return "\n".join([*lines, rest])
