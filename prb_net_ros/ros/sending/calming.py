"""`prb-net calm`: watch the rod, and send moves that stop its swing, each exactly on time."""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from prb_net_ros.common.errors import ControllerError, NotReadyError
from prb_net_ros.common.health import ERROR
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.samples import RobotSample, TipSample
from prb_net_ros.planning.placing import loaded_arm
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.departure import prepare_departure
from prb_net_ros.planning.steering import calm as calming
from prb_net_ros.planning.steering.calm import CalmingPlan
from prb_net_ros.ros.live_arm.search import ArmSearch
from prb_net_ros.ros.live_arm.spinner import DISCOVERY_S, Spinner
from prb_net_ros.ros.nodes.found_settings import FoundSettings
from prb_net_ros.ros.nodes.sample_inputs import Handler, SampleInputs
from prb_net_ros.ros.sending.review import warn
from prb_net_ros.ros.sending.send import Order, Sender, nothing_sent_on_error, sending
from prb_net_ros.ros.wire.fields import NS_PER_S
from prb_net_ros.settings import DEFAULT_FRAME

# The network's state is good once it has seen the marker for this long.
_WATCHED_S = 1.5
# A smaller swing is that of a still rod.
STILL_M = 0.002
# A move is made only if it is to leave at most this fraction of the swing, and another follows
# only if it has.
_WORTHWHILE_FRACTION = 0.7
_MAX_MOVES = 5
# A move is first planned to start this long after the newest sample.
_FIRST_WAIT_S = 0.5
_MAX_WAIT_S = 2.0
# A goal needs this long to reach the controller.
_DELIVERY_S = 0.1
# The robot's stamps and the controller's must be on one clock, to this.
_SAME_CLOCK_S = 0.5
_CLOCK_SAMPLES = 200
# The faults under which the marker is not where the model can have its tip.
_FOREIGN_TIP = ("calibration", "reach", "mismatch", "units")


class _WatchedRod:
    """A predictor of our own on the robot's and the tip's topics."""

    def __init__(self, spinner: Spinner, order: Order) -> None:
        self._spinner = spinner
        # No forecast of the arm is needed, and this is the cheapest.
        self._settings = FoundSettings(spinner.node, replace(order.settings, continuation="brake"))
        self.predictor = Predictor(self._settings.merged(), order.model)
        self.stamp_ns = 0
        self._leads_s: deque[float] = deque(maxlen=_CLOCK_SAMPLES)
        self._first_tip_s = math.inf
        self._frame_ids = {"robot": DEFAULT_FRAME, "tip": ""}
        handlers: dict[str, Handler] = {"robot": self._on_robot, "tip": self._on_tip}
        self._inputs = SampleInputs(spinner.node, self.predictor, handlers, self._now_ns)
        spinner.node.create_timer(0.2, self._poll)

    def _now_ns(self) -> int:
        return int(self._spinner.node.get_clock().now().nanoseconds)

    def _poll(self) -> None:
        self._inputs.poll()
        if self._settings.wants_mocap:
            frames = self._frame_ids["tip"], self._frame_ids["robot"]
            pose = self._inputs.frames.fixed_pose(*frames)
            if self._settings.offer_mocap(pose, " in ".join(frames)):
                self.predictor.settings = self._settings.merged()
                self.predictor.reset()
                self._first_tip_s = math.inf

    def _on_robot(self, sample: RobotSample, now_ns: int) -> None:
        self._frame_ids["robot"] = sample.frame_id or DEFAULT_FRAME
        if add_robot_sample(self.predictor, sample, now_ns):
            self.stamp_ns = sample.stamp_ns or now_ns
            self._leads_s.append(self.stamp_ns / NS_PER_S - time.monotonic())

    def _on_tip(self, sample: TipSample, now_ns: int) -> None:
        self._frame_ids["tip"] = sample.frame_id
        if self.predictor.add_tip(sample.stamp_ns * 1e-9 or None, sample.position, now_ns * 1e-9):
            self._first_tip_s = min(self._first_tip_s, time.monotonic())

    def now_s(self) -> float:
        """Return the robot's clock, by the recent sample that has come soonest."""
        return time.monotonic() + max(self._leads_s)

    def _is_seen(self) -> bool:
        is_watched = time.monotonic() - self._first_tip_s > _WATCHED_S
        return is_watched and self.predictor.ready and not self.predictor.tip_lost

    def require_seen(self) -> None:
        """Wait until the rod's state is known, or raise `ControllerError` with the cause."""
        is_seen = self._spinner.wait_for(self._is_seen, DISCOVERY_S)
        findings = [*self._inputs.findings(), *self.predictor.findings()]
        if is_seen:
            findings = [
                finding
                for finding in findings
                if finding.level == ERROR or finding.code in _FOREIGN_TIP
            ]
        if findings or not is_seen:
            causes = "".join(f". {finding.source}: {finding.text}" for finding in findings[:2])
            raise ControllerError(f"the rod's swing is not known{causes}")


class _Calmer:
    """The moves of one run of the command."""

    def __init__(self, spinner: Spinner, order: Order) -> None:
        self._order = order
        self._rod = _WatchedRod(spinner, order)
        arm = ArmSearch(spinner, order.settings, order.controller_name)
        self._prefix = arm.any_arm().joint_prefix
        self.sender = Sender(spinner, order, order.settings.arm.joint_names(self._prefix))
        self._settings = self.sender.settings
        self._wait_s = _FIRST_WAIT_S
        self._held_rad: Array | None = None

    def _command_rad(self) -> Array:
        """Return where the arm is commanded. Every move ends there, so it is found only once."""
        state = self.sender.ready_state()
        if state.reference_rad is not None:
            return state.reference_rad
        if self._held_rad is None:
            assert self._order.model is not None
            loaded = loaded_arm(self._settings, self._order.model, state.joints_rad, self._prefix)
            self._held_rad = loaded.command_for(state.joints_rad) if loaded else state.joints_rad
        return self._held_rad

    def problem(self) -> RetimingProblem:
        """Return the arm and the rod as they are at the newest sample."""
        self._rod.require_seen()
        scene = self.sender.scene()
        command_rad = self._command_rad()
        try:
            model, measured = self._rod.predictor.with_rod_state()
        except NotReadyError as error:
            raise ControllerError(str(error)) from error
        # The controller's reference stands, however much the rod shakes the arm.
        measured = measured._replace(is_standing=True, reference_rad=command_rad)
        return calming.swinging(command_rad, self._settings, model, self._prefix, measured, scene)

    def move(self) -> tuple[CalmingPlan, int] | None:
        """Return a move that is worth making and is not late, with its stamp; else None."""
        while self._wait_s <= _MAX_WAIT_S:
            problem = self.problem()
            stamp_ns = self._rod.stamp_ns
            plan = calming.calm(problem, self._wait_s)
            if plan.swing_after_m > _WORTHWHILE_FRACTION * plan.swing_before_m:
                return None
            self.sender.require_free()
            taken_s = self._rod.now_s() - stamp_ns / NS_PER_S
            if taken_s + _DELIVERY_S < self._wait_s:
                return plan, stamp_ns
            self._wait_s = 1.3 * (taken_s + _DELIVERY_S)
            warn(f"a move would have started late, after {taken_s:.2f} s, and was not sent")
        raise ControllerError("no move can be planned in time; this computer is overloaded")
