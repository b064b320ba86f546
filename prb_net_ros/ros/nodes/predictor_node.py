"""The predictor node: messages in, one call to the pipeline, messages out."""

import gc
import sys
import time
from collections.abc import Sequence
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import MultiDOFJointTrajectory

from prb_net_ros.common.errors import NotReadyError
from prb_net_ros.common.files import expand_home
from prb_net_ros.common.health import describe
from prb_net_ros.forecasting.feeding import add_robot_sample, add_tip_sample
from prb_net_ros.forecasting.pacing import Pacer
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.planning.safety.limits_file import read_limits_table
from prb_net_ros.ros.live_arm.description import PublishedDescription
from prb_net_ros.ros.nodes import parameters
from prb_net_ros.ros.nodes.attached_rod import AttachedRod
from prb_net_ros.ros.nodes.auto_model import AutoModel
from prb_net_ros.ros.nodes.controller_goals import ControllerGoals
from prb_net_ros.ros.nodes.diagnostics import wall_timer
from prb_net_ros.ros.nodes.display import Display
from prb_net_ros.ros.nodes.fast_spin import spin
from prb_net_ros.ros.nodes.found_settings import FoundSettings
from prb_net_ros.ros.nodes.helper import Helper
from prb_net_ros.ros.nodes.plan_inputs import PlanInputs
from prb_net_ros.ros.nodes.predictor_report import NodeState, PredictorReport
from prb_net_ros.ros.nodes.preview import PlanPreview
from prb_net_ros.ros.nodes.room import RoomWatch
from prb_net_ros.ros.nodes.sample_inputs import Handler, SampleInputs
from prb_net_ros.ros.nodes.sim_clock import SimClockCheck
from prb_net_ros.ros.nodes.subscription import DISCOVERY_PERIOD_S, quiet_publisher, topic_types
from prb_net_ros.ros.nodes.tf import FramePublisher
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.wire.outputs import Outputs
from prb_net_ros.settings import AUTO, DEFAULT_FRAME, Settings
from prb_net_ros.settings.parameter_files import PREDICTOR

# A forecast gives the interpreter's lock up about ten times. While a thread decodes a plan, it
# waits this long each time to get it back; Python's default would make that 50 ms in all.
_THREAD_SLICE_S = 0.0002
OUTPUTS = {
    "path": Path,
    "tip": PoseWithCovarianceStamped,
    "trajectory": MultiDOFJointTrajectory,
    "rod_state": JointState,
}


class PredictorNode(Node):
    """Forecasts on the arrival of robot samples. It never commands the robot."""

    def __init__(self, ros_arguments: Sequence[str]) -> None:
        super().__init__(PREDICTOR, automatically_declare_parameters_from_overrides=True)
        settings = parameters.declare(self, Settings, ros_arguments, self._on_parameters)
        if settings.robot_limits:
            # A bad file should stop the start, and not each plan later on.
            arm = settings.arm if settings.names_its_arm else None
            read_limits_table(expand_home(settings.robot_limits), arm)
        self._settings = FoundSettings(self, settings)
        predictor = Predictor(settings)
        model = predictor.model
        self._predictor = predictor
        self._joint_prefix: str | None = None
        self._frame_id = settings.frame_id
        self._mocap_frame_id = ""

        # Outputs.
        self._outputs = {
            name: quiet_publisher(self, kind, f"~/{name}", 1)
            for name, kind in OUTPUTS.items()
            if name != "rod_state" or model is None or model.card.elements
        }
        self._display = Display(self, predictor)
        self._helper = Helper()
        self._goals = ControllerGoals(self, predictor)
        self._preview = PlanPreview(self, predictor, self._helper, self._goals.reference_rad)
        self._goals.on_start = self._preview.note_goal
        self._room = RoomWatch(self, predictor, self._helper)
        self._attached_rod = AttachedRod(self, predictor)
        self._tf = FramePublisher(self) if settings.publish_tf else None
        self._pacer = Pacer()
        self._due_stamp_ns: int | None = None
        self._last_outputs: Outputs | None = None
        self._refresh_lookups()

        # Inputs.
        self._description = PublishedDescription(self)
        self._description.on_change = self._on_description
        handlers: dict[str, Handler] = {"robot": self._on_robot, "tip": self._on_tip}
        self._inputs = SampleInputs(self, predictor, handlers, self._now_ns)
        self._plans = PlanInputs(
            self,
            predictor,
            lambda: self._frame_id,
            lambda: self._now_ns() * 1e-9,
            self._preview,
        )

        # Reports.
        self._report = PredictorReport(self)
        self._sim_clock = SimClockCheck(self)
        wall_timer(self, DISCOVERY_PERIOD_S, self._tick)
        self.auto: AutoModel | None = None
        if model is None:
            self.auto = AutoModel(self, predictor)
            self.get_logger().info(f"model {AUTO}: it is fitted as the rod moves")
        else:
            self.get_logger().info(f"model {model.name}: {model.card.summary()}")

    def close(self) -> None:
        """End the node's child processes, and take the rod out of MoveIt's scene."""
        self._attached_rod.close()
        self._helper.close()
        if self.auto:
            self.auto.background.close()

    def _on_parameters(self, settings: Settings) -> None:
        self._settings.given = settings
        self._predictor.settings = self._settings.merged()

    def _on_description(self) -> None:
        if not self._settings.offer_description(self._description.text):
            return
        predictor = self._predictor
        predictor.settings = self._settings.merged()
        predictor.use_arm(predictor.settings.arm)
        predictor.reset()
        self._joint_prefix = None
        self._goals.use_arm(predictor.arm)
        self._inputs.renew_decoders()

    def _is_misread(self, sample: RobotSample) -> bool:
        """Return whether a sample has a Panda's kinematics only for want of the published URDF."""
        is_lacking = self._settings.description_problem or self._description.is_on_its_way
        return bool(is_lacking and self._predictor.settings.arm_warning(sample.joint_prefix))

    def _update_found_settings(self) -> None:
        if self._settings.wants_mocap:
            pose = self._inputs.frames.fixed_pose(self._mocap_frame_id, self._frame_id)
            frames = f"'{self._mocap_frame_id}' in '{self._frame_id}'"
            if self._settings.offer_mocap(pose, frames):
                self._predictor.settings = self._settings.merged()
                self._predictor.reset()
        if self._settings.offer_gains(self._goals.controller(), self._goals.joint_prefix):
            self._predictor.settings = self._settings.merged()

    def _now_ns(self) -> int:
        # Unless it is simulated, the node's clock is the system's, which is quicker to read.
        if self._simulated:
            return int(self.get_clock().now().nanoseconds)
        return time.time_ns()

    def _refresh_lookups(self) -> None:
        """Refresh the subscribers and the clock's type, too slow to ask for each sample."""
        self._heard: set[str] = set()
        self._simulated = self.get_clock().ros_time_is_active

    def _wanted(self) -> list[str]:
        for name in self._outputs.keys() - self._heard:
            if self._outputs[name].get_subscription_count():
                self._heard.add(name)
        return [name for name in self._outputs if name in self._heard]

    def _on_tip(self, sample: TipSample, now_ns: int) -> None:
        self._report.counts["tip"] += 1
        predictor = self._predictor
        self._mocap_frame_id = sample.frame_id
        used = add_tip_sample(predictor, sample, now_ns)
        if used and self.auto:
            self.auto.background.add_tip(*predictor.last_tip_sample())

    def _on_robot(self, sample: RobotSample, now_ns: int) -> None:
        self._report.counts["robot"] += 1
        if self._is_misread(sample):
            return
        predictor = self._predictor
        self._frame_id = predictor.settings.frame_id or sample.frame_id or DEFAULT_FRAME
        if sample.joint_prefix is not None:
            self._joint_prefix = sample.joint_prefix
            self._goals.joint_prefix = sample.joint_prefix
        if not add_robot_sample(predictor, sample, now_ns):
            return
        timing = predictor.timing("robot")
        if self.auto:
            self.auto.background.add_robot(timing.time_s, sample.pose)
        if self._pacer.is_due(timing.time_s, predictor.settings.rate):
            if self._due_stamp_ns is not None:
                self._report.counts["overtaken"] += 1
            self._due_stamp_ns = now_ns if timing.is_unstamped else sample.stamp_ns

    def publish_if_due(self) -> None:
        """Forecast from the newest sample alone, so that work never queues up."""
        self._plans.take_decoded()
        stamp_ns = self._due_stamp_ns
        self._due_stamp_ns = None
        if stamp_ns is None:
            return
        predictor = self._predictor
        settings = self._predictor.settings
        time_s = predictor.timing("robot").time_s
        self._pacer.served(time_s, settings.rate)
        wanted = self._wanted()
        display = self._display.wants(time_s)
        # Both in one turn would keep the next sample waiting.
        clearance = self._room.wants(is_busy=display)
        if not (wanted or display or clearance or self._tf):
            return
        try:
            forecast = predictor.forecast()
        except NotReadyError:
            return
        assert predictor.model is not None
        length_m = predictor.model.card.length_m
        outputs = Outputs(
            forecast, stamp_ns, self._frame_id, settings.lookahead, length_m, self._last_outputs
        )
        self._last_outputs = outputs
        for name in wanted:
            self._outputs[name].publish(getattr(outputs, name)())
        self._report.counts["forecast"] += 1
        base = predictor.measured_base() if self._tf else None
        if self._tf and base:
            frames = {
                "base": base,
                "tip": outputs.pose(0),
                "tip_ahead": outputs.pose(outputs.ahead),
            }
            self._tf.publish(frames, stamp_ns, self._frame_id)
        if display:
            self._display.show(forecast, time_s, stamp_ns, self._frame_id)
        if clearance:
            self._room.offer(forecast, predictor.model.card)

    def _tick(self) -> None:
        # The report is first, because connecting to a new topic can take long enough to look like
        # silence. The graph is asked for its topics only as often.
        topics = {}
        if self._report.is_due():
            status = self._predictor.status(self._now_ns() * 1e-9)
            self._report.publish(status, self._own_state())
            topics = topic_types(self)
        self._refresh_lookups()
        self._description.poll()
        self._inputs.poll()
        self._plans.poll(topics)
        self._goals.poll(topics)
        if self._joint_prefix is not None:
            self._predictor.use_arm(self._predictor.settings.arm_of(self._joint_prefix))
            self._attached_rod.joint_prefix = self._joint_prefix
        self._room.poll(self._frame_id)
        self._preview.poll(self._room.origin, self._room.look)
        self._update_found_settings()
        if self.auto:
            self.auto.poll()

    def _own_state(self) -> NodeState:
        counts = self._report.counts
        findings = [
            *self._inputs.findings(),
            *self._sim_clock.findings(counts["robot"] + counts["tip"] > 0),
            *self._plans.findings(),
            *self._preview.findings(),
            *self._room.findings(),
        ]
        learning: dict[str, Any] = {}
        if self.auto:
            findings += self.auto.findings()
            learning = {"fits": self.auto.count, "learning": self.auto.status}
        warning = self._predictor.settings.arm_warning(self._joint_prefix)
        if not self._predictor.ready:
            warning = self._settings.description_problem or warning
        if warning:
            findings.append(describe("robot.arm", warning))
        topics = {role: each.topic for role, each in self._inputs.subscriptions.items()}
        plan_values = {
            "gains": self._settings.gains_source,
            **self._preview.state()._asdict(),
            **self._preview.verdict()._asdict(),
        }
        return NodeState(findings, topics, self._plans.topic, plan_values, learning)


def main(ros_arguments: Sequence[str]) -> None:
    """Run the node until it is signalled."""
    with ros(ros_arguments) as stop:
        node = PredictorNode(ros_arguments)
        # Collections then skip the imported modules, which would take tens of milliseconds.
        gc.collect()
        gc.freeze()
        sys.setswitchinterval(_THREAD_SLICE_S)
        try:
            spin(node, stop, node.publish_if_due)
        finally:
            node.close()
        node.destroy_node()
