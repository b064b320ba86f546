"""The preview and the retimed form of announced plans, computed in a helper process."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from nav_msgs.msg import Path
from rclpy.node import Node
from trajectory_msgs.msg import JointTrajectory
from visualization_msgs.msg import Marker, MarkerArray

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.plan_set import MOST_ANNOUNCED
from prb_net_ros.geometry import poses
from prb_net_ros.health import Finding, describe
from prb_net_ros.pipeline.predictor import Predictor
from prb_net_ros.ros.nodes import preview_worker
from prb_net_ros.ros.nodes.preview_worker import Answer, Question
from prb_net_ros.ros.nodes.subscription import quiet_publisher
from prb_net_ros.worker import Worker, WorkerEndedError

# A warning about a retimed plan stays up this long: about as long as it takes to press Execute.
_WARNING_S = 5.0


class PlanPreview:
    """Works only while someone subscribes. Call `announce` for each plan, and `poll` regularly."""

    def __init__(self, node: Node, predictor: Predictor) -> None:
        self._predictor, self._thread = predictor, ThreadPoolExecutor(1)
        self._retimed = quiet_publisher(node, JointTrajectory, "~/plan/retimed", MOST_ANNOUNCED)
        self._path = quiet_publisher(node, Path, "~/preview/path", 1)
        self._markers = quiet_publisher(node, MarkerArray, "~/preview/markers", 1)
        self._waiting: deque[tuple[Plan, list[str]]] = deque(maxlen=MOST_ANNOUNCED)
        self._job: Future[Answer] | None = None
        self._worker: Worker | None = None
        self._shown: Answer | None = None
        self._listeners: tuple[int, ...] = 0, 0, 0
        self._warning = "", 0.0

    def announce(self, plan: Plan | None, joint_names: list[str]) -> None:
        """Queue a joint plan, and take the last preview down. None forgets them all."""
        self._clear()
        if plan is None or not self._retimed.get_subscription_count():
            self._waiting.clear()
        if plan is None:
            self._job = None
        elif plan.in_joints:
            self._waiting.append((plan, joint_names))

    def poll(self, frame_id: str) -> None:
        """Publish what is ready, and start on the next plan."""
        publishers = self._retimed, self._path, self._markers
        before = self._listeners
        self._listeners = tuple(p.get_subscription_count() for p in publishers)
        if self._predictor.selector.announced_state == "running":
            self._clear()
            self._waiting.clear()
        if self._job and self._job.done():
            self._finish(self._job)
        elif self._shown:
            self._publish(
                self._shown, [now > then for now, then in zip(self._listeners, before, strict=True)]
            )
        model = self._predictor.model
        if any(self._listeners) and model and model.tracks:
            # Starting takes a second, which is better spent before the first plan.
            self._worker = self._worker or Worker(preview_worker.__name__, None)
            if self._waiting and not self._job and frame_id:
                self._start(self._worker, *self._waiting.popleft(), frame_id)

    def _start(self, worker: Worker, plan: Plan, joint_names: list[str], frame_id: str) -> None:
        predictor, plans = self._predictor, self._predictor.selector.plans
        assert predictor.model is not None
        question = Question(
            predictor.model.content,
            plans.arm.name,
            poses.compose(plans.tool, predictor.settings.mount),
            predictor.settings.retime_limit_scale,
            plan,
            None if plans.joints is None else plans.joints[:7],
            joint_names,
            frame_id,
        )
        self._job = self._thread.submit(worker.ask, question)

    def _finish(self, job: Future[Answer]) -> None:
        self._job = None
        try:
            answer = job.result()
        except WorkerEndedError:
            self.close()
            answer = Answer(None, b"", b"", b"", "the helper process ended")
        if self._listeners[0]:
            self._warning = answer.warning, time.monotonic()
        if answer.trajectory:
            waits = not self._waiting and self._predictor.selector.announced_state != "running"
            self._shown = answer if waits else None
            self._publish(answer, [bool(self._listeners[0]), waits, waits])

    def _publish(self, answer: Answer, wanted: list[bool]) -> None:
        if wanted[0] and answer.retimed is not None:
            self._predictor.expect_plan(answer.retimed)
        pairs = (
            (self._retimed, answer.trajectory),
            (self._path, answer.path),
            (self._markers, answer.markers),
        )
        for (publisher, message), is_wanted in zip(pairs, wanted, strict=True):
            if is_wanted:
                publisher.publish(message)

    def _clear(self) -> None:
        if self._shown is not None:
            self._markers.publish(MarkerArray(markers=[Marker(action=Marker.DELETEALL)]))
            self._shown = None

    def findings(self) -> list[Finding]:
        """Return what there was to say of the last retimed plan."""
        text, since_s = self._warning
        fresh = text and time.monotonic() - since_s < _WARNING_S
        return [describe("plan.retime", text)] if fresh else []

    def close(self) -> None:
        """End the helper process."""
        if self._worker is not None:
            self._worker.close()
            self._worker = None
