"""A forecast as the node's messages."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovariance, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import MultiDOFJointTrajectory

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.live.forecast import Forecast
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.fields import NS_PER_S, Integers, Numbers
from prb_net_ros.ros.wire.prelaid import Prelaid

_STEP_NS = round(STEP_S * NS_PER_S)
_ROW_NS = 0.9 * _STEP_NS
# No marker shows the tip's orientation, so its covariance says "unknown".
_ORIENTATION_VARIANCE_RAD2 = 1.0


@lru_cache(maxsize=2)
def path_layout(frame_id: str, rows: int) -> Prelaid:
    """Takes a pose per row, and the header's stamp followed by each row's."""

    def build(f: Numbers, i: Integers) -> Path:
        header = fields.header(i, frame_id)
        poses = [
            PoseStamped(header=fields.header(i, frame_id), pose=fields.pose(f)) for _ in range(rows)
        ]
        return Path(header=header, poses=poses)

    return Prelaid(build, 7 * rows, 2 * rows + 2)


@lru_cache(maxsize=2)
def trajectory_layout(frame_id: str, rows: int) -> Prelaid:
    """Takes a pose and a twist per row, and the stamp."""

    def build(f: Numbers, i: Integers) -> MultiDOFJointTrajectory:
        points = [fields.waypoint(f, iter(divmod(row * _STEP_NS, NS_PER_S))) for row in range(rows)]
        header = fields.header(i, frame_id)
        return MultiDOFJointTrajectory(header=header, joint_names=["tip"], points=points)

    return Prelaid(build, 13 * rows, 2)


@lru_cache(maxsize=2)
def tip_layout(frame_id: str) -> Prelaid:
    """Takes a pose, its covariance and the stamp."""

    def build(f: Numbers, i: Integers) -> PoseWithCovarianceStamped:
        pose = PoseWithCovariance(pose=fields.pose(f), covariance=np.array(list(f)))
        return PoseWithCovarianceStamped(header=fields.header(i, frame_id), pose=pose)

    return Prelaid(build, 43, 2)


@lru_cache(maxsize=2)
def rod_state_layout(frame_id: str, joints: int) -> Prelaid:
    """Takes the angles, the rates and the stamp."""

    def build(f: Numbers, i: Integers) -> JointState:
        names, values = [f"rod_{k // 2 + 1}_{'zy'[k % 2]}" for k in range(joints)], list(f)
        header = fields.header(i, frame_id)
        return JointState(
            header=header, name=names, position=values[:joints], velocity=values[joints:]
        )

    return Prelaid(build, 2 * joints, 2)


@lru_cache(maxsize=2)
def _path_offsets_ns(rows: int) -> Array:
    return np.append(0, np.arange(rows)) * _STEP_NS


def split_ns(stamps_ns: Any) -> Array:
    """Seconds and nanoseconds, alternating."""
    if isinstance(stamps_ns, int):
        return np.array(divmod(stamps_ns, NS_PER_S))
    return np.array(np.divmod(stamps_ns, NS_PER_S)).T.ravel()


class _Covariance(NamedTuple):
    stamp_ns: int
    subject: tuple[str, int]
    values: Array


class Outputs:
    """Each method returns something to publish. `stamp_ns` is that of the newest robot sample.

    Forecasts less than a row apart share the covariance of the first, which is in `before`.
    """

    def __init__(
        self,
        forecast: Forecast,
        stamp_ns: int,
        frame_id: str,
        lookahead_s: float,
        before: "Outputs | None" = None,
    ) -> None:
        self._forecast, self._stamp_ns, self._frame_id = forecast, stamp_ns, frame_id
        self._rows = len(forecast.position)
        self.ahead = min(round(lookahead_s / STEP_S), self._rows - 1)
        self._covariance: _Covariance | None = before._covariance if before else None

    @cached_property
    def _poses(self) -> Array:
        return np.concatenate([self._forecast.position, self._forecast.orientation()], axis=1)

    def path(self) -> Any:
        """Tip poses, each stamped with the time it is for."""
        stamps = split_ns(self._stamp_ns + _path_offsets_ns(self._rows))
        return path_layout(self._frame_id, self._rows)(self._poses, stamps)

    def trajectory(self) -> Any:
        """The same with velocities."""
        xyzw = self._poses[:, 3:]
        turning = rotations.angular_rate(xyzw, np.gradient(xyzw, STEP_S, axis=0))
        values = np.concatenate([self._poses, self._forecast.velocity, turning], axis=1)
        return trajectory_layout(self._frame_id, self._rows)(values, split_ns(self._stamp_ns))

    def tip(self) -> Any:
        """The tip at the look-ahead, stamped with the time it is for."""
        subject, kept = (self._forecast.source, self.ahead), self._covariance
        if not (kept and kept.subject == subject and 0 <= self._stamp_ns - kept.stamp_ns < _ROW_NS):
            matrix = np.eye(6) * _ORIENTATION_VARIANCE_RAD2
            matrix[:3, :3] = self._forecast.covariance(self.ahead)
            kept = self._covariance = _Covariance(self._stamp_ns, subject, matrix.ravel())
        values = np.concatenate([self._poses[self.ahead], kept.values])
        return tip_layout(self._frame_id)(values, split_ns(self._stamp_ns + self.ahead * _STEP_NS))

    def rod_state(self) -> Any:
        """The chain's angles and rates now."""
        q, dq = self._forecast.joints()
        return rod_state_layout(self._frame_id, len(q))(
            np.concatenate([q, dq]), split_ns(self._stamp_ns)
        )
