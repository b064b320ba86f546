"""The predictor node: messages in, one call to the pipeline, messages out."""

import gc
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory, MultiDOFJointTrajectory
from visualization_msgs.msg import MarkerArray

from prb_net_ros.errors import MessageError, NotReadyError, PlanError
from prb_net_ros.live.health import describe
from prb_net_ros.live.pacing import Pacer
from prb_net_ros.live.plan import MAX_POINTS
from prb_net_ros.live.predictor import Predictor
from prb_net_ros.messages import plans
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.ros.introspection import make_decoder
from prb_net_ros.ros.nodes import parameters
from prb_net_ros.ros.nodes.diagnostics import REPORT_PERIOD_S, Diagnostics, wall_timer
from prb_net_ros.ros.nodes.fast_spin import spin
from prb_net_ros.ros.nodes.follower import DISCOVERY_PERIOD_S, Callback, Follower, quiet_publisher
from prb_net_ros.ros.process import ros
from prb_net_ros.ros.wire import markers
from prb_net_ros.ros.wire.outputs import Outputs
from prb_net_ros.settings import DEFAULT_FRAME, Settings

_OUTPUTS = {
    "path": Path,
    "tip": PoseWithCovarianceStamped,
    "trajectory": MultiDOFJointTrajectory,
    "rod_state": JointState,
}
_PLANS = {"cartesian": MultiDOFJointTrajectory, "joints": JointTrajectory}
# Samples that wait out a stall still feed the filters; only the newest gets a forecast.
_INPUT_DEPTH = 128
_MAX_PLAN_BYTES = 400 * MAX_POINTS


class PredictorNode(Node):
    """Forecasts on the arrival of robot samples. It never commands the robot."""

    def __init__(self) -> None:
        super().__init__("prb_net", automatically_declare_parameters_from_overrides=True)
        settings = parameters.declare(self, Settings, self._change)
        self._predictor = Predictor(settings)
        card = self._predictor.model.card
        self._outputs = {
            name: quiet_publisher(self, kind, f"~/{name}", 1)
            for name, kind in _OUTPUTS.items()
            if card.elements or name != "rod_state"
        }
        self._markers = quiet_publisher(self, MarkerArray, "~/markers", 1)
        self._inputs = {
            role: Follower(self, topic, partial(self._connect, role, handle), _INPUT_DEPTH)
            for role, topic, handle in (
                ("robot", settings.robot_topic, self._on_robot),
                ("tip", settings.tip_topic, self._on_tip),
            )
        }
        for name, kind in _PLANS.items():
            connect = partial(lambda name, _: partial(self._on_plan, name), name)
            type_name = f"trajectory_msgs/msg/{kind.__name__}"
            self._inputs[name] = Follower(self, f"~/plan/{name}", connect, 1, True, type_name)
        self._plan_topic, self._frame_id = self._inputs["cartesian"].topic, settings.frame_id
        self._forecast_pacer, self._display_pacer = Pacer(), Pacer()
        self._due_stamp_ns: int | None = None
        self._reported_s = time.monotonic()
        self._counts: Counter[str] = Counter()
        self._diagnostics = Diagnostics(self)
        wall_timer(self, DISCOVERY_PERIOD_S, self._tick)
        self.get_logger().info(f"model {self._predictor.model.name}: {card.summary()}")

    def _change(self, settings: Settings) -> None:
        self._predictor.settings = settings

    def _now_ns(self) -> int:
        clock = self.get_clock()
        # Unless it is simulated, the node's clock is the system's, which is quicker to read.
        return int(clock.now().nanoseconds) if clock.ros_time_is_active else time.time_ns()

    def _connect(self, role: str, handle: Callable[[Any, int], None], type_name: str) -> Callback:
        decode = make_decoder(role, type_name, self._predictor.settings)
        self.get_logger().info(f"{role}: {self._inputs[role].topic} is {type_name}")

        def on_message(raw: bytes) -> None:
            now_ns = self._now_ns()
            try:
                sample = decode(raw)
            except MessageError as error:
                self._predictor.health.note(f"{role}.message", now_ns * 1e-9, str(error))
                return
            if sample is not None:
                self._counts[role] += 1
                handle(sample, now_ns)

        return on_message

    def _on_tip(self, sample: TipSample, now_ns: int) -> None:
        self._predictor.add_tip(sample.stamp_ns * 1e-9 or None, sample.position, now_ns * 1e-9)

    def _on_robot(self, sample: RobotSample, now_ns: int) -> None:
        predictor = self._predictor
        self._frame_id = predictor.settings.frame_id or sample.frame_id or DEFAULT_FRAME
        used = predictor.add_robot(
            sample.stamp_ns * 1e-9 or None,
            sample.pose,
            now_ns * 1e-9,
            joints=sample.joints,
            tool=sample.tool,
            stopped=sample.stopped,
        )
        stream = predictor.robot_stream
        if used and self._forecast_pacer.is_due(stream.time_s, predictor.settings.rate):
            self._counts["overtaken"] += self._due_stamp_ns is not None
            self._due_stamp_ns = now_ns if stream.clock.unstamped else sample.stamp_ns

    def publish_if_due(self) -> None:
        """Forecast from the newest sample alone, so that work never queues up."""
        stamp_ns, self._due_stamp_ns = self._due_stamp_ns, None
        if stamp_ns is None:
            return
        predictor, settings = self._predictor, self._predictor.settings
        time_s = predictor.robot_stream.time_s
        self._forecast_pacer.served(time_s, settings.rate)
        wanted = [name for name, out in self._outputs.items() if out.get_subscription_count()]
        display = self._display_pacer.is_due(time_s, settings.display_rate)
        display = display and self._markers.get_subscription_count()
        if not wanted and not display:
            return
        try:
            forecast = predictor.forecast()
        except NotReadyError:
            return
        outputs = Outputs(forecast, stamp_ns, self._frame_id, settings.lookahead)
        for name in wanted:
            self._outputs[name].publish(getattr(outputs, name)())
        self._counts["forecast"] += 1
        if display and (measured := predictor.measured_tip()) is not None:
            self._display_pacer.served(time_s, settings.display_rate)
            scene = markers.draw(
                forecast, measured, predictor.model.card.diameter_m, predictor.tip_lost
            )
            self._markers.publish(
                markers.marker_message(scene, self._frame_id, stamp_ns, settings.display_rate)
            )

    def _on_plan(self, name: str, raw: bytes) -> None:
        self._plan_topic, prefix = (
            self._inputs[name].topic,
            self._predictor.settings.robot_joint_prefix,
        )
        try:
            if len(raw) > _MAX_PLAN_BYTES:
                raise PlanError(f"too many points ({len(raw):,} bytes); the limit is {MAX_POINTS}")
            message = deserialize_message(raw, _PLANS[name])
            if name == "joints":
                plan = plans.joint_plan(message, prefix)
            else:
                # Before the first robot sample, the frame is not known.
                plan = plans.cartesian_plan(message, self._frame_id or message.header.frame_id)
            self._predictor.set_plan(plan)
        except PlanError as error:
            self._predictor.health.note("plan.refused", self._now_ns() * 1e-9, str(error))

    def _tick(self) -> None:
        for follower in self._inputs.values():
            follower.poll()
        elapsed_s = time.monotonic() - self._reported_s
        if elapsed_s > REPORT_PERIOD_S - DISCOVERY_PERIOD_S / 2:
            self._report(elapsed_s)
            self._reported_s += elapsed_s
            self._counts.clear()

    def _report(self, elapsed_s: float) -> None:
        predictor, counts = self._predictor, self._counts
        found = predictor.findings(self._now_ns() * 1e-9)
        if counts["overtaken"] > 0.3 * counts["robot"]:
            found.append(describe("timing.overload"))

        def add(part: str, subject: str, fine: str, **values: Any) -> None:
            totals = {
                k.split(".")[1]: n for k, n in predictor.health.counts.items() if k.startswith(part)
            }
            values |= {f"count.{code}": total for code, total in totals.items()}
            self._diagnostics.add(
                part, subject, [f for f in found if f.source == part], fine, values
            )

        for role in ("robot", "tip"):
            if problem := self._inputs[role].problem:
                found.insert(0, describe(f"{role}.message", problem))
            fine = "receiving" if counts[role] else "nothing received"
            add(role, self._inputs[role].topic, fine, rate_hz=round(counts[role] / elapsed_s))
        source, card = predictor.source, predictor.model.card
        using = (
            "following the plan"
            if source == "plan"
            else f"no plan; the base is assumed to {source}"
        )
        add("plan", self._plan_topic, using, source=source)
        score = "" if predictor.score_m is None else f"{predictor.score_m:.4f}"
        add("model", predictor.model.name, card.summary(), score_m=score, simulated=card.simulated)
        fine = "forecasting" if counts["forecast"] else "idle: no input, or nobody subscribes"
        add("timing", "", fine, rate_hz=round(counts["forecast"] / elapsed_s))
        self._diagnostics.publish()


def main(ros_arguments: Sequence[str]) -> None:
    """Run the node until it is signalled."""
    with ros(ros_arguments) as stop:
        node = PredictorNode()
        # Collections then skip the imported modules, which would take tens of milliseconds.
        gc.collect()
        gc.freeze()
        spin(node, stop, node.publish_if_due)
        node.destroy_node()
