"""The robot and tip streams of a bag, as arrays."""

import re
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from prb_net_ros.bags.storage import Message, Storage, Topic, open_storage
from prb_net_ros.errors import FileError, MessageError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages import known, samples
from prb_net_ros.messages.cdr import UnknownLayoutError, Walk
from prb_net_ros.messages.decoder import Decoder
from prb_net_ros.messages.topics import choose_topics
from prb_net_ros.settings import Rig

PARAMETERS_FILE = "parameters.yaml"
MAX_SAMPLES = 20_000_000
_SUFFIX = re.compile(r"\.(db3|mcap|bag)(\.zstd?)?$")


@dataclass
class Streams:
    """Rows of arrival and stamp (seconds after `origin_ns`; NaN if unset), then the values.

    The robot's values are its pose and its joint angles; the tip's are its position. NaN marks
    what a message did not hold.
    """

    origin_ns: int
    topics: dict[str, Topic]
    robot: Array
    tip: Array
    warnings: list[str] = field(default_factory=list)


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
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda m: m[0].zfill(12), f.name))


def _candidate_stores(topic: Topic) -> Iterator[Typestore]:
    if topic.encoding == "ros2msg" and topic.definition:
        store = get_typestore(Stores.EMPTY)
        with suppress(TypesysError):
            store.register(get_types_from_msg(topic.definition, topic.type_name))
            yield store
    for family in ({}, *known.FAMILIES.values()):
        if not family or topic.type_name in family:
            store = get_typestore(Stores.ROS2_HUMBLE)
            for name, text in family.items():
                store.register(get_types_from_msg(text, name))
            if topic.type_name in store.fielddefs:
                yield store


def _decoder(role: str, topic: Topic, rig: Rig, first: bytes) -> Decoder:
    if topic.encoding == "ros1msg":
        store = get_typestore(Stores.EMPTY)
        store.register(get_types_from_msg(topic.definition, topic.type_name))
        plain = partial(store.deserialize_ros1, typename=topic.type_name)
        return Decoder(role, topic.type_name, rig, plain, None)
    # One name may have several layouts; the right one spans the message exactly.
    fallback = None
    for store in _candidate_stores(topic):
        plain = partial(store.deserialize_cdr, typename=topic.type_name)
        decoder = Decoder(role, topic.type_name, rig, plain, store.fielddefs)
        fallback = fallback or decoder
        with suppress(UnknownLayoutError):
            Walk(store.fielddefs, topic.type_name, first)
            return decoder
    if fallback is None:
        raise MessageError(f"the bag has no definition of {topic.type_name}")
    return fallback


def _open_all(path: Path, stack: ExitStack, warnings: list[str]) -> list[Storage]:
    files, storages = _files(path), []
    for file in files:
        try:
            storages.append(open_storage(file, stack))
        except FileError as error:
            if not storages or file != files[-1]:
                raise
            warnings.append(f"the last file was skipped: {error}")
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


def _values(sample: Any) -> tuple[float, ...]:
    if isinstance(sample, samples.RobotSample):
        return sample.pose + (sample.joints or (np.nan,) * 7)[:7]
    return tuple(sample.position or (np.nan,) * 3)


def read_streams(path: Path, rig: Rig) -> Streams:
    """Decode the two topics of a bag folder or file."""
    warnings: list[str] = []
    with ExitStack() as stack:
        storages = _open_all(path, stack, warnings)
        found = {topic.name: topic for storage in storages for topic in storage.topics}
        names = choose_topics({name: topic.type_name for name, topic in found.items()}, rig)
        rows, origin_ns = {role: array("d") for role in names}, None
        decoders: dict[str, Decoder] = {}
        problems: dict[str, tuple[int, MessageError]] = {}
        for count, (topic, arrival_ns, raw) in enumerate(_messages(storages, [*names.values()])):
            if count > MAX_SAMPLES:
                raise FileError(f"{path}: over the limit of {MAX_SAMPLES:,} samples; split it")
            role = "robot" if topic == names["robot"] else "tip"
            if role not in decoders:
                decoders[role] = _decoder(role, found[topic], rig, raw)
            try:
                sample = decoders[role](raw)
            except MessageError as error:
                problems[role] = problems.get(role, (0,))[0] + 1, error
                continue
            if sample is not None:
                origin_ns = arrival_ns if origin_ns is None else origin_ns
                stamp_s = (sample.stamp_ns - origin_ns) * 1e-9 if sample.stamp_ns else np.nan
                rows[role].extend(((arrival_ns - origin_ns) * 1e-9, stamp_s, *_values(sample)))
        if any(storage.cut_off for storage in storages):
            warnings.append("the bag is cut off; everything before the damage was read")
    robot, tip = (
        np.frombuffer(rows["robot"]).reshape(-1, 16),
        np.frombuffer(rows["tip"]).reshape(-1, 5),
    )
    for role, values in (("robot", robot), ("tip", tip)):
        skipped, problem = problems.get(role, (0, "it has no usable message"))
        if len(values) <= skipped:
            raise FileError(f"{path}, topic {names[role]}: {problem}")
        if skipped:
            warnings.append(f"{skipped} messages on {names[role]} were skipped: {problem}")
    return Streams(
        origin_ns or 0, {r: found[name] for r, name in names.items()}, robot, tip, warnings
    )
