"""The rod as an object on the flange in MoveIt's scene, for its planners to keep clear."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
from rclpy.node import Node
from std_srvs.srv import SetBool

from prb_net_ros.common.errors import MessageError, ModelError, PrbNetError, SceneError
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.scene_file import ROD_OBJECT
from prb_net_ros.planning.clearance.whole_rod import rod_radius_m, rod_start_m
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.process import executor_for
from prb_net_ros.ros.wire import fields

# The rod bends as it moves, so the rigid shape is padded: by this at the tip, and less before it.
_TIP_PADDING_M = 0.15
# A stiff part before the mount gets a cylinder of its own if it is longer than this.
_MIN_STIFF_PART_M = 0.03
# The rod starts among these links, which it may touch.
_TOUCH_LINKS = ("link6", "link7", "link8", "hand", "leftfinger", "rightfinger")
_CYLINDER = 3
_SPHERE = 2
_REMOVAL_S = 3.0


def _collision_object(shape_m: Array, radius_m: float) -> Any:
    """Return a cylinder around each link of `shape_m[point, xyz]`, and a ball around the tip."""
    primitive = message_class("shape_msgs/msg/SolidPrimitive")
    item = message_class("moveit_msgs/msg/CollisionObject")(id=ROD_OBJECT)
    links_m = np.diff(shape_m, axis=0)
    lengths_m = np.linalg.norm(links_m, axis=1)
    radii_m = radius_m + _TIP_PADDING_M * lengths_m.cumsum() / lengths_m.sum()
    # A cylinder lies along its z axis.
    z_to_x = (0.0, 0.0, 0.0, 0.0, 0.5**0.5, 0.0, 0.5**0.5)
    for link, link_m in enumerate(links_m):
        centre_m = (shape_m[link] + link_m / 2).tolist()
        link_xyzw = poses.x_axis_along(tuple(link_m.tolist()))
        pose = poses.compose((*centre_m, *link_xyzw), z_to_x)
        dimensions = [float(lengths_m[link]), float(radii_m[link])]
        item.primitives.append(primitive(type=_CYLINDER, dimensions=dimensions))
        item.primitive_poses.append(fields.pose(iter(pose)))
    item.primitives.append(primitive(type=_SPHERE, dimensions=[float(radii_m[-1])]))
    tip_pose = (*shape_m[-1].tolist(), *poses.IDENTITY[3:])
    item.primitive_poses.append(fields.pose(iter(tip_pose)))
    return item


class AttachedRod:
    """Serves `~/attach_rod`. `joint_prefix` is that of the robot's messages, once they show it."""

    def __init__(self, node: Node, predictor: Predictor) -> None:
        self.joint_prefix = predictor.settings.given_joint_prefix
        self._node = node
        self._predictor = predictor
        self._is_attached = False
        self._client: Any = None
        with suppress(MessageError):
            self._kind = message_class("moveit_msgs/srv/ApplyPlanningScene")
            self._client = node.create_client(self._kind, "apply_planning_scene")
        node.create_service(SetBool, "~/attach_rod", self._on_request)

    def _on_request(self, request: Any, response: Any) -> Any:
        try:
            if self._client is None or not self._client.service_is_ready():
                raise SceneError("move_group was not found; start it, and source its workspace")
            self._apply(self._attachment() if request.data else self._removal())
        except PrbNetError as error:
            response.message = str(error)
            return response
        self._is_attached = request.data
        response.success = True
        response.message = f"asked move_group to {'attach' if request.data else 'remove'} the rod"
        return response

    def _apply(self, request: Any) -> Any:
        def on_done(future: Any) -> None:
            if not future.result().success:
                self._node.get_logger().warning("move_group refused to attach or remove the rod")

        future = self._client.call_async(request)
        future.add_done_callback(on_done)
        return future

    def _change(self, item: Any) -> Any:
        """Return a request that changes only this attached object."""
        arm = self._predictor.settings.arm
        prefix = self.joint_prefix or arm.joint_prefix
        flange = f"{prefix}link8"
        touch_links = [prefix + link for link in _TOUCH_LINKS]
        if arm.description:
            flange = arm.description.flange
            touch_links = arm.description.links_at_the_end()
        attached = message_class("moveit_msgs/msg/AttachedCollisionObject")(
            link_name=flange, object=item, touch_links=touch_links
        )
        attached.object.header.frame_id = attached.link_name
        request = self._kind.Request()
        request.scene.is_diff = True
        request.scene.robot_state.is_diff = True
        request.scene.robot_state.attached_collision_objects = [attached]
        return request

    def _attachment(self) -> Any:
        predictor = self._predictor
        # Over a swing, the mean shape is the resting one.
        shapes_m = predictor.forecast(horizon_s=2.0).shape()
        robot = predictor.measured_robot()
        assert predictor.model is not None and robot is not None
        if shapes_m is None:
            raise ModelError(f"{predictor.model.name} has no shape to attach")
        if not robot.is_standing:
            raise SceneError("the arm is moving; attach the rod while it stands")
        in_flange = poses.compose(robot.tool, poses.inverse(robot.pose))
        mean_shape_m = shapes_m.mean(0).tolist()
        shape_m = np.array([poses.apply(in_flange, point) for point in mean_shape_m])
        mount = poses.compose(robot.tool, predictor.settings.mount)
        start_m = rod_start_m(mount)
        if math.dist(start_m, mount[:3]) > _MIN_STIFF_PART_M:
            shape_m = np.vstack([start_m, shape_m])
        radius_m = rod_radius_m(predictor.model.card, predictor.settings.rod_diameter)
        return self._change(_collision_object(shape_m, radius_m))

    def _removal(self) -> Any:
        kind = message_class("moveit_msgs/msg/CollisionObject")
        request = self._change(kind(id=ROD_OBJECT, operation=kind.REMOVE))
        # Detaching alone would leave it in the world, as an obstacle.
        request.scene.world.collision_objects = [kind(id=ROD_OBJECT, operation=kind.REMOVE)]
        return request

    def close(self) -> None:
        """Remove the rod from MoveIt's scene, if it is there."""
        if not (self._is_attached and self._client.service_is_ready()):
            return
        future = self._apply(self._removal())
        executor = executor_for(self._node)
        end_s = time.monotonic() + _REMOVAL_S
        while not future.done() and time.monotonic() < end_s:
            executor.spin_once(timeout_sec=0.05)
