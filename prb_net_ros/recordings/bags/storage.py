"""The three bag containers, each read from the front so that a cut-off file gives its start."""

import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import zstandard
from mcap import records
from mcap.reader import SeekingReader
from mcap.stream_reader import StreamReader
from rosbags import rosbag1

from prb_net_ros.common.errors import FileError

_MAX_RECORD_BYTES = 1 << 30
# How often reading goes on past a damaged page.
_RETRIES = 16
# A larger file would take too long to check whole.
_CHECKED_BYTES = 64 << 20
_SQLITE_MAGIC = b"SQLite"
_MCAP_MAGIC = b"\x89MCAP"
_ROS1_MAGIC = b"#ROSBAG"
_COMPRESSIONS = ("", "zstd", "lz4")


class Topic(NamedTuple):
    """`encoding` is that of `definition`: ros2msg, ros1msg, or anything else if it is unusable.

    `serialisation` is the format of the messages' bytes.
    """

    name: str
    type_name: str
    encoding: str
    definition: str
    latched: bool = False
    serialisation: str = "cdr"


# Topic, arrival in nanoseconds, serialised message. One name may come with several types.
Message = tuple[Topic, int, bytes]


class Storage(Protocol):
    """One file of a bag. `damaged` is set once reading has run into damage."""

    topics: list[Topic]
    damaged: bool

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages in the order of recording."""

    def count(self, topics: Collection[str]) -> int:
        """Return the number of such messages, as far as it is known without reading them."""


class Sqlite:
    """A `.db3` file."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.damaged = False
        # Reading a log left by a crash needs write access to the folder; all else needs none.
        has_log = path.with_name(f"{path.name}-wal").exists()
        access = "mode=ro" if has_log else "immutable=1"
        uri = f"{path.resolve().as_uri()}?{access}"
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
            self._by_id = {}
            query = "SELECT id, name, type, serialization_format FROM topics"
            for number, name, kind, serialisation in self._db.execute(query):
                topic = Topic(name, kind, *definitions.get(kind, ("", "")))
                self._by_id[number] = topic._replace(serialisation=str(serialisation))
        except (sqlite3.Error, UnicodeError) as error:
            raise FileError(
                f"{path}: its list of topics is damaged, or it is no rosbag2"
            ) from error
        # Some damage only makes rows vanish. In a large file that shows as gaps.
        if path.stat().st_size < _CHECKED_BYTES:
            self.damaged = True
            with suppress(sqlite3.Error, UnicodeError):
                self.damaged = self._db.execute("PRAGMA quick_check(1)").fetchone() != ("ok",)
        self._by_id = {
            number: topic
            for number, topic in self._by_id.items()
            if all(isinstance(text, str) for text in topic[:4])
        }
        self.topics = list(self._by_id.values())

    def _chosen(self, topics: Collection[str]) -> tuple[dict[int, Topic], str]:
        chosen = {number: topic for number, topic in self._by_id.items() if topic.name in topics}
        return chosen, f"FROM messages WHERE topic_id IN ({','.join('?' * len(chosen))})"

    def count(self, topics: Collection[str]) -> int:
        """Return the number of such messages, as far as it is known without reading them."""
        chosen, clause = self._chosen(topics)
        try:
            row = self._db.execute(f"SELECT COUNT(*) {clause}", list(chosen)).fetchone()
            return int(row[0])
        except (sqlite3.DatabaseError, UnicodeError):
            return 0

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages in the order of recording."""
        chosen, clause = self._chosen(topics)
        first = 0
        query = f"SELECT rowid, topic_id, timestamp, data {clause} AND rowid >= ?"
        # After a damaged page, try again further and further on.
        for skip in (2**k for k in range(3, 3 + _RETRIES)):
            try:
                for row, number, arrival_ns, data in self._db.execute(query, [*chosen, first]):
                    first = max(first, row + 1)
                    if isinstance(data, bytes) and isinstance(arrival_ns, int):
                        yield chosen[number], arrival_ns, data
            except (sqlite3.DatabaseError, UnicodeError, MemoryError):
                self.damaged = True
                first = min(first + skip, 1 << 62)
            else:
                return


class Mcap:
    """An `.mcap` file. Its messages are read from the front, because a crash leaves no index."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.damaged = False
        self._counts: Counter[int] = Counter()
        # A channel without a schema names the number 0.
        schemas = {0: ("no type", "", "")}
        channels = {}
        for record in self._summary() or self._records():
            if isinstance(record, records.Schema):
                type_name = record.name
                if record.encoding == "ros1msg" and type_name.count("/") == 1:
                    type_name = type_name.replace("/", "/msg/")
                schemas[record.id] = (
                    type_name,
                    record.encoding,
                    record.data.decode(errors="replace"),
                )
            elif isinstance(record, records.Channel) and record.schema_id in schemas:
                topic = Topic(record.topic, *schemas[record.schema_id])
                channels[record.id] = topic._replace(serialisation=record.message_encoding)
            elif isinstance(record, records.Message):
                self._counts[record.channel_id] += 1
            elif isinstance(record, records.ChunkIndex) and record.compression not in _COMPRESSIONS:
                raise FileError(
                    f"{path}: it is compressed with {record.compression!r:.40}, and only zstd and "
                    "lz4 can be read"
                )
        self._by_id = channels
        self.topics = list(channels.values())

    def _summary(self) -> list[records.McapRecord]:
        with suppress(Exception), self._path.open("rb") as file:
            summary = SeekingReader(file, record_size_limit=_MAX_RECORD_BYTES).get_summary()
            if summary and summary.statistics and summary.schemas and summary.channels:
                self._counts.update(summary.statistics.channel_message_counts)
                return [
                    *summary.schemas.values(),
                    *summary.channels.values(),
                    *summary.chunk_indexes,
                ]
        return []

    def count(self, topics: Collection[str]) -> int:
        """Return the number of such messages, as far as it is known without reading them."""
        return sum(self._counts[n] for n, topic in self._by_id.items() if topic.name in topics)

    def _records(self) -> Iterator[records.McapRecord]:
        try:
            with self._path.open("rb") as file:
                yield from StreamReader(file, record_size_limit=_MAX_RECORD_BYTES).records
        except Exception:  # Damage raises whatever the parser happens to trip over.
            self.damaged = True

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages in the order of recording."""
        chosen = {number: topic for number, topic in self._by_id.items() if topic.name in topics}
        missing = self.count(topics)
        for record in self._records():
            if isinstance(record, records.Message) and record.channel_id in chosen:
                missing -= 1
                yield chosen[record.channel_id], record.log_time, record.data
        if missing > 0:
            self.damaged = True


class Ros1:
    """A ROS 1 `.bag` file."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.damaged = False
        try:
            self._reader = stack.enter_context(rosbag1.Reader(path))
        except Exception as error:  # As for MCAP.
            # An old version, an encryption or a compression.
            if "not supported" in str(error):
                raise FileError(f"{path}: cannot be read: {error}") from error
            raise FileError(
                f"{path}: its index is missing or damaged; run `rosbag reindex`"
            ) from error
        self._by_id = {
            connection.id: Topic(
                connection.topic, connection.msgtype, "ros1msg", connection.msgdef.data
            )
            for connection in self._reader.connections
        }
        self.topics = list(self._by_id.values())

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yield the messages in the order of recording."""
        wanted = [c for c in self._reader.connections if c.topic in topics]
        try:
            for connection, arrival_ns, data in self._reader.messages(wanted) if wanted else ():
                yield self._by_id[connection.id], arrival_ns, bytes(data)
        except Exception:
            self.damaged = True

    def count(self, topics: Collection[str]) -> int:
        """Return the number of such messages, as far as it is known without reading them."""
        return sum(c.msgcount for c in self._reader.connections if c.topic in topics)


def starts_like_a_bag(path: Path) -> bool:
    """Return whether a plain file begins as one of the three containers does."""
    if not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as file:
        return file.read(8).startswith((_SQLITE_MAGIC, _MCAP_MAGIC, _ROS1_MAGIC))
    return False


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
            raise FileError(f"{path}: its compressed data is damaged") from error
        return open_storage(plain, stack)
    if magic.startswith(_SQLITE_MAGIC):
        return Sqlite(path, stack)
    if magic.startswith(_MCAP_MAGIC):
        return Mcap(path)
    if magic.startswith(_ROS1_MAGIC):
        return Ros1(path, stack)
    if not magic:
        raise FileError(f"{path}: the file is empty, so it is not a bag")
    raise FileError(f"{path}: not a bag (SQLite, MCAP or ROS 1)")
