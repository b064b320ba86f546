"""The robot and tip streams of a bag, as arrays."""

import itertools
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from prb_net_ros.arm import urdf
from prb_net_ros.common.errors import FileError, MessageError, PrbNetError
from prb_net_ros.geometry.poses import POSE_SIZE, Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import families, samples
from prb_net_ros.messages.cdr import FieldScanner, UnknownLayoutError
from prb_net_ros.messages.decoder import Decoder, is_tf, plays
from prb_net_ros.messages.frames import Frames
from prb_net_ros.messages.topics import choose_topics, find_topic
from prb_net_ros.recordings import clock_steps, stray_poses
from prb_net_ros.recordings.bags.storage import (
    Message,
    Storage,
    Topic,
    open_storage,
    starts_like_a_bag,
)
from prb_net_ros.settings import DEFAULT_FRAME, Rig

PARAMETERS_FILE = "parameters.yaml"
DESCRIPTION_FILE = "robot.urdf"
# Four hours of a 1 kHz robot and a 250 Hz marker fit within this.
MAX_SAMPLES = 20_000_000
_SUFFIX = re.compile(r"\.(db3|mcap|bag)(\.zstd?)?$")


# Rows begin with the arrival and the stamp, in seconds after `origin_ns`; NaN where unset.
ARRIVAL = 0
STAMP = 1
VALUES = slice(2, None)
# Without a marker, the robot's rows end with its joints' torques.
POSE = slice(0, POSE_SIZE)
JOINTS = slice(POSE_SIZE, None)
_MARKER_WIDTH = 5
# Beyond this many, only every few robot samples are kept; the dataset has 250 a second anyway.
_MAX_KEPT = 4_000_000
# A topic is tried for a role on so many messages, since a marker may start occluded.
_TRIED_MESSAGES = 300
_LAYOUT_RETRIES = 4
# A message's first two bytes name its encapsulation. These are parameter lists and XCDR 2.
_OTHER_CDR_HEADERS = {bytes([0, kind]) for kind in (2, 3, 6, 7, 8, 9, 10, 11)}
_NO_POSITION = (np.nan,) * 3


@dataclass
class Streams:
    """The robot's values are its pose and its joint angles; a marker's are its position.

    NaN marks what a message did not hold. `mocap_in_tf` is the mocap's frame in the robot's, if
    the bag's TF has it. `clock_steps_s` are the arrivals at which a clock was set.
    """

    origin_ns: int
    topics: dict[str, Topic]
    robot: Array
    tip: Array
    warnings: list[str] = field(default_factory=list)
    middle: Array | None = None
    mocap_in_tf: Floats | None = None
    clock_steps_s: list[float] = field(default_factory=list)

    @property
    def has_joints(self) -> bool:
        """Whether the robot's messages hold its joints, and not only a pose."""
        return not np.isnan(self.robot[:, VALUES][:, JOINTS]).all()

    def warn(self, text: str) -> None:
        """Add a warning, once."""
        if text not in self.warnings:
            self.warnings.append(text)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Adds the warnings to an error: damage may be why too little is left."""
        try:
            yield
        except PrbNetError as error:
            raise type(error)("; ".join([str(error), *self.warnings])) from error

    def during(self, first_s: float, seconds: float) -> "Streams":
        """Return the samples that arrived in that span."""

        def within(rows: Array) -> Array:
            arrivals_s = rows[:, ARRIVAL]
            return np.asarray(rows[(first_s < arrivals_s) & (arrivals_s < first_s + seconds)])

        middle = None if self.middle is None else within(self.middle)
        return replace(self, robot=within(self.robot), tip=within(self.tip), middle=middle)


def is_bag(path: Path) -> bool:
    """Return whether a path is a bag, judged by its name or else by its first bytes."""
    if path.is_dir() or path.name == "metadata.yaml" or _SUFFIX.search(path.name):
        return True
    return starts_like_a_bag(path)


def _with_padded_numbers(file: Path) -> str:
    """Return the file's name in a form that sorts part 2 before part 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(12), file.name)


def _files(path: Path) -> list[Path]:
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.exists():
        raise FileError(f"{path}: no such bag")
    if path.is_file():
        return [path]
    found = {file for file in path.iterdir() if _SUFFIX.search(file.name)}
    # A crash during compression leaves both; the original is the whole one.
    files = [file for file in found if file.with_suffix("") not in found]
    if not files:
        raise FileError(f"{path}: holds no .db3, .mcap or .bag file")
    return sorted(files, key=_with_padded_numbers)


def _candidate_stores(topic: Topic) -> Iterator[Typestore]:
    if topic.encoding in ("ros2msg", "ros1msg") and topic.definition:
        store = get_typestore(Stores.EMPTY)
        with suppress(TypesysError, KeyError):
            store.register(get_types_from_msg(topic.definition, topic.type_name))
            yield store
    for family in ({}, *families.LAYOUTS.values()):
        if not family or topic.type_name in family:
            store = get_typestore(Stores.ROS2_HUMBLE)
            for name, text in family.items():
                store.register(get_types_from_msg(text, name))
            if topic.type_name in store.fielddefs:
                yield store


def _require_known_serialisation(topic: Topic, raw: bytes) -> None:
    """Raise `MessageError` for bytes that may be sound, but are in a format that we cannot read."""
    if topic.serialisation.lower() not in ("", "cdr", "ros1"):
        raise MessageError(
            f"its messages are serialised as {topic.serialisation!r:.40}, and only ROS's own "
            "formats, cdr and ros1, can be read"
        )
    if topic.encoding != "ros1msg" and raw[:2] in _OTHER_CDR_HEADERS:
        raise MessageError("its messages are in an extended CDR, and only plain CDR can be read")


def _decoder(role: str, topic: Topic, rig: Rig, first: bytes, frames: Frames) -> Decoder:
    _require_known_serialisation(topic, first)
    if topic.encoding == "ros1msg":
        store = get_typestore(Stores.EMPTY)
        try:
            store.register(get_types_from_msg(topic.definition, topic.type_name))
        except TypesysError as error:
            raise MessageError(f"the bag's definition of {topic.type_name} is damaged") from error
        plain = partial(store.deserialize_ros1, typename=topic.type_name)
        return Decoder(role, topic.type_name, rig, plain, None, frames)
    # One name may have several layouts; the right one spans the message exactly.
    fallback = None
    for store in _candidate_stores(topic):
        plain = partial(store.deserialize_cdr, typename=topic.type_name)
        decoder = Decoder(role, topic.type_name, rig, plain, store.fielddefs, frames)
        fallback = fallback or decoder
        with suppress(UnknownLayoutError):
            FieldScanner(store.fielddefs, topic.type_name, first)
            return decoder
    if fallback is None:
        raise MessageError(f"the bag has no definition of {topic.type_name}")
    return fallback


def _open_all(path: Path, stack: ExitStack, warnings: list[str]) -> list[Storage]:
    files = _files(path)
    storages = []
    for file in files:
        try:
            storages.append(open_storage(file, stack))
        except FileError as error:
            if file == files[-1] and not storages:
                raise
            warnings.append(f"a file was skipped: {error}")
        except OSError as error:
            raise FileError(f"{file}: {error.strerror}") from error
    return storages


def _messages(storages: list[Storage], topics: list[str]) -> Iterator[Message]:
    unpacker = zstandard.ZstdDecompressor()
    for storage in storages:
        for topic, arrival_ns, raw in storage.messages(topics):
            if raw[:4] == zstandard.FRAME_HEADER:
                with suppress(zstandard.ZstdError):
                    raw = unpacker.decompressobj().decompress(raw)
            yield topic, arrival_ns, raw


def _values(sample: Any, joint_count: int, with_torques: bool) -> tuple[float, ...]:
    """Return a sample's part of its row, with NaN for what its message did not hold."""
    if not isinstance(sample, samples.RobotSample):
        return tuple(sample.position or _NO_POSITION)
    unknown = (np.nan,) * joint_count
    joints = sample.joints or unknown
    values = sample.pose + joints[:joint_count]
    if not with_torques:
        return values
    if len(sample.torques) != joint_count:
        return values + unknown
    return values + sample.torques


class _Reader:
    """One role's rows, and what went wrong with the messages that gave none."""

    def __init__(self, role: str, topic: Topic, rig: Rig, frames: Frames) -> None:
        self._make = partial(
            _decoder, "robot" if role == "robot" else "tip", rig=rig, frames=frames
        )
        self._with_torques = not rig.has_marker
        self._joint_count = rig.arm.joint_count
        self.joint_prefix: str | None = None
        self._decoders: dict[Topic, Decoder] = {}
        self._counts: Counter[Topic] = Counter()
        self._problems: Counter[str] = Counter()
        self.role = role
        self.topic = topic
        self.frame_id = ""
        self.rows = array("d")

        self._failures: Counter[Topic] = Counter()

    def sample(self, topic: Topic, raw: bytes) -> Any:
        # A damaged first message may have picked the wrong layout.
        retry = not self._counts[topic] and 0 < self._failures[topic] < _LAYOUT_RETRIES
        try:
            if topic not in self._decoders or retry:
                self._decoders[topic] = self._make(topic, first=raw)
            sample = self._decoders[topic](raw)
        except MessageError as error:
            self._problems[str(error)] += 1
            self._failures[topic] += 1
            return None
        self._counts[topic] += 1
        return sample

    def add(self, sample: Any, arrival_ns: int, origin_ns: int) -> None:
        # A recorder on simulated time has the time 0 until /clock first comes.
        times_s = []
        for time_ns in (arrival_ns, sample.stamp_ns):
            times_s.append((time_ns - origin_ns) * 1e-9 if time_ns else np.nan)
        self.rows.extend((*times_s, *_values(sample, self._joint_count, self._with_torques)))
        self.frame_id = sample.frame_id
        self.joint_prefix = getattr(sample, "joint_prefix", None)

    def finish(self, path: Path, warnings: list[str]) -> Array:
        width = _MARKER_WIDTH
        if self.role == "robot":
            width = VALUES.start + POSE_SIZE + self._joint_count
        if self._with_torques:
            width += self._joint_count
        rows = np.frombuffer(self.rows).reshape(-1, width)
        skipped = self._problems.total()
        absences = [decoder.absence for decoder in self._decoders.values()]
        absence = absences[0] if absences and all(absences) else None
        # A type that gave nothing at all does not count against the others.
        failed = sum(self._failures[topic] for topic in self._counts)
        problem = absence
        if skipped:
            [(problem, _)] = self._problems.most_common(1)
        if absence or len(rows) <= failed:
            problem = (problem or "it has no usable message").replace("tip.", f"{self.role}.")
            raise FileError(f"{path}, topic {self.topic.name}: {problem}")
        if skipped:
            warnings.append(f"{skipped} messages on {self.topic.name} were skipped: {problem}")
        types = sorted({topic.type_name for topic in self._counts})
        if len(types) > 1:
            return self._after_type_change(rows, types, warnings)
        return rows

    def _after_type_change(self, rows: Array, types: list[str], warnings: list[str]) -> Array:
        """Say that the topic changed its type, and return the rows that belong together."""
        text = f"{self.topic.name} changed its type ({', '.join(types)})"
        has_joints = np.asarray(~np.isnan(rows[:, VALUES][:, JOINTS]).all(1))
        if self.role == "robot" and has_joints.any() and not has_joints.all():
            # A pose topic usually carries the Hand, and joints give the flange.
            if has_joints.mean() >= 0.5:
                kept = has_joints
                kind = "with joints"
            else:
                kept = ~has_joints
                kind = "without joints"
            warnings.append(
                f"{text}. Bare poses need not be the flange's, so only the {kept.sum()} messages "
                f"{kind} are used"
            )
            return np.asarray(rows[kept])
        warnings.append(f"{text}; all are used, so check that both drivers use the same frame")
        return rows


def _readers(storages: list[Storage], rig: Rig, frames: Frames) -> list[_Reader]:
    topics = [topic for storage in storages for topic in storage.topics]
    # Of one name's several types, one that can be read stands for it.
    topics.sort(key=lambda topic: (plays("tip", topic.type_name), plays("robot", topic.type_name)))
    found = {topic.name: topic for topic in topics}
    types = {name: topic.type_name for name, topic in found.items()}
    static_topics = [name for name in types if name.endswith("tf_static") and is_tf(types[name])]
    for name in static_topics:
        for topic, _, raw in _messages(storages, [name]):
            with suppress(MessageError):
                frames.add(_decoder("tip", topic, rig, raw, frames).read(raw), static=True)

    def holds(role: str, topic: str) -> bool:
        reader = _Reader(role, found[topic], rig, frames)
        tried = itertools.islice(_messages(storages, [topic]), _TRIED_MESSAGES)
        return any(samples.is_sighting(reader.sample(kind, raw)) for kind, _, raw in tried)

    names = choose_topics(types, rig, holds)
    readers = [_Reader(role, found[name], rig, frames) for role, name in names.items()]
    if rig.has_marker and (rig.middle_topic or rig.middle_name or rig.middle_index >= 0):
        middle_topic = find_topic(rig.middle_topic or names["tip"], types)
        if middle_topic is None:
            raise FileError(f"no topic {rig.middle_topic}; there are: {', '.join(types)}")
        as_tip = replace(rig, tip_name=rig.middle_name, tip_index=rig.middle_index)
        readers.append(_Reader("middle", found[middle_topic], as_tip, frames))
    return readers


def _fill(path: Path, storages: list[Storage], readers: list[_Reader]) -> int:
    """Read every message into its readers. Returns the origin of their times."""
    names = {reader.role: reader.topic.name for reader in readers}
    counts = {}
    for role, name in names.items():
        counts[role] = sum(storage.count([name]) for storage in storages)
    too_many = FileError(f"{path}: over the limit of {MAX_SAMPLES:,} samples; split it")
    if counts["robot"] + counts.get("tip", 0) > MAX_SAMPLES:
        raise too_many
    every = max(1, math.ceil(counts["robot"] / _MAX_KEPT))
    origin_ns = 0
    seen = Counter[str]()
    for topic, arrival_ns, raw in _messages(storages, [*names.values()]):
        for reader in readers:
            sample = reader.sample(topic, raw) if reader.topic.name == topic.name else None
            if sample is not None:
                origin_ns = origin_ns or arrival_ns or sample.stamp_ns
                seen[reader.role] += 1
                if reader.role != "robot" or seen["robot"] % every == 0:
                    reader.add(sample, arrival_ns, origin_ns)
        if seen["robot"] + seen["tip"] > MAX_SAMPLES:
            raise too_many
    return origin_ns


def _drop_fixed_pose(streams: Streams) -> None:
    robot = streams.robot
    fixed = stray_poses.fixed_pose_rows(robot[:, ARRIVAL], robot[:, VALUES][:, POSE])
    if fixed.any():
        streams.robot = robot[~fixed]
        streams.warn(
            f"the robot jumps to one fixed pose in {fixed.sum()} messages, which are left out; a "
            f"second publisher on {streams.topics['robot'].name}, such as a joint_state_publisher"
        )


def _unwrap_joints(streams: Streams, rig: Rig) -> None:
    """Remove the jumps of a full turn with which some drivers report a continuous joint."""
    for joint in np.flatnonzero(rig.arm.is_continuous):
        angles_rad = streams.robot[:, VALUES][:, JOINTS][:, joint]
        is_known = np.isfinite(angles_rad)
        angles_rad[is_known] = np.unwrap(angles_rad[is_known])


def _undo_clock_steps(streams: Streams) -> None:
    by_role = {"robot": streams.robot, "tip": streams.tip, "middle marker": streams.middle}
    timed = {}
    for stream_role, stream_rows in by_role.items():
        if stream_rows is not None and len(stream_rows):
            timed[stream_role] = clock_steps.TimedPoints(
                stream_rows[:, ARRIVAL], stream_rows[:, STAMP], stream_rows[:, VALUES][:, :3]
            )
    steps = clock_steps.undo_steps(timed)
    if steps:
        streams.clock_steps_s = [step.at_s for step in steps]
        streams.warn(clock_steps.describe(steps, np.nanmin(streams.robot[:, ARRIVAL])))


def recorded_description(path: Path, robot_topic: str) -> str | None:
    """Return the URDF on a bag's only such topic, unless the robot's messages need none."""
    with ExitStack() as stack, suppress(FileError):
        storages = _open_all(path, stack, [])
        types = {topic.name: topic.type_name for storage in storages for topic in storage.topics}
        names = [name for name in types if name.rpartition("/")[2] == urdf.TOPIC]
        if len(names) != 1:
            return None
        named = find_topic(robot_topic, types)
        robot_types = [types[named]] if named else types.values()
        if any(type_name.endswith("/JointState") for type_name in robot_types):
            for _, _, raw in _messages(storages, names):
                # In either encoding of a string, only its length and padding surround the text.
                if found := re.search(rb"<(\?xml|robot|!--).*>", raw, re.DOTALL):
                    return found[0].decode(errors="replace")
    return None


def read_streams(path: Path, rig: Rig) -> Streams:
    """Decode the robot's and the markers' topics of a bag folder or file."""
    warnings: list[str] = []
    frames = Frames()
    with ExitStack() as stack:
        storages = _open_all(path, stack, warnings)
        try:
            readers = {reader.role: reader for reader in _readers(storages, rig, frames)}
            origin_ns = _fill(path, storages, [*readers.values()])
            rows = {role: reader.finish(path, warnings) for role, reader in readers.items()}
        except PrbNetError as error:
            if any(storage.damaged for storage in storages):
                raise FileError(f"the bag is cut off or damaged: {error}") from error
            raise
    if any(storage.damaged for storage in storages):
        warnings.append("the bag is cut off or damaged; what could be read of it was used")
    robot = readers["robot"]
    tip = readers.get("tip")
    warnings += filter(None, [rig.arm_warning(robot.joint_prefix)])
    in_tf = frames.fixed_pose(tip.frame_id, robot.frame_id or DEFAULT_FRAME) if tip else None
    tips = rows.get("tip", np.empty((0, _MARKER_WIDTH)))
    topics = {role: reader.topic for role, reader in readers.items()}
    streams = Streams(origin_ns, topics, rows["robot"], tips, warnings, rows.get("middle"), in_tf)
    # Both need the order of recording, which is lost once the samples are sorted by time.
    _drop_fixed_pose(streams)
    _undo_clock_steps(streams)
    _unwrap_joints(streams, rig)
    return streams


class OpenBag:
    """A bag's messages one by one, as a node would have got them. It is open as long as `stack`.

    Attributes:
        topics: All of them, by name.
        sample_topics: The name of the topic of the "robot", and of any "tip".
    """

    def __init__(self, path: Path, rig: Rig, stack: ExitStack) -> None:
        self._storages = _open_all(path, stack, [])
        self._readers = {reader.role: reader for reader in _readers(self._storages, rig, Frames())}
        self._stores: dict[Topic, list[Typestore]] = {}
        self.topics = {topic.name: topic for each in self._storages for topic in each.topics}
        self.sample_topics = {role: self._readers[role].topic.name for role in rig.roles}

    def messages(self, topics: list[str]) -> Iterator[Message]:
        """Yield the messages of these topics in the order of recording."""
        return _messages(self._storages, topics)

    def sample(self, role: str, topic: Topic, raw: bytes) -> Any:
        """Return a message's sample of the robot or the tip, or None if it has none."""
        return self._readers[role].sample(topic, raw)

    def decode(self, topic: Topic, raw: bytes) -> Any:
        """Return a whole message of any type as an object, or raise `MessageError`."""
        _require_known_serialisation(topic, raw)
        if topic not in self._stores:
            self._stores[topic] = list(_candidate_stores(topic))
        if not self._stores[topic]:
            raise MessageError(f"the bag has no definition of {topic.type_name}")
        for store in self._stores[topic]:
            # rosbags has no one type of error for bytes that do not fit.
            with suppress(Exception):
                if topic.encoding == "ros1msg":
                    return store.deserialize_ros1(raw, topic.type_name)
                return store.deserialize_cdr(raw, topic.type_name)
        raise MessageError(f"the bytes are not a {topic.type_name}")
