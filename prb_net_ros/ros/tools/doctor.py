"""Listening to a set-up for a few seconds and saying what to fix."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prb_net_ros.arm import urdf
from prb_net_ros.arm.described_shapes import described_shapes
from prb_net_ros.common.errors import DescriptionError, FileError, MessageError, SettingError
from prb_net_ros.common.health import ERROR, OK, PUBLISHER_WITHOUT_DATA, Finding, causes, describe
from prb_net_ros.estimation.clock import SLOW_HZ
from prb_net_ros.forecasting.checks import LONGEST_ROD_M, reach_problem
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry import poses
from prb_net_ros.messages import plans
from prb_net_ros.messages.topics import choose_topics, find_topic
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from prb_net_ros.ros.tools.listening import Capture, TimedSample, listen
from prb_net_ros.settings import AUTO, DEFAULT_FRAME, DEFAULT_MODEL, Settings
from prb_net_ros.settings.parameter_files import format_parameters

# Below this rate, forecasts lose accuracy. It lies under the usual 100 Hz, whose measured rate
# varies by a few percent. The tip may come at a camera's rate, to which `fit` suits the model.
_MIN_ROBOT_HZ = 90
_NOT_CALIBRATED = (
    "the rig is not calibrated yet, so the model was not tried. Record a take and run "
    "`prb-net fit` or `prb-net calibrate` on it, then add the rig file to --params"
)


def _reach_m(robot: Any, tip: Any, settings: Settings) -> float:
    mount = poses.apply(robot.pose, settings.mount_translation)
    return math.dist(poses.apply(settings.mocap_in_robot, tip.position), mount)


class SetUpCheck:
    """`lines` is the report; `healthy` is false if anything must be fixed."""

    def __init__(self, capture: Capture, settings: Settings) -> None:
        self.healthy = True
        self._settings = settings
        self._capture = capture
        self._model = Predictor(settings).model
        self.lines: list[str] = []
        self._list_topics()
        if self._model:
            self.lines.append(f"Model: {self._model.name}, {self._model.card.summary()}")
        else:
            self.lines.append(f"Model: {AUTO}")
        self._find_plans()
        self._list_advice([*self._find_arm(), *self._examine(), *self._find_gains()])
        self._list_parameters()

    def _list_topics(self) -> None:
        self.lines.append("Topics:")
        for topic, heard in sorted(self._capture.by_topic.items()):
            self.lines.append(f"  {topic}  {heard.type_name}  {heard.rate_hz():.0f} Hz")
        if not self._capture.by_topic:
            self.lines.append("  none of a usable type")

    def _list_advice(self, advice: list[str]) -> None:
        if not advice:
            self.lines.append("Nothing to fix.")
        elif self.healthy:
            self.lines.append("To do or to know:")
        else:
            self.lines.append("To fix:")
        self.lines += [f"  - {text}" for text in advice]

    def _list_parameters(self) -> None:
        """List the topics, the model, and all else that differs from its default."""
        defaults = Settings().parameters()
        always_shown = [f"{role}.topic" for role in self._settings.roles] + ["model"]
        values = {}
        for name, value in self._settings.parameters().items():
            is_published = name == "robot.description" and urdf.is_text(value)
            if name in always_shown or (value != defaults[name] and not is_published):
                values[name] = value
        self.lines += ["Parameters to use:", format_parameters(values)]

    @property
    def _is_first_day(self) -> bool:
        """Whether the lab has no calibration and no model of its own yet, which is no fault."""
        return self._settings.model in (DEFAULT_MODEL, AUTO) and not self._settings.has_mocap

    def _fault(self, text: str) -> str:
        self.healthy = False
        return text

    def _find_plans(self) -> None:
        types = self._capture.types
        found = [topic for topic in sorted(types) if types[topic] in plans.TYPES]
        found = [topic for topic in found if "/prb_net/" not in topic]
        # A gripper's or another arm's trajectories would only be refused.
        found = [topic for topic in found if not re.search("gripper|hand|finger", topic)]
        self.lines += ["Plans:", *(f"  {topic}  {types[topic]}" for topic in found)]
        if not found:
            self.lines.append("  none; the base's future will be learned from its past")
        given = self._settings.plan_topics
        new = set(found) - {find_topic(name, types) for name in given}
        self._settings = replace(self._settings, plan_topics=(*given, *sorted(new)))

    def _find_arm(self) -> Iterator[str]:
        """Take the published URDF, and say what a described arm lacks."""
        try:
            self._settings = self._settings.with_published(self._capture.description)
        except DescriptionError as error:
            yield str(error)
        arm = self._settings.arm
        if arm.description is None:
            return
        self.lines.append(f"Arm: {arm.summary()}")
        for controller in self._capture.controllers:
            controller.use_arm(arm)
        yield from described_shapes(arm.description).left_out
        try:
            choose_arm_to_move(self._settings, "")
        except (FileError, SettingError) as error:
            yield str(error)

    def _find_gains(self) -> Iterator[str]:
        """Take the gains of a controller that commands effort, for use while it does not run."""
        prefix = self._settings.robot_joint_prefix
        with_effort = []
        for controller in self._capture.controllers:
            if gains := controller.parameters.gains(prefix):
                with_effort.append(controller)
                self.lines.append(
                    f"Controller: {controller.name} commands effort, with p "
                    f"{list(gains.stiffness)}, d {list(gains.damping)} and feedforward "
                    f"{list(gains.feedforward)}"
                )
        if len(with_effort) == 1:
            try:
                self._settings = with_effort[0].with_gains(self._settings, prefix)
            except SettingError as error:
                yield str(error)
        if self._settings.has_gains and not self._settings.rod_mass:
            yield describe("plan.mass").text

    def _examine(self) -> Iterator[str]:
        capture = self._capture
        if not capture.by_topic:
            yield self._fault("start the robot and mocap drivers, and check ROS_DOMAIN_ID")
            return
        if capture.faults:
            yield from (self._fault(finding.text) for finding in capture.faults)
            return
        try:
            types = {topic: h.type_name for topic, h in capture.by_topic.items()}
            topics = choose_topics(
                types, self._settings, lambda r, t: capture.holds(r, t, self._settings)
            )
        except SettingError as error:
            yield self._fault(str(error))
            for topic, entry in capture.by_topic.items():
                if not entry.messages and not (entry.subscription and entry.subscription.problem):
                    yield f"{topic}: {PUBLISHER_WITHOUT_DATA}"
            return
        tip_topic = topics.get("tip", self._settings.tip_topic)
        self._settings = replace(self._settings, robot_topic=topics["robot"], tip_topic=tip_topic)
        samples: dict[str, list[TimedSample]] = {}
        for role, topic in topics.items():
            try:
                found = capture.samples(role, topic, self._settings)
                samples[role] = found
            except MessageError as error:
                yield self._fault(f"{topic}: {error}")
                continue
            span_s = found[-1].arrival_s - found[0].arrival_s
            rate_hz = (len(found) - 1) / max(span_s, 1e-9)
            if role == "robot" and SLOW_HZ < rate_hz < _MIN_ROBOT_HZ:
                yield f"{topic}: only {rate_hz:.0f} Hz; raise the driver's rate"
        if self.healthy:
            yield from self._try(samples, topics)

    def _try(self, samples: dict[str, list[TimedSample]], topics: dict[str, str]) -> Iterator[str]:
        settings = self._settings
        robots = [s for _, s in samples["robot"] if poses.is_valid(s.pose)]
        tips = []
        for _, sample in samples.get("tip", ()):
            # Drivers report an unseen marker as all zeros, or as numbers that are huge or NaN.
            if sample.position and 0 < np.abs(sample.position).sum() < 1e9:
                tips.append(sample)
        joint_prefix = robots[-1].joint_prefix if robots else None
        warning = settings.arm_warning(joint_prefix)
        if warning:
            yield f"{topics['robot']}: {warning}"
        if robots and not settings.has_marker:
            self.lines.append("Marker: none; the rod's state will not be measured")
            if len({sample.torques for sample in robots}) < 2:
                yield f"{topics['robot']}: its efforts, which `fit` needs, are absent or constant"
        if robots and tips:
            robot = robots[-1]
            tip = tips[-1]
            frame_id = settings.frame_id or robot.frame_id or DEFAULT_FRAME
            in_tf = self._capture.frames.fixed_pose(tip.frame_id, frame_id)
            if in_tf and settings.mocap_use_tf and not settings.has_mocap:
                self.lines.append(f"Mocap: '{tip.frame_id}' is placed in '{frame_id}' by TF")
                settings = settings.with_mocap_at(in_tf)
            advice = list(self._reach(robot, tip, settings))
            yield from advice
            if advice:
                # The drivers can be examined all the same, with the marker put within reach.
                shift = np.subtract(
                    robot.pose[:3], poses.apply(settings.mocap_in_robot, tip.position)
                )
                moved = np.add(settings.mocap_translation, shift.clip(-20, 20)).tolist()
                settings = replace(settings, model=AUTO, mocap_translation=moved)
        yield from self._run(Predictor(settings), samples, topics)

    def _run(
        self, predictor: Predictor, samples: dict[str, list[TimedSample]], topics: dict[str, str]
    ) -> Iterator[str]:
        merged = []
        for role, timed_samples in samples.items():
            merged += [(arrival_s, sample, role) for arrival_s, sample in timed_samples]
        merged.sort(key=lambda entry: entry[0])
        found: dict[tuple[str, str], Finding] = {}
        for index, (arrival_s, sample, role) in enumerate(merged):
            stamp_s = sample.stamp_ns * 1e-9 or None
            if role == "robot":
                predictor.add_robot(stamp_s, sample.pose, arrival_s)
            else:
                predictor.add_tip(stamp_s, sample.position, arrival_s)
            # A fault is shown for only a moment, so findings are collected on the way.
            if index % 200 == 199 or index == len(merged) - 1:
                found = {key: f for key, f in found.items() if f.code != "waiting"}
                found |= {(f.source, f.code): f for f in predictor.findings()}
        for role in samples:
            clock = predictor.timing(role)
            how = f"offset {-clock.shift_s + 0:+.3f} s, latency {1e3 * clock.latency_s:.1f} ms"
            if clock.is_unstamped:
                how = "no stamps"
            self.lines.append(f"Clock of {topics[role]}: {how}")
        for finding in causes(list(found.values())):
            if finding.level == OK or (finding.source == "model" and self._is_first_day):
                continue
            text = f"{topics.get(finding.source, finding.source)}: {finding.text}"
            must_be_fixed = finding.level == ERROR or finding.code == "waiting"
            yield self._fault(text) if must_be_fixed else text

    def _reach(self, robot: Any, tip: Any, settings: Settings) -> Iterator[str]:
        reach_m = _reach_m(robot, tip, settings)
        length_m = self._model.card.length_m if self._model else LONGEST_ROD_M
        rod = f"; the model's rod is {length_m:.2f} m" if self._model else ""
        self.lines.append(f"Reach: the tip is {reach_m:.2f} m from the mount{rod}")
        problem = reach_problem(reach_m, length_m)
        if not problem and (reach_m > 0.6 * length_m or not self._model):
            return
        if reach_m > 100 * length_m:
            yield self._fault(str(problem))
        elif not settings.has_mocap:
            yield _NOT_CALIBRATED if self._is_first_day else self._fault(_NOT_CALIBRATED)
        else:
            yield self._fault(
                problem
                or "the tip is too near the mount for this model; run `prb-net fit` for your rod"
            )
        other = replace(settings, mocap_up_axis="y" if settings.mocap_up_axis == "z" else "z")
        if problem and not reach_problem(_reach_m(robot, tip, other), length_m):
            yield f"with mocap.up_axis {other.mocap_up_axis} the tip would be in reach"


def examine(settings: Settings, seconds: float, ros_arguments: Sequence[str]) -> SetUpCheck:
    """Listen, then run what was heard through the pipeline."""
    return SetUpCheck(listen(settings, settings.roles, seconds, ros_arguments), settings)
