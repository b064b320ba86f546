"""The predictor's helper process, which does all that no forecast may wait for."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from prb_net_ros.common.worker import Worker
from prb_net_ros.ros.nodes import preview_worker


class Helper:
    """Answers the questions of `preview_worker` in turn. It is started when it is first needed."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._worker: Worker | None = None

    def start(self) -> Worker:
        """Start the process unless it runs. That takes it a second."""
        if self._worker is None:
            self._worker = Worker(preview_worker.__name__, None)
        return self._worker

    def ask(self, question: Any) -> Future[Any]:
        """Return the answer's future. It raises `WorkerEndedError` if the process has ended."""
        return self._thread.submit(self.start().ask, question)

    def close(self) -> None:
        """End the process. The next question starts another."""
        if self._worker is not None:
            self._worker.close()
            self._worker = None
