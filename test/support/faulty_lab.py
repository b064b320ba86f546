"""The simulated lab with faults that a test can choose, and with MoveIt's `execute_trajectory`.

The parameter `fault` of the controller names one of those in `FaultyController`. The controller's
other parameters can be given false values. It prints what it is asked to do.
"""

import sys

import numpy as np
from control_msgs.action import FollowJointTrajectory
from moveit_msgs.action import ExecuteTrajectory
from rclpy.action import ActionClient, ActionServer, GoalResponse
from rclpy.node import Node
from std_msgs.msg import String

from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.recordings.rod_file import read_rod
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.sim.controller_node import ControllerNode
from prb_net_ros.ros.sim.lab_node import LabNode
from prb_net_ros.ros.sim.main import LabOptions, Simulation
from prb_net_ros.sim.controller import Ending
from prb_net_ros.sim.lab import beam_of
from support.data import READY_RAD


def say(text):
    print(text, flush=True)


class FaultyController(ControllerNode):
    def __init__(self, lab, gains):
        super().__init__(lab, gains)
        self.fault = self.declare_parameter("fault", "").value
        if self.fault == "drifts":
            self.create_timer(0.02, self.drift)

    def _tell(self, name, value):
        self.declare_parameter(name, value)

    def drift(self):
        self._lab.controller.hold(READY_RAD + 0.008 * np.sin(6 * self._lab.time_s) * np.eye(7)[0])

    def judge(self, goal):
        return GoalResponse.REJECT if self.fault == "inactive" else super().judge(goal)

    def _start(self, trajectory, limits):
        say(f"started {len(trajectory.points)} points to {trajectory.points[-1].positions[0]:.2f}")
        super()._start(trajectory, limits)

    def heed_cancel(self):
        if self._goal is None or not self._goal.handle.is_cancel_requested:
            return
        say(f"cancelled at {self._lab.time_s:.3f}")
        setpoint_rad = self._lab.controller.reference_rad
        super().heed_cancel()
        if self.fault == "keeps_setpoint":
            self._lab.controller.hold(setpoint_rad)

    def report(self, ending):
        if self.fault == "never_ends":
            return
        if ending is Ending.SUCCEEDED:
            say("reached")
        super().report(ending)

    def publish_state(self, stamp, reading, with_feedback):
        if self.fault != "no_reference":
            super().publish_state(stamp, reading, with_feedback)


class TellingLab(LabNode):
    def _reflex(self):
        say(f"reflex at {self._lab.time_s:.3f}")
        return super()._reflex()


class MoveGroup(Node):
    """It passes a goal on to the controller. Like move_group, it ignores a cancel."""

    def __init__(self, controller):
        super().__init__("move_group")
        action = f"{controller.get_name()}/follow_joint_trajectory"
        self.client = ActionClient(self, FollowJointTrajectory, action)
        self.server = ActionServer(self, ExecuteTrajectory, "execute_trajectory", self.execute)
        self.create_subscription(String, "trajectory_execution_event", self.on_event, 1)
        self.running = None

    def on_event(self, message):
        if message.data != "stop":
            return
        say("stopped")
        # `send` cancels at the controller too, which may have ended the goal already.
        if self.running:
            self.running.cancel_goal_async()

    async def execute(self, handle):
        goal = FollowJointTrajectory.Goal(trajectory=handle.request.trajectory.joint_trajectory)
        self.running = await self.client.send_goal_async(goal)
        response = await self.running.get_result_async()
        self.running = None
        result = ExecuteTrajectory.Result()
        if response.status == 4:
            handle.succeed()
            result.error_code.val = 1
        else:
            handle.abort()
            result.error_code.val = -7
        return result


if __name__ == "__main__":
    is_stiff = "stiff" in sys.argv
    beam = beam_of(read_rod("pipe"))
    with ros(sys.argv[1:]) as stop:
        lab = LabOptions(beam, np.array(READY_RAD), is_stiff, is_compensated=False).lab()
        controller = FaultyController(lab, None if is_stiff else SOFT)
        simulation = Simulation(lab, TellingLab(lab, beam), controller)
        if "moveit" in sys.argv:
            simulation.executor.add_node(MoveGroup(controller))
        simulation.run(stop)
