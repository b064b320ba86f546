"""The check, the preview and the retimed form of announced plans, computed in a helper process."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.arm.plan import JointPlan, Plan
from prb_net_ros.common.errors import PlanError
from prb_net_ros.common.health import Finding, describe
from prb_net_ros.common.worker import WorkerEndedError
from prb_net_ros.forecasting.base_motion.plan_set import MAX_ANNOUNCED
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.samples import xyz_of
from prb_net_ros.planning.problem import Measurement
from prb_net_ros.planning.sequence import PlanSequence
from prb_net_ros.ros.nodes.helper import Helper
from prb_net_ros.ros.nodes.preview_worker import NO_RETIMED_PLAN, Answer, Question
from prb_net_ros.ros.nodes.scene_source import SceneLook, SceneOrigin
from prb_net_ros.ros.nodes.subscription import LATCHED, quiet_publisher
from prb_net_ros.ros.nodes.verdict import CLEAR, CONTACT, PENDING, UNCHECKED, Verdict

# A warning about a retimed plan stays up this long: about as long as it takes to press Execute.
_WARNING_S = 5.0
_NO_TRACKER = "the predictor has no tracker model"


class PreviewState(NamedTuple):
    """What became of the waiting plan, as the values of the `plan` diagnostic.

    Attributes:
        preview: "none", "pending", "shown" or "refused".
        preview_warning: Why it was refused, or what there is to say of the one that is shown.
    """

    preview: str = "none"
    preview_warning: str = ""

    @property
    def is_pending(self) -> bool:
        """Whether the node has a plan, and is still retiming it."""
        return self.preview == "pending"

    @property
    def is_refused(self) -> bool:
        """Whether there will be no retimed form of this plan."""
        return self.preview == "refused"


class _Task(NamedTuple):
    """A plan to check. It `is_item` if it was announced as it is, and not joined from several.

    One with a `ticket` is a goal of `send`, which is not retimed.
    """

    plan: JointPlan
    joint_names: list[str]
    is_item: bool
    ticket: str = ""


class PlanPreview:
    """Call `announce` for each plan, and `poll` regularly.

    Each announced plan is retimed for `~/plan/retimed`, while someone subscribes to that. The
    newest one, joined to the earlier items of its sequence, is checked whoever listens. The topics
    under `~/preview` show it until it is run or replaced.
    """

    def __init__(
        self,
        node: Node,
        predictor: Predictor,
        helper: Helper,
        reference_rad: Callable[[], Array | None],
    ) -> None:
        self._predictor = predictor
        self._reference_rad = reference_rad
        self._helper = helper
        self._retimed = quiet_publisher(node, JointTrajectory, "~/plan/retimed", MAX_ANNOUNCED)
        self._trajectory = quiet_publisher(node, JointTrajectory, "~/preview/trajectory", LATCHED)
        self._path = quiet_publisher(node, Path, "~/preview/path", 1)
        self._markers = quiet_publisher(node, MarkerArray, "~/preview/markers", 1)
        self._listeners = dict.fromkeys(
            (self._retimed, self._trajectory, self._path, self._markers), 0
        )
        node.create_subscription(Path, "~/plan/wanted", self._on_wanted, LATCHED)
        self._wanted_m: Array | None = None

        self._sequence = PlanSequence()
        self._waiting: deque[_Task] = deque(maxlen=MAX_ANNOUNCED + 1)
        self._to_show: _Task | None = None
        self._shown: Answer | None = None
        self._last_item: Answer | None = None

        self._job: tuple[_Task, Future[Answer]] | None = None
        self._warning = ""
        self._warned_s = 0.0
        self._has_robot_frame = False
        self._was_running = False

    def announce(self, plan: Plan | None, joint_names: list[str], ticket: str) -> None:
        """Queue a joint plan, and take the last preview down. None forgets them all."""
        self._take_down()
        self._warning = ""
        if not isinstance(plan, JointPlan):
            self._forget()
            self._job = None
            return
        items = [task for task in self._waiting if task.is_item]
        self._waiting.clear()
        if self._retimed.get_subscription_count():
            self._waiting.extend(items)
        self._to_show = _Task(plan, joint_names, is_item=not ticket, ticket=ticket)
        self._waiting.append(self._to_show)
        if ticket:
            self._sequence.items = []
            return

        measured = self._predictor.measured_robot()
        self._sequence.add(plan, time.monotonic(), measured.joints_rad if measured else None)
        if len(self._sequence.items) > 1:
            try:
                self._to_show = _Task(self._sequence.whole(), joint_names, is_item=False)
                self._waiting.append(self._to_show)
            except PlanError as error:
                self.note_unusable(f"the items of its sequence cannot be joined: {error}")

    def _on_wanted(self, message: Path) -> None:
        """Keep the path that a steered goal is for. That goal may have come first."""
        points_m = np.array([xyz_of(pose.pose.position) for pose in message.poses])
        self._wanted_m = points_m if len(points_m) else None
        if self._to_show and self._to_show.ticket:
            # A copy, so that an answer which is still on its way is not taken for this one's.
            self._check_again(self._to_show._replace())

    def note_unusable(self, reason: str) -> None:
        """Say that the newest plan cannot be checked, so that no older one's verdict stands."""
        self._take_down()
        self._shown = Answer.without_a_check(reason, SceneLook())

    def note_goal(self) -> None:
        """Take a shown plan down once the controller runs a goal: the arm leaves its start."""
        if self._shown is not None or self._why_unchecked():
            self._take_down()

    def poll(self, origin: SceneOrigin, look: SceneLook) -> None:
        """Publish what is ready, and start on the next plan. `look` is the newest at the scene."""
        # A plan that is announced during another's run still has to be checked.
        is_running = self._predictor.runs_announced_plan
        if is_running and not self._was_running:
            self._take_down()
            self._forget()
        self._was_running = is_running
        self._has_robot_frame = bool(origin.robot_frame_id)
        self._follow_scene(origin, look)
        self._serve_new_listeners()
        if self._job and self._job[1].done():
            self._finish(*self._job, origin, look)
        model = self._predictor.model
        if not (model and self._has_tracker()):
            return
        if any(self._listeners.values()) or origin.has_scene:
            # Starting takes a second, which is better spent before the first plan.
            self._helper.start()
        if not self._listeners[self._retimed] and len(self._waiting) > 1:
            self._waiting = deque([self._waiting[-1]], self._waiting.maxlen)
        if self._waiting and not self._job and self._has_robot_frame:
            task = self._waiting.popleft()
            question = Question(
                plan=task.plan,
                joint_names=task.joint_names,
                origin=origin,
                model=model.content,
                measured=self._measurement(),
                runs_as_it_is=bool(task.ticket),
                wanted_m=self._wanted_m,
            )
            self._job = task, self._helper.ask(question)

    def _has_tracker(self) -> bool:
        model = self._predictor.model
        return model is not None and model.is_tracker

    def _measurement(self) -> Measurement | None:
        measured = self._predictor.measured_robot()
        if measured is None:
            return None
        return measured._replace(reference_rad=self._reference_rad())

    def _follow_scene(self, origin: SceneOrigin, look: SceneLook) -> None:
        """Check the waiting plan again once the scene has changed."""
        task = self._to_show
        if task and self._shown and self._shown.look.is_outdated(origin, look):
            self._check_again(task)

    def _check_again(self, task: _Task) -> None:
        self._take_down()
        self._to_show = task
        self._waiting.append(task)

    def _serve_new_listeners(self) -> None:
        """Publish again for those who have subscribed since the plan was retimed."""
        has_new = {}
        for publisher, before in self._listeners.items():
            self._listeners[publisher] = publisher.get_subscription_count()
            has_new[publisher] = self._listeners[publisher] > before
        if self._last_item and has_new[self._retimed]:
            self._offer(self._last_item)
            self._retimed.publish(self._last_item.trajectory)
        if self._shown is None:
            return
        if has_new[self._trajectory]:
            self._offer(self._shown)
        if has_new[self._path] and self._shown.path:
            self._path.publish(self._shown.path)
        if has_new[self._markers] and self._shown.markers:
            self._markers.publish(self._shown.markers)

    def _finish(
        self, task: _Task, job: Future[Answer], origin: SceneOrigin, look: SceneLook
    ) -> None:
        self._job = None
        try:
            answer = job.result()
        except WorkerEndedError:
            self._helper.close()
            unchanged = SceneLook.now(origin, look.digest)
            answer = Answer.without_a_check("the helper process ended; plan again", unchanged)
        if answer.look.is_outdated(origin, look):
            if task is self._to_show:
                self._waiting.append(task)
            return
        if task.is_item and self._listeners[self._retimed]:
            self._offer(answer)
            if answer.trajectory:
                self._retimed.publish(answer.trajectory)
        if task is not self._to_show:
            return
        self._shown = answer
        if self._listeners[self._trajectory]:
            self._offer(answer)
        if answer.trajectory:
            self._last_item = answer if task.is_item else None
            self._trajectory.publish(answer.trajectory)
        if answer.markers:
            self._path.publish(answer.path)
            self._markers.publish(answer.markers)

    def _offer(self, answer: Answer) -> None:
        """Get ready for the arm to run this, since someone who may send it is listening."""
        self._warn(answer.warning)
        if answer.retimed is not None:
            self._predictor.expect_plan(answer.retimed)

    def _warn(self, text: str) -> None:
        self._warning = text
        self._warned_s = time.monotonic()

    def _take_down(self) -> None:
        if self._shown is not None and self._shown.markers:
            self._trajectory.publish(JointTrajectory())
            self._markers.publish(MarkerArray(markers=[Marker(action=Marker.DELETEALL)]))
        self._shown = None
        self._last_item = None
        self._to_show = None

    def _forget(self) -> None:
        self._waiting.clear()
        self._sequence.items = []

    def state(self) -> PreviewState:
        """Return what became of the retiming of the waiting plan."""
        shown = self._shown
        if self._to_show is not None and self._to_show.ticket:
            return PreviewState("none")
        if shown is None:
            if self._to_show is None:
                return PreviewState("none")
            if not self._has_tracker():
                return PreviewState("refused", f"{NO_RETIMED_PLAN}: {_NO_TRACKER}")
            return PreviewState("pending")
        warning = "; ".join(filter(None, [shown.contact, shown.warning]))
        return PreviewState("shown" if shown.trajectory else "refused", warning)

    def _why_unchecked(self) -> str:
        """Return why the waiting plan cannot be checked; empty if it can, or none waits."""
        if self._shown is not None:
            return self._shown.unchecked
        if self._to_show is None:
            return ""
        if not self._has_tracker():
            return _NO_TRACKER
        return "" if self._has_robot_frame else "no robot sample has come yet"

    def verdict(self) -> Verdict:
        """Return what the check has found of the waiting plan."""
        shown = self._shown
        subject = self._to_show.ticket if self._to_show else ""
        if shown is not None:
            subject = subject or shown.fingerprint
            if shown.contact:
                return Verdict(CONTACT, shown.account, subject)
        if reason := self._why_unchecked():
            return Verdict(UNCHECKED, reason, subject)
        if shown is not None:
            return Verdict(CLEAR, shown.account, subject)
        return Verdict(PENDING, "", subject) if self._to_show else Verdict()

    def findings(self) -> list[Finding]:
        """Return what there is to say of the waiting plan. Only a mere warning fades."""
        shown = self._shown or Answer()
        found = []
        if shown.contact:
            found.append(describe("plan.contact", shown.contact))
        if reason := self._why_unchecked():
            found.append(describe("plan.retime.unchecked", reason))
        elif shown.warning and not shown.trajectory:
            found.append(describe("plan.retime", shown.warning))
        elif self._warning and time.monotonic() - self._warned_s < _WARNING_S:
            found.append(describe("plan.retime", self._warning))
        return found
