"""The three bag containers, each read from the front so that a cut-off file gives its start."""

import shutil
import sqlite3
import struct
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, Protocol

import zstandard
from mcap import records
from mcap.exceptions import McapError
from mcap.stream_reader import StreamReader
from rosbags import rosbag1

from prb_net_ros.errors import FileError

_MAX_RECORD_BYTES = 1 << 30


class Topic(NamedTuple):
    """`encoding` is that of `definition`: ros2msg, ros1msg, or anything else if it is unusable."""

    name: str
    type_name: str
    encoding: str
    definition: str


# Topic, arrival in nanoseconds, serialised message.
Message = tuple[str, int, bytes]


class Storage(Protocol):
    """One file of a bag. `cut_off` is set once reading has run into damage."""

    topics: list[Topic]
    cut_off: bool

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """In the order of recording."""


class Sqlite:
    """A `.db3` file."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.cut_off = False
        # Reading a log left by a crash needs write access to the folder; all else needs none.
        has_log = path.with_name(f"{path.name}-wal").exists()
        uri = f"{path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
        try:
            self._db = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
            # This lets SQLite open a file that is shorter than its header says.
            self._db.execute("PRAGMA writable_schema = ON")
            tables = {name for (name,) in self._db.execute("SELECT name FROM sqlite_master")}
            query = (
                "SELECT topic_type, encoding, encoded_message_definition FROM message_definitions"
            )
            rows = self._db.execute(query) if "message_definitions" in tables else ()
            definitions = {type_name: rest for type_name, *rest in rows}
            self._by_id = {
                number: Topic(name, kind, *definitions.get(kind, ("", "")))
                for number, name, kind in self._db.execute("SELECT id, name, type FROM topics")
            }
        except sqlite3.Error as error:
            raise FileError(f"{path}: not a readable rosbag2 database ({error})") from error
        self.topics = list(self._by_id.values())

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """In the order of recording."""
        names = {
            number: topic.name for number, topic in self._by_id.items() if topic.name in topics
        }
        marks = ",".join("?" * len(names))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({marks})"
        try:
            for number, arrival_ns, data in self._db.execute(query, list(names)):
                yield names[number], arrival_ns, data
        except sqlite3.DatabaseError:
            self.cut_off = True


class Mcap:
    """An `.mcap` file. Its index is never used, because a crash leaves none."""

    def __init__(self, path: Path) -> None:
        self._path, self.cut_off = path, False
        schemas, channels = {}, {}
        for record in self._records():
            if isinstance(record, records.Schema):
                schemas[record.id] = (
                    record.name,
                    record.encoding,
                    record.data.decode(errors="replace"),
                )
            elif isinstance(record, records.Channel) and record.schema_id in schemas:
                channels[record.id] = Topic(record.topic, *schemas[record.schema_id])
        self._by_id, self.topics = channels, list(channels.values())

    def _records(self) -> Iterator[records.McapRecord]:
        try:
            with self._path.open("rb") as file:
                yield from StreamReader(file, record_size_limit=_MAX_RECORD_BYTES).records
        except (McapError, struct.error, ValueError, RuntimeError, zstandard.ZstdError):
            self.cut_off = True

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """In the order of recording."""
        names = {
            number: topic.name for number, topic in self._by_id.items() if topic.name in topics
        }
        for record in self._records():
            if isinstance(record, records.Message) and record.channel_id in names:
                yield names[record.channel_id], record.log_time, record.data


class Ros1:
    """A ROS 1 `.bag` file."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.cut_off = False
        try:
            self._reader = stack.enter_context(rosbag1.Reader(path))
        except (rosbag1.ReaderError, ValueError) as error:
            raise FileError(f"{path}: {error} If it was cut off, run `rosbag reindex`.") from error
        self.topics = [
            Topic(c.topic, c.msgtype, "ros1msg", c.msgdef.data) for c in self._reader.connections
        ]

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """In the order of recording."""
        wanted = [c for c in self._reader.connections if c.topic in topics]
        try:
            for connection, arrival_ns, data in self._reader.messages(wanted) if wanted else ():
                yield connection.topic, arrival_ns, bytes(data)
        except rosbag1.ReaderError:
            self.cut_off = True


def open_storage(path: Path, stack: ExitStack) -> Storage:
    """Open a file by what it holds. It stays open as long as `stack`."""
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(zstandard.FRAME_HEADER):
        plain = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.stem
        try:
            with zstandard.open(path, "rb") as source, plain.open("wb") as target:
                shutil.copyfileobj(source, target)
        except zstandard.ZstdError as error:
            raise FileError(f"{path}: cannot be decompressed ({error})") from error
        return open_storage(plain, stack)
    if magic.startswith(b"SQLite"):
        return Sqlite(path, stack)
    if magic.startswith(b"\x89MCAP"):
        return Mcap(path)
    if magic.startswith(b"#ROSBAG"):
        return Ros1(path, stack)
    raise FileError(f"{path}: not a bag (SQLite, MCAP or ROS 1)")
