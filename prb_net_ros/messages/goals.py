"""`FollowJointTrajectory` goals in YAML, as `ros2 action send_goal` takes them."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import yaml

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import FileError, PlanError
from prb_net_ros.files import read_yaml
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import plans
from prb_net_ros.settings import Rig

# Linux's limit on one argument of a command, which is how a goal reaches `ros2 action send_goal`.
LONGEST_ARGUMENT = 128 * 1024


class Goal(NamedTuple):
    """The arm's `plan` and its `joint_names`, and the goal's `other` entries, like tolerances."""

    plan: Plan
    joint_names: list[str]
    other: dict[str, Any]


def _number(value: Any) -> float:
    if type(value) not in (int, float):
        raise ValueError(f"{value!r:.40} is not a number")
    return float(value)


def _point(entry: Any, number: int) -> SimpleNamespace:
    try:
        if unknown := entry.keys() - {*plans.FIELDS, "effort", "time_from_start"}:
            raise ValueError(f"{sorted(map(str, unknown))[0]!r:.40} is no field of a point")
        if entry.get("effort"):
            raise ValueError("efforts belong to the old timing; remove them")
        columns = {name: list(map(_number, entry.get(name) or ())) for name in plans.FIELDS}
        time = {name: _number(x) for name, x in (entry.get("time_from_start") or {}).items()}
        if time.keys() - {"sec", "nanosec"}:
            raise ValueError("time_from_start takes sec and nanosec")
    except ValueError as error:
        raise PlanError(f"point {number}: {error}") from error
    except (AttributeError, TypeError) as error:
        raise PlanError(f"point {number} is not positions and time_from_start") from error
    return SimpleNamespace(
        time_from_start=SimpleNamespace(**{"sec": 0, "nanosec": 0} | time), **columns
    )


def read_goal(path: Path, rig: Rig) -> Goal:
    """Read a goal, or a bare `JointTrajectory`. Its stamp is dropped, so it starts on arrival."""
    content = read_yaml(path)
    trajectory = content.pop("trajectory", None) or content
    names, points = (
        trajectory.get(k) if isinstance(trajectory, dict) else None
        for k in ("joint_names", "points")
    )
    if not (isinstance(names, list) and isinstance(points, list) and points):
        raise FileError(f"{path}: not a goal; it needs a trajectory with joint_names and points")
    try:
        message = SimpleNamespace(
            header=SimpleNamespace(stamp=SimpleNamespace(sec=0, nanosec=0)),
            joint_names=list(map(str, names)),
            points=[_point(entry, number) for number, entry in enumerate(points)],
        )
        ours = plans.arm_joint_names(message, rig)
        if others := [name for name in message.joint_names if name not in ours]:
            raise PlanError(f"it also moves {', '.join(others[:8])}; give the arm's joints alone")
        plan = plans.joint_plan([message], rig.robot_joint_prefix)
    except PlanError as error:
        raise FileError(f"{path}: {error}") from error
    return Goal(plan, ours, {} if trajectory is content else content)


def format_goal(
    joint_names: Sequence[str],
    times_s: Array,
    columns: Sequence[Array | None],
    decimals: Sequence[int],
    other: Mapping[str, Any] | None = None,
) -> str:
    """Return a goal with these positions, velocities and accelerations `[point, joint]`."""
    lines = ["trajectory:", f"  joint_names: {json.dumps(list(joint_names))}", "  points:"]
    for row, time_ns in enumerate(np.rint(1e9 * times_s).astype(int).tolist()):
        fields = [
            f"{name}: [{','.join(f'{x:.{digits}f}' for x in values[row])}]"
            for name, values, digits in zip(plans.FIELDS, columns, decimals, strict=True)
            if values is not None
        ]
        seconds, nanoseconds = divmod(time_ns, 10**9)
        fields.append(f"time_from_start: {{sec: {seconds}, nanosec: {nanoseconds}}}")
        lines.append(f"  - {{{', '.join(fields)}}}")
    return "\n".join([*lines, yaml.safe_dump(dict(other)) if other else ""])
