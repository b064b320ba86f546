"""What a command hears from a running predictor, and asks of it."""

import sys
from collections.abc import Sequence

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.goals import Goal
from prb_net_ros.ros.live_arm.spinner import ALL_DISCOVERED_S, Spinner
from prb_net_ros.ros.nodes.preview import PreviewState
from prb_net_ros.ros.nodes.subscription import LATCHED, AutoSubscription
from prb_net_ros.ros.nodes.verdict import PENDING, UNCHECKED, Verdict, fingerprint, new_ticket
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.wire.preview import joint_trajectory
from prb_net_ros.settings.parameter_files import PREDICTOR

# The node's helper works at the lowest priority, which on a busy computer takes minutes.
HELPER_S = 300.0
# The node itself reports twice a second.
_REPORT_S = 2.0
# An announcement is lost if the node has not discovered us yet, or another plan replaces it.
_ATTEMPTS = 5
_NO_VERDICT = Verdict(UNCHECKED, "it runs, but has given no verdict on this goal")


class PredictorLink:
    """Follows the predictor of our namespace.

    Attributes:
        preview_topic: The full name of its `~/preview/trajectory`.
        state: What it last said of its preview.
    """

    def __init__(self, spinner: Spinner) -> None:
        node = spinner.node
        self._spinner = spinner
        self._name = AutoSubscription.resolve(node, PREDICTOR).lstrip("/")
        self.preview_topic = f"/{self._name}/preview/trajectory"
        self.state = PreviewState()
        self._verdict = Verdict()
        self._announcer = node.create_publisher(JointTrajectory, f"{PREDICTOR}/plan/announced", 1)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_report, 10)

    def _on_report(self, message: DiagnosticArray) -> None:
        for status in message.status:
            if status.hardware_id != self._name:
                continue
            values = {entry.key: entry.value for entry in status.values}
            if all(key in values for key in PreviewState._fields):
                self.state = PreviewState(*(values[key] for key in PreviewState._fields))
            if all(key in values for key in Verdict._fields):
                self._verdict = Verdict(*(values[key] for key in Verdict._fields))

    def is_running(self) -> bool:
        """Return whether the predictor has been discovered."""
        return bool(self._spinner.node.count_publishers(self.preview_topic))

    def _wait_for_verdict(self, subject: str) -> Verdict | None:
        """Return None unless the node takes that plan up, and then gives a verdict on it."""

        def is_taken_up() -> bool:
            return self._verdict.verdict_for == subject

        def is_at_work() -> bool:
            return is_taken_up() and self._verdict.verdict == PENDING and self.is_running()

        self._spinner.wait_for(is_taken_up, _REPORT_S)
        self._spinner.wait_for(lambda: not is_at_work(), HELPER_S)
        if not is_taken_up():
            return None
        return _NO_VERDICT if self._verdict.verdict == PENDING else self._verdict

    def announce(self, goal: Goal) -> Verdict | None:
        """Announce a goal, and return a fresh verdict on it; None if no predictor runs."""
        spinner = self._spinner
        message = joint_trajectory(goal.plan, goal.joint_names)
        message.header.frame_id = new_ticket()
        spinner.wait_for(self.is_running, ALL_DISCOVERED_S - spinner.age_s)
        for _ in range(_ATTEMPTS):
            # A recorder may be listening too.
            self._announcer.publish(message)
            if not self.is_running():
                return None
            if verdict := self._wait_for_verdict(message.header.frame_id):
                return verdict
        return _NO_VERDICT

    def verdict_on_shown(self, goal: Goal) -> Verdict:
        """Return the verdict on the retimed plan that the predictor has published."""
        return self._wait_for_verdict(fingerprint(goal.plan)) or _NO_VERDICT


def show_steered(goal: Goal, wanted_m: Array, ros_arguments: Sequence[str]) -> None:
    """Have the predictor preview a goal in RViz, beside the points that it is for."""
    with ros(ros_arguments) as stop:
        spinner = Spinner(Node("prb_net_steer"), stop)
        link = PredictorLink(spinner)
        publisher = spinner.node.create_publisher(Path, f"{PREDICTOR}/plan/wanted", LATCHED)
        points = [Point(x=x, y=y, z=z) for x, y, z in wanted_m.tolist()]
        publisher.publish(Path(poses=[PoseStamped(pose=Pose(position=one)) for one in points]))
        spinner.wait_for(publisher.get_subscription_count, ALL_DISCOVERED_S)
        if verdict := link.announce(goal):
            print(f"the predictor shows it, and finds: {verdict.verdict_text}", file=sys.stderr)
