"""A forecast as the node's messages."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovariance, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import MultiDOFJointTrajectory

from prb_net_ros.forecasting.forecast import Forecast
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.fields import NS_PER_S, Integers, Numbers
from prb_net_ros.ros.wire.template import MessageTemplate

_STEP_NS = round(STEP_S * NS_PER_S)
# Just under one row.
_COVARIANCE_HOLDS_NS = 0.9 * _STEP_NS
_POSE = 7
_POSE_AND_TWIST = 13
# No marker shows the tip's orientation, so its variance is derived from the position's: a force
# that deflects a cantilever's end by d turns it by this many times d / L.
_SLOPE_PER_DEFLECTION = 1.5


def _by_row(numbers: Iterator[Any], rows: int) -> list[Iterator[Any]]:
    """The rows of a table that comes column by column."""
    table = list(numbers)
    return [iter(table[row::rows]) for row in range(rows)]


@lru_cache(maxsize=2)
def path_layout(frame_id: str, rows: int) -> MessageTemplate:
    """Return the template for poses by column, then seconds, then nanoseconds.

    The times are those of the header and of each row.
    """

    def build(numbers: Numbers, integers: Integers) -> Path:
        stamp, *row_stamps = _by_row(integers, rows + 1)
        header = fields.header(stamp, frame_id)
        poses = []
        for row_stamp, row in zip(row_stamps, _by_row(numbers, rows), strict=True):
            row_header = fields.header(row_stamp, frame_id)
            poses.append(PoseStamped(header=row_header, pose=fields.pose(row)))
        return Path(header=header, poses=poses)

    return MessageTemplate(build, (_POSE, rows), 2 * rows + 2)


@lru_cache(maxsize=2)
def trajectory_layout(frame_id: str, rows: int) -> MessageTemplate:
    """Return the template for poses and twists by column, and the stamp."""

    def build(numbers: Numbers, integers: Integers) -> MultiDOFJointTrajectory:
        points = []
        for row, row_numbers in enumerate(_by_row(numbers, rows)):
            from_start = divmod(row * _STEP_NS, NS_PER_S)
            points.append(fields.waypoint(row_numbers, iter(from_start)))
        header = fields.header(integers, frame_id)
        return MultiDOFJointTrajectory(header=header, joint_names=["tip"], points=points)

    return MessageTemplate(build, (_POSE_AND_TWIST, rows), 2)


@lru_cache(maxsize=2)
def tip_layout(frame_id: str) -> MessageTemplate:
    """Return the template for a pose, its angles' variance, its covariance and the stamp."""

    def build(numbers: Numbers, integers: Integers) -> PoseWithCovarianceStamped:
        pose = fields.pose(numbers)
        matrix = np.eye(6) * next(numbers)
        matrix[:3, :3] = np.reshape(list(numbers), (3, 3))
        both = PoseWithCovariance(pose=pose, covariance=matrix.ravel())
        return PoseWithCovarianceStamped(header=fields.header(integers, frame_id), pose=both)

    return MessageTemplate(build, _POSE + 10, 2)


@lru_cache(maxsize=2)
def rod_state_layout(frame_id: str, joints: int) -> MessageTemplate:
    """Return the template for the angles, the rates and the stamp."""

    def build(numbers: Numbers, integers: Integers) -> JointState:
        names = []
        for joint in range(1, joints // 2 + 1):
            names += [f"rod_{joint}_z", f"rod_{joint}_y"]
        values = list(numbers)
        header = fields.header(integers, frame_id)
        return JointState(
            header=header, name=names, position=values[:joints], velocity=values[joints:]
        )

    return MessageTemplate(build, 2 * joints, 2)


@lru_cache(maxsize=2)
def _path_offsets_ns(rows: int) -> Array:
    return np.append(0, np.arange(rows)) * _STEP_NS


class _Covariance(NamedTuple):
    """A tip's covariance. Its `subject` is the forecast's source and the row."""

    stamp_ns: int
    subject: tuple[str, int]
    values: list[float]

    def holds_for(self, subject: tuple[str, int], stamp_ns: int) -> bool:
        return subject == self.subject and 0 <= stamp_ns - self.stamp_ns < _COVARIANCE_HOLDS_NS


class Outputs:
    """One forecast's messages, a method each. `stamp_ns` is the newest robot sample's.

    Forecasts less than a row apart share the covariance of the first, which is in `before`.
    """

    def __init__(
        self,
        forecast: Forecast,
        stamp_ns: int,
        frame_id: str,
        lookahead_s: float,
        length_m: float,
        before: "Outputs | None" = None,
    ) -> None:
        self._forecast = forecast
        self._stamp_ns = stamp_ns
        self._frame_id = frame_id
        rollout = forecast.rollout
        self._rollout = rollout
        self._rows = rollout.rows.count
        self._stamp = divmod(stamp_ns, NS_PER_S)
        self.ahead = min(round(lookahead_s / STEP_S), self._rows - 1)
        self._length_m = length_m
        self._table = rollout.poses_and_twists()
        self.covariance: _Covariance | None = before.covariance if before else None

    def pose(self, row: int) -> list[float]:
        """The tip's, xyz xyzw."""
        pose: list[float] = self._table[:_POSE, row].tolist()
        return pose

    def path(self) -> Any:
        """Tip poses, each stamped with the time it is for."""
        stamps = np.divmod(_path_offsets_ns(self._rows) + self._stamp_ns, NS_PER_S)
        layout = path_layout(self._frame_id, self._rows)
        return layout(self._table[:_POSE], np.array(stamps, np.int32))

    def trajectory(self) -> Any:
        """The same with velocities."""
        return trajectory_layout(self._frame_id, self._rows)(self._table, self._stamp)

    def tip(self) -> Any:
        """The tip at the look-ahead, stamped with the time it is for."""
        subject = (self._forecast.source, self.ahead)
        if self.covariance is None or not self.covariance.holds_for(subject, self._stamp_ns):
            self.covariance = _Covariance(self._stamp_ns, subject, self._covariance_values())
        values = self.pose(self.ahead) + self.covariance.values
        stamp = divmod(self._stamp_ns + self.ahead * _STEP_NS, NS_PER_S)
        return tip_layout(self._frame_id)(values, stamp)

    def _covariance_values(self) -> list[float]:
        """Return the angles' variance, then the position's covariance by rows."""
        x, y, z = self._forecast.covariance_model().region(self.ahead).matrix()
        trace_m2 = x[0] + y[1] + z[2]
        # The errors lie on the two axes across the rod.
        turn_rad2 = (_SLOPE_PER_DEFLECTION / self._length_m) ** 2 * trace_m2 / 2
        return [turn_rad2, *x, *y, *z]

    def rod_state(self) -> Any:
        """The chain's angles and rates now."""
        joints = self._rollout.joints().ravel()
        return rod_state_layout(self._frame_id, len(joints) // 2)(joints, self._stamp)
