"""Running the simulated lab in step with the wall clock."""

import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

from builtin_interfaces.msg import Time
from rclpy.node import Node

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.gains import SOFT, Gains
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import plans
from prb_net_ros.ros.introspection import message_class
from prb_net_ros.ros.live_arm.joint_topics import shows_an_arm
from prb_net_ros.ros.live_arm.spinner import ALL_DISCOVERED_S, Spinner
from prb_net_ros.ros.nodes.subscription import AutoSubscription, is_in_namespace, topic_types
from prb_net_ros.ros.process import executor_for, ros
from prb_net_ros.ros.sim.controller_node import ControllerNode
from prb_net_ros.ros.sim.lab_node import TIP_TOPIC, LabNode
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.sim.beam import Beam
from prb_net_ros.sim.dynamic_arm import CONTROL_PERIOD_S
from prb_net_ros.sim.lab import SimulatedLab, own_gains

# The control cycles of 1 ms between two messages of each kind.
_JOINTS_CYCLES = 4
_MARKER_CYCLES = 8
_STATE_CYCLES = 16
_FEEDBACK_CYCLES = 48
_PICTURE_CYCLES = 48
_CYCLE_NS = round(CONTROL_PERIOD_S * NS_PER_S)
# While it catches up, the simulation still answers its services after this many cycles.
_MAX_CYCLES_A_TURN = 40
# One for the running goal, and one for what has arrived.
_CALLBACKS_A_TURN = 2
# If it is further behind the wall clock, it skips the time that it has lost.
_MAX_BEHIND_NS = 2 * NS_PER_S


class LabOptions(NamedTuple):
    """What to simulate. If the rod `is_compensated`, the robot carries its weight."""

    beam: Beam
    start_rad: Array
    is_stiff: bool
    is_compensated: bool
    arm: Arm = PANDA
    soft_gains: Gains = SOFT

    def lab(self) -> SimulatedLab:
        """Return the lab, at rest."""
        gains = own_gains(self.arm, self.start_rad) if self.is_stiff else self.soft_gains
        return SimulatedLab(self.beam, gains, self.start_rad, self.is_compensated, self.arm)


def _refuse_beside_another_arm(node: Node) -> None:
    """A goal that is meant for the simulation must not reach a real arm."""
    tip_topic = AutoSubscription.resolve(node, TIP_TOPIC)
    taken = []
    for topic, type_name in topic_types(node).items():
        is_controller = topic.endswith(plans.CONTROLLER_STATUS_TOPIC)
        is_a_labs = is_controller or topic == tip_topic or shows_an_arm(topic, type_name)
        if is_a_labs and node.count_publishers(topic):
            taken.append(topic.removesuffix(plans.CONTROLLER_STATUS_TOPIC))
    here = [name for name in taken if is_in_namespace(name, node.get_namespace())]
    if here:
        raise SettingError(
            f"another arm or mocap system is already publishing here: {', '.join(sorted(here))}. "
            "Stop it, or give the simulation a ROS_DOMAIN_ID of its own"
        )
    if taken:
        node.get_logger().warning(
            f"another arm publishes in this ROS domain: {', '.join(sorted(taken))}. Give every "
            f"command this namespace, {node.get_namespace()}, or it may move that arm"
        )


class Simulation:
    """The lab and its two nodes."""

    def __init__(self, lab: SimulatedLab, lab_node: LabNode, controller: ControllerNode) -> None:
        self._lab = lab
        self._lab_node = lab_node
        self._controller = controller
        self.executor = executor_for(lab_node)
        self.executor.add_node(controller)

    def _now_ns(self) -> int:
        return self._controller.origin_ns + self._lab.cycles * _CYCLE_NS

    def _publish(self) -> None:
        cycles = self._lab.cycles
        seconds, nanoseconds = divmod(self._now_ns(), NS_PER_S)
        stamp = Time(sec=seconds, nanosec=nanoseconds)
        reading = self._lab.read_joints()
        self._lab_node.publish_joints(stamp, reading)
        if cycles % _MARKER_CYCLES == 0:
            self._lab.expose_marker()
        self._lab_node.publish_marker(stamp)
        if cycles % _STATE_CYCLES == 0:
            self._controller.publish_state(stamp, reading, cycles % _FEEDBACK_CYCLES == 0)
        if cycles % _PICTURE_CYCLES == 0:
            self._lab_node.draw()

    def _catch_up(self) -> None:
        """Run the cycles that are due. Stamps are the simulation's, so a delay distorts nothing."""
        behind_ns = time.time_ns() - self._now_ns()
        if abs(behind_ns) > _MAX_BEHIND_NS:
            self._controller.origin_ns += behind_ns
            self._lab_node.get_logger().warning(
                f"the simulation is {behind_ns / NS_PER_S:.1f} s behind the clock, and skips that "
                "time; this computer is overloaded"
            )
            return
        self._controller.heed_cancel()
        for _ in range(min(behind_ns // _CYCLE_NS, _MAX_CYCLES_A_TURN)):
            ending = self._lab.step()
            if ending is not None:
                self._controller.report(ending)
            if self._lab.cycles % _JOINTS_CYCLES == 0:
                self._publish()

    def run(self, stop: threading.Event) -> None:
        """Simulate until `stop`."""
        self._controller.origin_ns = time.time_ns()
        while not stop.is_set():
            self._catch_up()
            # The timeout must not vary. rclpy would start over each time, at the running goal's
            # coroutine, and never get to a cancel or a service.
            for _ in range(_CALLBACKS_A_TURN):
                self.executor.spin_once(timeout_sec=0.0)
            cycles_to_go = _JOINTS_CYCLES - self._lab.cycles % _JOINTS_CYCLES
            spare_ns = self._now_ns() + cycles_to_go * _CYCLE_NS - time.time_ns()
            time.sleep(max(spare_ns, 0) / NS_PER_S)


def main(options: LabOptions, ros_arguments: Sequence[str]) -> None:
    """Run the lab until it is signalled. Raises `SettingError` if another arm is publishing."""
    # A missing package should be named before any waiting.
    message_class(plans.CONTROLLER_ACTION_TYPE)
    with ros(ros_arguments) as stop:
        lookout = Spinner(Node("prb_net_sim_lookout"), stop)
        lab = options.lab()
        lookout.pause(ALL_DISCOVERED_S - lookout.age_s)
        _refuse_beside_another_arm(lookout.node)

        lab_node = LabNode(lab, options.beam)
        controller = ControllerNode(lab, None if options.is_stiff else options.soft_gains)
        lookout.node.destroy_node()
        name = options.arm.name if options.arm.description else "Panda"
        control = "stiff" if options.is_stiff else "soft"
        lab_node.get_logger().info(
            f"the simulated lab is running: a {control} {name} with "
            f"a rod of {options.beam.length_m:g} m and {options.beam.mass_kg:.3f} kg"
        )
        Simulation(lab, lab_node, controller).run(stop)
