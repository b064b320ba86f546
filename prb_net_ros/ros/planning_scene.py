"""Asking move_group for its planning scene. It only reads it."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from rclpy.node import Node

from prb_net_ros.common.errors import SceneError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.messages.frames import Frames
from prb_net_ros.planning.clearance.scene import (
    MESH,
    PLANE,
    Obstacle,
    Scene,
    checked_pose,
    moveit_shape,
    plain_name,
    unit_warnings,
)
from prb_net_ros.planning.clearance.scene_file import ROD_OBJECT
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.nodes.tf import follow_static
from prb_net_ros.ros.process import executor_for, ros
from prb_net_ros.settings import Rig

SERVICE = "get_planning_scene"
SERVICE_TYPE = "moveit_msgs/srv/GetPlanningScene"
# A running move_group publishes this topic.
MONITORED_TOPIC = "monitored_planning_scene"
# Of PlanningSceneComponents: the robot's state, its attached objects, the objects and the octomap.
_COMPONENTS = 2 | 4 | 16 | 32
# Of SolidPrimitive: each type's kind, and where its dimensions hold the numbers of `SIZES`.
_PRIMITIVES = {
    1: ("box", [0, 1, 2]),
    2: ("sphere", [0]),
    3: ("cylinder", [1, 0]),
    4: ("cone", [1, 0]),
}
_ANSWER_S = 10.0
# A request that is sent before the server has discovered us is lost, so it is repeated this often.
_REPEAT_S = 2.0
# Static transforms are waited for this long after the start.
_TF_S = 3.0


def _pose(position: Any, rotation: Any) -> Floats:
    xyz = position.x, position.y, position.z
    return checked_pose((*xyz, rotation.x, rotation.y, rotation.z, rotation.w))


def _shapes(item: Any, warnings: list[str]) -> list[Obstacle]:
    """Return a `CollisionObject`'s shapes, in the frame of its header."""
    name = plain_name(item.id)
    placed = []
    for primitive, pose in zip(item.primitives, item.primitive_poses, strict=True):
        if primitive.type in _PRIMITIVES:
            kind, order = _PRIMITIVES[primitive.type]
            placed.append((moveit_shape(name, kind, np.array(primitive.dimensions)[order]), pose))
        else:
            warnings.append(f"{name} has a shape of type {primitive.type}, which is not checked")
    for mesh, pose in zip(item.meshes, item.mesh_poses, strict=True):
        vertices_m = np.array([(point.x, point.y, point.z) for point in mesh.vertices])
        triangles = np.array([triangle.vertex_indices for triangle in mesh.triangles], int)
        placed.append((Obstacle(name, MESH, vertices_m, triangles=triangles), pose))
    for plane, pose in zip(item.planes, item.plane_poses, strict=True):
        placed.append((moveit_shape(name, PLANE, np.array(plane.coef)), pose))
    own_pose = _pose(item.pose.position, item.pose.orientation)
    obstacles = []
    for shape, pose in placed:
        shape_in_object = _pose(pose.position, pose.orientation)
        obstacles.append(shape.moved_by(poses.compose(own_pose, shape_in_object)))
    return obstacles


def _unchecked(message: Any) -> list[str]:
    warnings = []
    if len(message.world.octomap.octomap.data):
        warnings.append("MoveIt's scene has an octomap, which is not checked")
    for attached in message.robot_state.attached_collision_objects:
        if attached.object.id != ROD_OBJECT:
            name = plain_name(attached.object.id)
            warnings.append(f"{name} is attached to the robot, and is not checked")
    return warnings


class PlanningSceneClient:
    """Spins a node of its own, and only while it is being asked."""

    def __init__(self, node: Node, rig: Rig, service: str = SERVICE) -> None:
        self._kind = message_class(SERVICE_TYPE)
        self._client = node.create_client(self._kind, service)
        self._executor = executor_for(node)
        self._rig = rig
        self._frames = Frames()
        self._static = follow_static(node, rig, self._frames)
        self._started_s = time.monotonic()

    def _spin(self) -> None:
        self._static.poll()
        self._executor.spin_once(timeout_sec=0.02)

    def _message(self) -> Any:
        request = self._kind.Request()
        request.components.components = _COMPONENTS
        futures: list[Any] = []
        asked_s = -_REPEAT_S
        end_s = time.monotonic() + _ANSWER_S
        while (now_s := time.monotonic()) < end_s:
            if now_s - asked_s >= _REPEAT_S and self._client.service_is_ready():
                futures.append(self._client.call_async(request))
                asked_s = now_s
            self._spin()
            for future in futures:
                if future.done():
                    return future.result().scene
        raise SceneError(
            f"move_group did not answer {self._client.srv_name} within {_ANSWER_S:g} s"
        )

    def _frame_in_robot(self, frame: str, robot_frame_id: str, warnings: list[str]) -> Floats:
        """Return the planning frame's pose, from TF or else from the settings."""
        if frame == robot_frame_id:
            return poses.IDENTITY
        while time.monotonic() - self._started_s < _TF_S:
            if self._frames.are_joined(frame, robot_frame_id):
                break
            self._spin()
        if self._frames.are_joined(frame, robot_frame_id):
            return self._frames.fixed_pose(frame, robot_frame_id) or poses.IDENTITY
        if self._rig.scene_in_robot == poses.IDENTITY:
            warnings.append(
                f"no static transform joins MoveIt's frame {plain_name(frame)} to "
                f"{robot_frame_id}, so they are taken to be the same; otherwise set "
                "scene.translation and scene.rotation"
            )
        return self._rig.scene_in_robot

    def scene(self, robot_frame_id: str) -> Scene:
        """Return MoveIt's present scene in the robot's frame, which has that name.

        Raises:
            SceneError: move_group does not answer, or its scene cannot be used.
        """
        message = self._message()
        warnings = _unchecked(message)
        obstacles = []
        for item in message.world.collision_objects:
            if item.id == ROD_OBJECT:
                continue
            frame = self._frame_in_robot(item.header.frame_id.lstrip("/"), robot_frame_id, warnings)
            try:
                obstacles += [shape.moved_by(frame) for shape in _shapes(item, warnings)]
            except (SceneError, ValueError, IndexError) as error:
                raise SceneError(f"{plain_name(item.id)} in MoveIt's scene: {error}") from error
        warnings += unit_warnings(obstacles)
        return Scene(tuple(obstacles), tuple(dict.fromkeys(warnings)))


def ask_move_group(rig: Rig, robot_frame_id: str, ros_arguments: Sequence[str]) -> Scene:
    """Start ROS, and return the scene of the move_group in our namespace."""
    with ros(ros_arguments):
        scene = PlanningSceneClient(Node("prb_net_scene"), rig).scene(robot_frame_id)
    if not scene.obstacles:
        return Scene((), (*scene.warnings, "MoveIt's scene has no objects"))
    return scene
