"""The predictor node: messages in, one call to the pipeline, messages out."""

import gc
import sys
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import MultiDOFJointTrajectory

from prb_net_ros.errors import NotReadyError, SettingError
from prb_net_ros.files import expand_home
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.arm import choose_arm, unknown_arm_warning
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.health import causes, describe
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.parameter_files import PREDICTOR
from prb_net_ros.pipeline.pacing import Pacer
from prb_net_ros.pipeline.predictor import Predictor
from prb_net_ros.ros.nodes import parameters
from prb_net_ros.ros.nodes.attached_rod import AttachedRod
from prb_net_ros.ros.nodes.auto_model import AutoModel
from prb_net_ros.ros.nodes.controller_goals import ControllerGoals
from prb_net_ros.ros.nodes.controller_parameters import Gains, with_gains
from prb_net_ros.ros.nodes.diagnostics import REPORT_PERIOD_S, Diagnostics, wall_timer
from prb_net_ros.ros.nodes.display import Display
from prb_net_ros.ros.nodes.fast_spin import spin
from prb_net_ros.ros.nodes.helper import Helper
from prb_net_ros.ros.nodes.plan_inputs import PlanInputs
from prb_net_ros.ros.nodes.preview import PlanPreview
from prb_net_ros.ros.nodes.room import RoomWatch
from prb_net_ros.ros.nodes.sample_inputs import SampleInputs
from prb_net_ros.ros.nodes.sim_clock import SimClockCheck
from prb_net_ros.ros.nodes.subscription import DISCOVERY_PERIOD_S, quiet_publisher, topic_types
from prb_net_ros.ros.nodes.tf import FramePublisher
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.wire.outputs import Outputs
from prb_net_ros.safety.limits_file import read_limits_table
from prb_net_ros.settings import AUTO, DEFAULT_FRAME, Settings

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
        self._given = settings = parameters.declare(self, Settings, ros_arguments, self._change)
        if settings.robot_limits:
            # A bad file should stop the start, and not each plan later on.
            read_limits_table(expand_home(settings.robot_limits))
        self._predictor = predictor = Predictor(settings)
        model = predictor.model
        self._outputs = {
            name: quiet_publisher(self, kind, f"~/{name}", 1)
            for name, kind in OUTPUTS.items()
            if name != "rod_state" or model is None or model.card.elements
        }
        self._display = Display(self, predictor)
        self._helper = Helper()
        self._preview = PlanPreview(self, predictor, self._helper)
        self._room = RoomWatch(self, predictor, self._helper)
        self._attached_rod = AttachedRod(self, predictor)
        self._refresh_lookups()
        self._tf = FramePublisher(self) if settings.publish_tf else None
        handlers = {"robot": self._on_robot, "tip": self._on_tip}
        self._inputs = SampleInputs(self, predictor, handlers, self._now_ns)  # type: ignore[arg-type]
        self._plans = PlanInputs(
            self,
            predictor,
            lambda: self._frame_id,
            lambda: self._now_ns() * 1e-9,
            self._preview.announce,
        )
        self._goals = ControllerGoals(self, predictor)
        self._joint_prefix: str | None = None
        self._frame_id = settings.frame_id
        self._mocap_frame_id = ""
        self._mocap_in_tf: Floats | None = None
        self._gains: Gains | None = None
        self._gains_seen = repr(None)
        self._pacer = Pacer()
        self._due_stamp_ns: int | None = None
        self._sent: Outputs | None = None
        self._reported_s = time.monotonic()
        self._behind = False
        self._counts: Counter[str] = Counter()
        self._diagnostics = Diagnostics(self)
        self._sim_clock = SimClockCheck(self)
        wall_timer(self, DISCOVERY_PERIOD_S, self._tick)
        self.auto = AutoModel(self, predictor) if model is None else None
        about = (
            f"{model.name}: {model.card.summary()}"
            if model
            else f"{AUTO}: it is fitted as the rod moves"
        )
        self.get_logger().info(f"model {about}")

    def close(self) -> None:
        """End the node's child processes, and take the rod out of MoveIt's scene."""
        self._attached_rod.close()
        self._helper.close()
        if self.auto:
            self.auto.background.close()

    def _change(self, settings: Settings) -> None:
        """Use these settings, with what TF and the controller have told."""
        self._given = settings
        if self._mocap_in_tf:
            settings = settings.with_mocap_at(self._mocap_in_tf)
        if self._gains:
            settings = with_gains(settings, self._gains)
        self._predictor.settings = settings

    def _take_gains_from_controller(self) -> None:
        found = self._goals.gains()
        if self._given.has_gains or repr(found) == self._gains_seen:
            return
        # The text is compared, because a gain that is NaN differs from itself.
        self._gains_seen = repr(found)
        self._gains = None
        try:
            if found and with_gains(self._given, found).has_gains:
                self._gains = found
                self.get_logger().info(
                    f"{found.controller} commands effort, so its gains are taken: "
                    f"robot.stiffness {list(found.stiffness)}, robot.damping {list(found.damping)}"
                )
        except SettingError as error:
            self.get_logger().warning(str(error))
        self._change(self._given)

    def _take_mocap_from_tf(self) -> None:
        if self._given.has_mocap or not self._given.mocap_use_tf:
            return
        pose = self._inputs.frames.fixed_pose(self._mocap_frame_id, self._frame_id)
        if pose != self._mocap_in_tf:
            self._mocap_in_tf = pose
            self._change(self._given)
            self._predictor.reset()
            frames = f"'{self._mocap_frame_id}' in '{self._frame_id}'"
            self.get_logger().info(f"the mocap's transform, {frames}, is taken from TF: {pose}")

    def _now_ns(self) -> int:
        # Unless it is simulated, the node's clock is the system's, which is quicker to read.
        return int(self.get_clock().now().nanoseconds) if self._simulated else time.time_ns()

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
        self._counts["tip"] += 1
        predictor = self._predictor
        self._mocap_frame_id = sample.frame_id
        used = predictor.add_tip(sample.stamp_ns * 1e-9 or None, sample.position, now_ns * 1e-9)
        if used and self.auto:
            self.auto.background.add_tip(predictor.estimate.tip.time_s, predictor.estimate.point)

    def _on_robot(self, sample: RobotSample, now_ns: int) -> None:
        self._counts["robot"] += 1
        predictor = self._predictor
        self._frame_id = predictor.settings.frame_id or sample.frame_id or DEFAULT_FRAME
        if sample.joint_prefix is not None:
            self._joint_prefix = self._goals.joint_prefix = sample.joint_prefix
        used = predictor.add_robot(
            sample.stamp_ns * 1e-9 or None,
            sample.pose,
            now_ns * 1e-9,
            joints=sample.joints,
            tool=sample.tool,
            stopped=sample.stopped,
        )
        stream = predictor.intake.robot
        if used and self.auto:
            self.auto.background.add_robot(stream.time_s, sample.pose)
        if used and self._pacer.is_due(stream.time_s, predictor.settings.rate):
            if self._due_stamp_ns is not None:
                self._counts["overtaken"] += 1
            self._due_stamp_ns = now_ns if stream.clock.unstamped else sample.stamp_ns

    def publish_if_due(self) -> None:
        """Forecast from the newest sample alone, so that work never queues up."""
        self._plans.take_decoded()
        stamp_ns = self._due_stamp_ns
        self._due_stamp_ns = None
        if stamp_ns is None:
            return
        predictor = self._predictor
        settings = self._predictor.settings
        time_s = predictor.intake.robot.time_s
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
        outputs = self._sent = Outputs(
            forecast, stamp_ns, self._frame_id, settings.lookahead, length_m, self._sent
        )
        for name in wanted:
            self._outputs[name].publish(getattr(outputs, name)())
        self._counts["forecast"] += 1
        if self._tf and (robot := predictor.estimate.robot):
            base = poses.compose(robot.filter.pose, settings.mount)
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
        elapsed_s = time.monotonic() - self._reported_s
        reporting = elapsed_s > REPORT_PERIOD_S - DISCOVERY_PERIOD_S / 2
        # First, because connecting to a new topic can take long enough to look like silence.
        if reporting:
            self._report(elapsed_s)
            self._reported_s += elapsed_s
            self._counts.clear()
        self._refresh_lookups()
        self._inputs.poll()
        topics = topic_types(self) if reporting else {}
        self._plans.poll(topics)
        self._goals.poll(topics)
        if self._joint_prefix is not None:
            arm = choose_arm(self._given.robot_arm, self._joint_prefix)
            self._predictor.selector.plans.arm = arm
            self._attached_rod.joint_prefix = self._joint_prefix
        self._room.poll(self._frame_id)
        self._preview.poll(self._room.origin, self._room.digest)
        self._take_mocap_from_tf()
        self._take_gains_from_controller()
        if self.auto:
            self.auto.poll()

    def _report(self, elapsed_s: float) -> None:
        predictor = self._predictor
        counts = self._counts
        found = [
            *self._inputs.findings(),
            *self._sim_clock.findings(counts["robot"] + counts["tip"] > 0),
            *self._plans.findings(),
            *self._preview.findings(),
            *self._room.findings(),
            *(self.auto.findings() if self.auto else ()),
        ]
        if warning := unknown_arm_warning(self._given.robot_arm, self._joint_prefix):
            found.append(describe("robot.arm", warning))
        # One late report is no overload: a new subscriber's first message takes long to lay out.
        was_behind = self._behind
        self._behind = counts["overtaken"] > 0.3 * counts["robot"]
        if was_behind and self._behind:
            found.append(describe("timing.overload"))
        found = causes([*predictor.findings(self._now_ns() * 1e-9), *found])

        def add(part: str, subject: str, fine: str, **values: Any) -> None:
            totals = {
                k.split(".")[1]: n for k, n in predictor.health.counts.items() if k.startswith(part)
            }
            values |= {f"count.{code}": total for code, total in totals.items()}
            self._diagnostics.add(
                part, subject, [f for f in found if f.source == part], fine, values
            )

        for role, subscription in self._inputs.subscriptions.items():
            fine = "receiving samples" if counts[role] else "no sample has come lately"
            add(role, subscription.topic, fine, rate_hz=round(counts[role] / elapsed_s))
        expected = predictor.selector.announced_state
        add(
            "plan",
            self._plans.topic,
            predictor.explain_source(),
            source=predictor.source,
            announced=expected,
            gains=self._gains_source(),
        )
        model = predictor.model
        score_m = predictor.score_m
        learning = {"fits": self.auto.count, "learning": self.auto.status} if self.auto else {}
        add(
            "model",
            model.name if model else AUTO,
            model.card.summary() if model else "",
            score_m="" if score_m is None else f"{score_m:.4f}",
            simulated=bool(model and model.card.simulated),
            **learning,
        )
        add("timing", "", self._activity(), rate_hz=round(counts["forecast"] / elapsed_s))
        self._diagnostics.publish()

    def _gains_source(self) -> str:
        """Return where the arm's gains come from."""
        if self._gains:
            return self._gains.controller
        return "parameters" if self._given.has_gains else "none"

    def _activity(self) -> str:
        """Return what the node has done since the last report, in words."""
        if self._counts["forecast"]:
            return "the node is forecasting"
        if self._predictor.model is None:
            return "the node is idle until it has a model"
        if not (self._predictor.ready and self._counts["robot"]):
            return "the node is idle until it has usable samples"
        return "the node is idle until someone subscribes to its forecasts"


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
