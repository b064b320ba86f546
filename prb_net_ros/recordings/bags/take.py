"""One recording: a new bag folder, filled by a thread so that the disk never holds up DDS."""

import itertools
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from prb_net_ros.arm.urdf import Description
from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import write_text
from prb_net_ros.recordings.bags.reader import DESCRIPTION_FILE, PARAMETERS_FILE
from prb_net_ros.recordings.bags.storage import Topic
from prb_net_ros.recordings.bags.writer import BagWriter
from prb_net_ros.settings.parameter_files import write_parameters

# A crash loses at most this much.
_FLUSH_EVERY_S = 0.2
_FLUSHES_PER_METADATA = 4
# Messages are dropped while this much is still to be written.
_MAX_WAITING_BYTES = 256 << 20


def _new_folder(directory: Path) -> Path:
    stem = time.strftime("take_%Y-%m-%d_%H-%M-%S")
    directory.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = directory / (stem if number == 1 else f"{stem}_{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


class Take:
    """A bag that is being recorded. When the disk refuses more, `error` is set and it ends."""

    def __init__(self, directory: Path, parameters: Mapping[str, Any]) -> None:
        try:
            self.folder = _new_folder(directory)
        except OSError as error:
            raise FileError(f"cannot start a take in {directory}: {error.strerror}") from error
        write_parameters(self.folder / PARAMETERS_FILE, parameters)
        self._parameters = parameters
        self.written = 0
        self.dropped = 0
        self._added_bytes = 0
        self._taken_bytes = 0
        self.error: str | None = None
        self._waiting: deque[tuple[Topic, int, bytes]] = deque()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def store_description(self, description: Description) -> None:
        """Put the arm's URDF in the take, and name it among the take's parameters."""
        write_text(self.folder / DESCRIPTION_FILE, description.portable_text())
        arm = {"robot.description": DESCRIPTION_FILE, "robot.flange": description.flange}
        write_parameters(self.folder / PARAMETERS_FILE, {**self._parameters, **arm})

    def add(self, topic: Topic, arrival_ns: int, raw: bytes) -> None:
        """Queue a message, or count it as dropped if the disk has fallen far behind."""
        if self.error or self._added_bytes - self._taken_bytes > _MAX_WAITING_BYTES:
            self.dropped += 1
            return
        self._added_bytes += len(raw)
        self._waiting.append((topic, arrival_ns, raw))

    def _run(self) -> None:
        try:
            writer = BagWriter(self.folder)
            try:
                for flush in itertools.count():
                    is_last = self._stopping.wait(_FLUSH_EVERY_S)
                    batch = [self._waiting.popleft() for _ in range(len(self._waiting))]
                    writer.write(batch)
                    self._taken_bytes += sum(len(raw) for _, _, raw in batch)
                    self.written = writer.count
                    if is_last:
                        break
                    if flush % _FLUSHES_PER_METADATA == 0:
                        writer.write_metadata()
            finally:
                writer.close()
        except (sqlite3.Error, OSError, FileError) as error:
            self.error = (
                f"cannot write to {self.folder}: {error}. Is the disk full? "
                f"The take is stopped and its first {self.written} messages are kept"
            )

    def stop(self) -> None:
        """Write what is waiting and close the bag."""
        self._stopping.set()
        self._thread.join()
