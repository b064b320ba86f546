"""A rosbag2 writer that is on disk, whole and readable, at every moment.

`rosbags` commits only on closing, so a crash there loses everything.
"""

import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from prb_net_ros.common.files import write_text
from prb_net_ros.recordings.bags.storage import Topic

# Version 8 is the newest that Humble plays, and the oldest that carries definitions.
_METADATA_VERSION = 8
_TABLES = """
CREATE TABLE schema(schema_version INTEGER PRIMARY KEY, ros_distro TEXT NOT NULL);
CREATE TABLE metadata(
    id INTEGER PRIMARY KEY, metadata_version INTEGER NOT NULL, metadata TEXT NOT NULL);
CREATE TABLE topics(
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, type TEXT NOT NULL,
    serialization_format TEXT NOT NULL, offered_qos_profiles TEXT NOT NULL,
    type_description_hash TEXT NOT NULL);
CREATE TABLE message_definitions(
    id INTEGER PRIMARY KEY, topic_type TEXT NOT NULL, encoding TEXT NOT NULL,
    encoded_message_definition TEXT NOT NULL, type_description_hash TEXT NOT NULL);
CREATE TABLE messages(
    id INTEGER PRIMARY KEY, topic_id INTEGER NOT NULL, timestamp INTEGER NOT NULL,
    data BLOB NOT NULL);
CREATE INDEX timestamp_idx ON messages (timestamp ASC);
INSERT INTO schema VALUES (4, 'prb_net_ros');
"""
_FOREVER = {"sec": 9223372036, "nsec": 854775807}
# A topic's quality of service, in version 8's numbers.
_LATCHED_PROFILE = {
    "history": 1,  # keep last
    "depth": 100,
    "reliability": 1,  # reliable
    "durability": 1,  # transient local
    "liveliness": 1,  # automatic
    # Copies, because YAML would write one object as an alias.
    "deadline": dict(_FOREVER),
    "lifespan": dict(_FOREVER),
    "liveliness_lease_duration": dict(_FOREVER),
    "avoid_ros_namespace_conventions": False,
}
_LATCHED = yaml.safe_dump([_LATCHED_PROFILE])


class BagWriter:
    """Writes into an existing, empty folder. Use it from one thread."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = f"{folder.name}_0.db3"
        self._db = sqlite3.connect(folder / self._file)
        self._db.executescript(f"PRAGMA journal_mode = WAL; BEGIN; {_TABLES} COMMIT;")
        self._topics: dict[Topic, dict[str, Any]] = {}
        self._ids: dict[Topic, int | None] = {}
        self._span_ns: list[int] = []
        self.count = 0
        self.write_metadata()

    def _add_topic(self, topic: Topic) -> None:
        store = get_typestore(Stores.EMPTY)
        store.register(get_types_from_msg(topic.definition, topic.type_name))
        digest = store.hash_rihs01(topic.type_name)
        entry = {
            "name": topic.name,
            "type": topic.type_name,
            "serialization_format": "cdr",
            # Without one, playback offers the default, which every volatile subscriber accepts.
            "offered_qos_profiles": _LATCHED if topic.latched else "",
            "type_description_hash": digest,
        }
        with self._db:
            if all(other.type_name != topic.type_name for other in self._topics):
                self._db.execute(
                    "INSERT INTO message_definitions VALUES (NULL, ?, ?, ?, ?)",
                    (topic.type_name, topic.encoding, topic.definition, digest),
                )
            query = "INSERT INTO topics VALUES (NULL, ?, ?, ?, ?, ?)"
            self._ids[topic] = self._db.execute(query, list(entry.values())).lastrowid
        self._topics[topic] = {"topic_metadata": entry, "message_count": 0}

    def write(self, messages: Sequence[tuple[Topic, int, bytes]]) -> None:
        """Store messages, each with its arrival in nanoseconds, in one transaction."""
        if not messages:
            return
        for topic, _, _ in messages:
            if topic not in self._topics:
                self._add_topic(topic)
        with self._db:
            rows = [(self._ids[topic], time_ns, raw) for topic, time_ns, raw in messages]
            self._db.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", rows)
        for topic, _, _ in messages:
            self._topics[topic]["message_count"] += 1
        times_ns = [*self._span_ns, *(time_ns for _, time_ns, _ in messages)]
        self._span_ns = [min(times_ns), max(times_ns)]
        self.count += len(messages)

    def _metadata(self) -> dict[str, Any]:
        first_ns, last_ns = self._span_ns or (0, 0)

        def extent() -> dict[str, Any]:
            return {
                "starting_time": {"nanoseconds_since_epoch": first_ns},
                "duration": {"nanoseconds": last_ns - first_ns},
                "message_count": self.count,
            }

        return {
            "version": _METADATA_VERSION,
            "storage_identifier": "sqlite3",
            **extent(),
            "topics_with_message_count": list(self._topics.values()),
            "compression_format": "",
            "compression_mode": "",
            "relative_file_paths": [self._file],
            "files": [{"path": self._file, **extent()}],
            "custom_data": None,
            "ros_distro": "prb_net_ros",
        }

    def write_metadata(self) -> None:
        """Bring `metadata.yaml` up to date, so that the bag plays as it is."""
        content = {"rosbag2_bagfile_information": self._metadata()}
        write_text(self._folder / "metadata.yaml", yaml.safe_dump(content, sort_keys=False))

    def close(self) -> None:
        """Fold the log into the one file that ROS expects."""
        try:
            with self._db:
                row = _METADATA_VERSION, yaml.safe_dump(self._metadata())
                self._db.execute("INSERT INTO metadata VALUES (NULL, ?, ?)", row)
            self.write_metadata()
            self._db.execute("PRAGMA journal_mode = DELETE")
        finally:
            self._db.close()
