"""A `Learner` in a process of its own, at the lowest priority, so that no forecast waits for it."""

import queue
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from prb_net_ros.common.worker import Worker, WorkerEndedError, serve
from prb_net_ros.fitting.recent_samples import ROBOT_COLUMNS, TIP_COLUMNS
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.network.model import Model
from prb_net_ros.settings import AUTO

# Samples are handed over this often.
_EVERY_S = 0.25
# A process that has failed is started again after this pause.
_RESTART_AFTER_S = 5.0
# Robot samples are thinned to 250 Hz, the rate of a recording.
_ROBOT_STEP_S = 0.0039
# Over three minutes of samples can wait during a fit.
_MAX_WAITING = 50_000


def _drained(rows: deque[Floats], width: int) -> Any:
    # The node's thread may append meanwhile, so only the rows that are there now are taken.
    taken = [rows.popleft() for _ in range(len(rows))]
    return np.array(taken).reshape(-1, width)


class BackgroundLearner:
    """A thread carries samples there and `news` back: status, model, and failure."""

    def __init__(self, mount: Floats) -> None:
        self.news: queue.SimpleQueue[tuple[str, Model | None, str | None]] = queue.SimpleQueue()
        self._mount = mount
        self._robot_s = 0.0
        self._robot: deque[Floats] = deque(maxlen=_MAX_WAITING)
        self._tip: deque[Floats] = deque(maxlen=_MAX_WAITING)
        self._worker: Worker | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def add_robot(self, time_s: float, pose: Floats) -> None:
        """Queue a robot pose. A dataset has 250 rows a second, so more are left out."""
        if not 0 <= time_s - self._robot_s < _ROBOT_STEP_S:
            self._robot_s = time_s
            self._robot.append((time_s, *pose))

    def add_tip(self, time_s: float, point: Floats) -> None:
        """Queue a tip position in the robot's frame."""
        self._tip.append((time_s, *point))

    def _converse(self, worker: Worker) -> None:
        while not self._closing.is_set():
            robot_rows = _drained(self._robot, ROBOT_COLUMNS)
            tip_rows = _drained(self._tip, TIP_COLUMNS)
            status, model, failure = worker.ask((robot_rows, tip_rows))
            self.news.put((status, model, failure))
            if model is None:
                self._closing.wait(_EVERY_S)

    def _run(self) -> None:
        while not self._closing.is_set():
            self._worker = Worker(__name__, self._mount)
            with suppress(WorkerEndedError):
                self._converse(self._worker)
            self._worker.close()
            if not self._closing.is_set():
                status = "the fitting process is starting again"
                self.news.put((status, None, "the fitting process ended"))
                self._closing.wait(_RESTART_AFTER_S)

    def close(self) -> None:
        """End the process, in the middle of a fit if need be."""
        self._closing.set()
        if self._worker is not None:
            self._worker.close()
        self._thread.join(2)


def _answerer(mount: Floats) -> Callable[[Any], Any]:
    from prb_net_ros.fitting.learner import Learner

    learner = Learner(mount)

    def answer(samples: Any) -> Any:
        learner.add(*samples)
        status, content, failure = learner.step()
        model = None
        if content:
            # Building a model's graphs takes 20 ms of Python, which in the node would hold the
            # interpreter's lock. There, unpickling only has ONNX Runtime open them.
            model = Model(content, AUTO)
            model.prepare(mount)
        return status, model, failure

    return answer


if __name__ == "__main__":
    serve(_answerer)
