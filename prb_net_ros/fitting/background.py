"""A `Learner` in a process of its own, at the lowest priority, so that no forecast waits for it."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from prb_net_ros.geometry.poses import Floats
from prb_net_ros.network.model import Model
from prb_net_ros.settings import AUTO

_EVERY_S, _RESTART_AFTER_S = 0.25, 5.0
_ROBOT_STEP_S = 0.0039
_MOST_WAITING = 50_000


def _drained(rows: deque[Floats], width: int) -> Any:
    return np.array([rows.popleft() for _ in range(len(rows))]).reshape(-1, width)


class BackgroundLearner:
    """A thread carries samples there and `news` back: status, model, and failure."""

    def __init__(self, mount: Floats) -> None:
        self.news: queue.SimpleQueue[tuple[str, Model | None, str | None]] = queue.SimpleQueue()
        self._mount, self._robot_s = mount, 0.0
        self._robot: deque[Floats] = deque(maxlen=_MOST_WAITING)
        self._tip: deque[Floats] = deque(maxlen=_MOST_WAITING)
        self._process: subprocess.Popen[bytes] | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def add_robot(self, time_s: float, pose: Floats) -> None:
        """A dataset has 250 rows a second, so more are left out."""
        if not 0 <= time_s - self._robot_s < _ROBOT_STEP_S:
            self._robot_s = time_s
            self._robot.append((time_s, *pose))

    def add_tip(self, time_s: float, point: Floats) -> None:
        """In the robot's frame."""
        self._tip.append((time_s, *point))

    def _converse(self, process: Any) -> None:
        pickle.dump(self._mount, process.stdin)
        while not self._closing.is_set():
            pickle.dump((_drained(self._robot, 8), _drained(self._tip, 4)), process.stdin)
            process.stdin.flush()
            status, content, failure = pickle.load(process.stdout)
            # Loading a model takes 30 ms, which the node's thread cannot spare.
            if model := (Model(content, AUTO) if content else None):
                model.prepare(self._mount)
            self.news.put((status, model, failure))
            self._closing.wait(0 if content else _EVERY_S)

    def _run(self) -> None:
        while not self._closing.is_set():
            with (
                suppress(OSError, EOFError, pickle.PickleError),
                subprocess.Popen(
                    ["nice", "-n", "19", sys.executable, "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                ) as self._process,
            ):
                self._converse(self._process)
            if not self._closing.is_set():
                self.news.put(("starting again", None, "the fitting process ended"))
                self._closing.wait(_RESTART_AFTER_S)

    def close(self) -> None:
        """End the process, in the middle of a fit if need be."""
        self._closing.set()
        if self._process is not None:
            self._process.kill()
        self._thread.join(2)


def _serve() -> None:
    from prb_net_ros.fitting.learner import Learner

    learner = Learner(pickle.load(sys.stdin.buffer))
    while True:
        learner.add(*pickle.load(sys.stdin.buffer))
        pickle.dump(tuple(learner.step()), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    # Ctrl-C reaches the whole process group, and the node may be gone at any moment.
    with suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        _serve()
