"""The scene as it is now: from move_group while that runs, or else from a file."""

import math
import time
from typing import NamedTuple

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from prb_net_ros.common.errors import MessageError
from prb_net_ros.common.files import expand_home
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.scene_file import scene_of
from prb_net_ros.ros.planning_scene import PlanningSceneClient
from prb_net_ros.settings import Settings


class SceneOrigin(NamedTuple):
    """`service` is move_group's `get_planning_scene` by its full name; empty if none runs."""

    settings: Settings
    service: str
    robot_frame_id: str

    @property
    def has_scene(self) -> bool:
        """Whether there may be anything to stay clear of."""
        return bool(self.service or self.settings.scene_file) or self.settings.floor_m is not None


class SceneLook(NamedTuple):
    """What the scene was at one time of `time.monotonic`. `digest` is None if it was unreadable."""

    service: str = ""
    digest: str | None = None
    time_s: float = -math.inf

    @classmethod
    def now(cls, origin: SceneOrigin, digest: str | None) -> "SceneLook":
        """Return a look that has just been taken."""
        return cls(origin.service, digest, time.monotonic())

    def is_outdated(self, origin: SceneOrigin, other: "SceneLook") -> bool:
        """Return whether the scene now has another origin, or was later seen to differ."""
        has_changed = other.time_s > self.time_s and other.digest != self.digest
        return has_changed or origin.service != self.service


def _file_stamp(name: str) -> tuple[int, ...] | None:
    """Return numbers that change when the file does; None if there is no such file."""
    try:
        found = expand_home(name).stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


class SceneSource:
    """Keeps a scene for as long as it is unchanged, along with what was built from it."""

    def __init__(self) -> None:
        self._scene = Scene()
        self._origin: SceneOrigin | None = None
        self._fetched_s = -math.inf
        self._file_stamp: tuple[int, ...] | None = None
        self._client: PlanningSceneClient | None = None

    def _from_move_group(self, origin: SceneOrigin) -> Scene:
        if self._client is None:
            if not rclpy.ok():
                rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
            namespace = origin.service.rpartition("/")[0]
            node = Node("prb_net_scene", namespace=namespace, start_parameter_services=False)
            try:
                self._client = PlanningSceneClient(node, origin.settings)
            except MessageError as error:
                node.destroy_node()
                scene = scene_of(origin.settings)
                return Scene(scene.obstacles, (f"MoveIt's scene is not checked: {error}",))
        return self._client.scene(origin.robot_frame_id).with_floor(origin.settings.floor_m)

    def scene(self, origin: SceneOrigin, max_age_s: float) -> Scene:
        """Return the scene. move_group is asked again once its answer is older than that.

        A file is read again whenever it has changed.

        Raises:
            PrbNetError: The scene cannot be had.
        """
        is_old = bool(origin.service) and time.monotonic() - self._fetched_s > max_age_s
        file_name = origin.settings.scene_file
        file_stamp = _file_stamp(file_name) if file_name else None
        if origin != self._origin or is_old or file_stamp != self._file_stamp:
            # If this fails, the last scene must not pass for the present one.
            self._origin = None
            found = self._from_move_group(origin) if origin.service else scene_of(origin.settings)
            self._origin = origin
            self._file_stamp = file_stamp
            self._fetched_s = time.monotonic()
            if found.digest != self._scene.digest:
                self._scene = found
        return self._scene
