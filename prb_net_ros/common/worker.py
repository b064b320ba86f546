"""A helper process at the lowest priority, for work that no forecast may wait for."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any


class WorkerEndedError(Exception):
    """The helper process ended before it answered."""


class Worker:
    """Runs a module that calls `serve`. It ends with this process, even if that is killed."""

    def __init__(self, module: str, set_up: Any) -> None:
        self._set_up = set_up
        self._is_set_up = False
        self._process: Any = subprocess.Popen(
            ["nice", "-n", "19", sys.executable, "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
        )

    def ask(self, question: Any) -> Any:
        """Return the module's answer. This blocks, so call it on a thread."""
        try:
            if not self._is_set_up:
                self._is_set_up = True
                pickle.dump(self._set_up, self._process.stdin)
            pickle.dump(question, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.PickleError) as error:
            raise WorkerEndedError from error

    def close(self) -> None:
        """End the process, in the middle of its work if need be."""
        self._process.kill()
        self._process.wait()


def serve(answerer: Callable[[Any], Callable[[Any], Any]]) -> None:
    """Answer a `Worker`'s questions with `answerer(set_up)`, until it is gone."""
    # Ctrl-C reaches the whole process group, and the parent may be gone at any moment.
    with suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        answer = answerer(pickle.load(sys.stdin.buffer))
        while True:
            question = pickle.load(sys.stdin.buffer)
            pickle.dump(answer(question), sys.stdout.buffer)
            sys.stdout.buffer.flush()
