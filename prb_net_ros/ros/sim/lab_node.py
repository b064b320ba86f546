"""The simulated lab's sensors, services and picture."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import PoseStamped
from rclpy.node import Node
from sensor_msgs.msg import JointState
from std_msgs.msg import String
from std_srvs.srv import Trigger
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.arm import urdf
from prb_net_ros.ros.nodes.subscription import LATCHED, quiet_publisher
from prb_net_ros.ros.wire import fields
from prb_net_ros.ros.wire.drawing import Drawing, marker_array
from prb_net_ros.sim.beam import Beam
from prb_net_ros.sim.lab import JointReading, SimulatedLab

NAME = "prb_net_sim"
JOINTS_TOPIC = "joint_states"
TIP_TOPIC = "tip_pose"
_MOCAP_FRAME = "mocap"
_LINK_DIAMETER_M = 0.09
_WHITE = (0.9, 0.9, 0.9, 1.0)
_RED = (0.9, 0.25, 0.2, 1.0)
_GREY = (0.6, 0.6, 0.65, 0.8)
# Enough for a subscriber to get all that is published while the simulation catches up.
_DEPTH = 500


class LabNode(Node):
    """Publishes what a lab's drivers would, and draws the true arm and rod."""

    def __init__(self, lab: SimulatedLab, beam: Beam) -> None:
        super().__init__(NAME)
        self._lab = lab
        self._beam = beam
        self._joint_names = lab.kind.joint_names()
        self._frame_id = lab.kind.root_frame(lab.kind.joint_prefix)
        if lab.kind.description:
            publisher = quiet_publisher(self, String, urdf.TOPIC, LATCHED)
            publisher.publish(String(data=lab.kind.description.portable_text()))
        self._joints = quiet_publisher(self, JointState, JOINTS_TOPIC, _DEPTH)
        self._tips = quiet_publisher(self, PoseStamped, TIP_TOPIC, _DEPTH)
        self._markers = quiet_publisher(self, MarkerArray, "~/markers", 1)
        services = {"knock": self._knock, "reflex": self._reflex, "recover": self._recover}
        for name, action in services.items():
            self.create_service(Trigger, f"~/{name}", partial(self._serve, action))

    def _serve(self, action: Callable[[], str], _: Any, response: Any) -> Any:
        response.success = True
        response.message = action()
        self.get_logger().info(response.message)
        return response

    def _knock(self) -> str:
        self._lab.knock()
        return "the rod is knocked"

    def _reflex(self) -> str:
        self._lab.trigger_reflex()
        return f"the arm halts in a reflex, until {NAME}/recover is called"

    def _recover(self) -> str:
        self._lab.recover()
        gap_rad = abs(self._lab.controller.reference_rad - self._lab.arm.joints_rad).max()
        return f"the controller has the arm again; its setpoint is {gap_rad:.3f} rad away"

    def publish_joints(self, stamp: Time, reading: JointReading) -> None:
        """Publish one reading of the joints."""
        message = JointState(
            name=self._joint_names,
            position=reading.angles_rad.tolist(),
            velocity=reading.rates_rad_s.tolist(),
            effort=reading.torques_n_m.tolist(),
        )
        message.header.stamp = stamp
        self._joints.publish(message)

    def publish_marker(self, stamp: Time) -> None:
        """Publish the marker if one is due. Its stamp is that of its delivery, as most are."""
        position_m = self._lab.take_marker()
        if position_m is None:
            return
        message = PoseStamped()
        message.header.stamp = stamp
        message.header.frame_id = _MOCAP_FRAME
        message.pose.position = fields.point(map(float, position_m))
        self._tips.publish(message)

    def draw(self) -> None:
        """Publish the arm and the rod for RViz, if it listens. The arm is red in a reflex."""
        if not self._markers.get_subscription_count():
            return
        rod_m = self._lab.arm.shape_m()
        arm_m = np.vstack([self._lab.arm.link_origins_m(), rod_m[0]])
        color = _RED if self._lab.is_in_reflex else _WHITE
        drawing = Drawing(self._beam.length_m)
        drawing.points("arm", Marker.LINE_STRIP, color, 0.7 * _LINK_DIAMETER_M, arm_m)
        drawing.points("arm", Marker.SPHERE_LIST, color, _LINK_DIAMETER_M, arm_m[:-1])
        drawing.points("rod", Marker.LINE_STRIP, _GREY, self._beam.diameter_m, rod_m)
        numbers = iter(np.concatenate(drawing.numbers).tolist())
        styles = tuple(drawing.styles)
        self._markers.publish(marker_array(numbers, iter((0, 0)), self._frame_id, styles, 0))
