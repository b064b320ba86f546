"""Loading a model file and running it on ONNX Runtime."""

from __future__ import annotations

import logging
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.common.errors import FileError, ModelError
from prb_net_ros.common.files import find_shipped
from prb_net_ros.geometry.motion import BaseAt, Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import features, uncertainty
from prb_net_ros.network._onnx.graph import METADATA_ENTRY, MODEL
from prb_net_ros.network._onnx.protobuf import decode
from prb_net_ros.network._onnx.runners import FastTrackerRunner, WholeGraphRunner
from prb_net_ros.network._onnx.session import Session, open_session, runtime
from prb_net_ros.network._onnx.weights_reader import read_weights
from prb_net_ros.network.card import METADATA_KEY, TRACKER, Card
from prb_net_ros.network.resampling import AtTimes, OnGrid, Resampler
from prb_net_ros.network.rollout import NO_CORRECTION, Correction, Rollout

_log = logging.getLogger(__name__)
MAX_MODEL_BYTES = 256 << 20
# Each round of `rest_state` spans a period of the slowest rod, and removes most of its swing.
SETTLING_ROUNDS = 5
SETTLING_WINDOW = np.hanning(82)[1:-1]


class TipFix(NamedTuple):
    """The tip's position and velocity in the world at one time."""

    time_s: float
    state: Array


class RodState(NamedTuple):
    """The network's state at one of its steps, in whatever form the network keeps it."""

    time_s: float
    values: Any


@lru_cache(maxsize=4)
def _knot_times_s(first_s: float, step_s: float, count: int) -> Array:
    """The same for every forecast until the state steps on. Read only."""
    times_s = first_s + np.arange(count) * step_s
    times_s.flags.writeable = False
    return times_s


def _read_file(name: str | Path) -> tuple[bytes, str]:
    """Return the content and the file name of a shipped model, or of a path."""
    try:
        path = find_shipped(name, "models", ".onnx")
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise ModelError(f"{path} is over the limit of {MAX_MODEL_BYTES >> 20} MiB")
        return path.read_bytes(), path.name
    except (FileError, OSError) as error:
        raise ModelError(f"model {error}") from error


def read_card(name: str | Path) -> Card:
    """Return a model's card without ONNX Runtime, which the Python of `ros2 launch` may lack."""
    content, file_name = _read_file(name)
    try:
        for raw_entry in decode(MODEL, content)["metadata_props"]:
            entry = decode(METADATA_ENTRY, raw_entry)
            if entry["key"] == [METADATA_KEY.encode()]:
                return Card.from_json(entry["value"][0].decode())
    except (IndexError, TypeError, UnicodeDecodeError) as error:
        raise ModelError(f"{file_name} is not an ONNX model") from error
    raise ModelError(f"{file_name} has no model card")


def _open(content: bytes, name: str) -> Session:
    version = runtime().__version__
    try:
        return open_session(content)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        message = f"{name} is not an ONNX model that this runtime can load"
        if "opset" in str(error).lower() or "IR version" in str(error):
            message += f"; its opset or IR version is too new for onnxruntime {version}"
        raise ModelError(message) from error


def _card_of(session: Session, name: str) -> Card:
    text = session.get_modelmeta().custom_metadata_map.get(METADATA_KEY)
    if text is None:
        raise ModelError(
            f"{name} has no model card; it was not written by `prb-net fit` or `train`"
        )
    try:
        return Card.from_json(text)
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from error


def _fast_runner(session: Session, card: Card, content: bytes) -> FastTrackerRunner | None:
    """Return a runner on the file's weights, or None if they cannot be read rightly."""
    try:
        runner = FastTrackerRunner(session, card, read_weights(content))
        return runner if runner.agrees_with_file() else None
    except Exception:  # Weights that were misread may also fail in ONNX Runtime.
        return None


class Model:
    """An exported network. It holds no state: states go in and come out as `RodState`.

    Args:
        content: The bytes of a model file.
        name: What messages call it.

    Raises:
        ModelError: It is no model file, or one that this release cannot use.
    """

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        self.content = content
        session = _open(content, name)
        self.card = _card_of(session, name)
        self.tables = uncertainty.tables(self.card.uncertainty)
        self.is_tracker = self.card.architecture == TRACKER
        self._observe = (
            features.tracker_observation if self.is_tracker else features.paper_observation
        )
        self._network = WholeGraphRunner(session, self.card)
        if self.is_tracker:
            fast = _fast_runner(session, self.card, content)
            if fast is None:
                _log.warning("%s takes about twice the time: another tool has changed it", name)
            else:
                self._network = fast

    @property
    def is_fast(self) -> bool:
        """Whether it runs on graphs made from its weights, as any tracker that we wrote does."""
        return isinstance(self._network, FastTrackerRunner)

    @classmethod
    def load(cls, name: str | Path) -> Model:
        """Load a shipped model by name, or a file."""
        content, file_name = _read_file(name)
        return cls(content, file_name)

    def _state(
        self, time_s: float, hidden: Array | None, base: Motion, tip: Array | None
    ) -> RodState:
        observation = None
        if tip is not None:
            observation = self._observe(base, tip[None]).astype(np.float32)
        return RodState(time_s, self._network.state(hidden, observation))

    def prepare(self, mount: Floats) -> None:
        """Do now what would delay the first forecast for a rod with this mount."""
        self._network.prepare(mount)

    def start(self, base_at: BaseAt, tip: TipFix) -> RodState:
        """A state from one measurement and no history."""
        return self._state(tip.time_s, None, base_at(np.array([tip.time_s]))[0], tip.state)

    def rest_state(self, base_at: BaseAt, time_s: float) -> RodState:
        """Return a tracker's state for a rod that hangs still from the base's pose at `time_s`.

        A straight rod is let go and left to swing. The mean of its hidden states is nearer to the
        equilibrium, and starts the next round; a rod with little damping would take minutes.
        """
        moving = base_at(np.full(2, time_s))
        base = Motion(moving.position, moving.rotation, *np.zeros((4, 2, 1, 3)))
        straight = base.position[0, 0] + self.card.length_m * base.rotation[0, 0, :, 0]
        state = self._state(time_s, None, base[0], np.append(straight, np.zeros(3))).values
        for _ in range(SETTLING_ROUNDS):
            hidden = []
            for _ in SETTLING_WINDOW:
                hidden.append(self._network.last_hidden(state, base))
                state = self._network.state(hidden[-1], None)
            mean = np.average(hidden, 0, SETTLING_WINDOW).astype(np.float32)
            state = self._network.state(mean, None)
        return RodState(time_s, state)

    def advance(
        self, state: RodState, base_at: BaseAt, tip: Array | None, steps: int = 1
    ) -> RodState:
        """The state `steps` network steps later, where `tip` was measured if it is given."""
        times_s = _knot_times_s(state.time_s, self.card.step_s, steps + 1)
        base = base_at(times_s)
        hidden = self._network.last_hidden(state.values, base)
        return self._state(float(times_s[-1]), hidden, base[-1], tip)

    def roll_out(
        self,
        state: RodState,
        base_at: BaseAt,
        time_s: float,
        ahead: int | Array,
        tip: TipFix | None,
        threads: int = 1,
        correction: Correction = NO_CORRECTION,
    ) -> Rollout:
        """Return the rod's motion from `time_s` on.

        Args:
            state: Where the network starts, at or before `time_s`.
            base_at: The base's motion, from the state's time on.
            time_s: The time of the first row.
            ahead: How many rows of 4 ms follow it, or else the seconds after it that are wanted.
            tip: A measurement, not before `state`. A tracker's rollout is bent to pass through it.
            threads: How many threads share a batch of candidates.
            correction: How the rod is known to differ from this model.
        """
        card = self.card
        offset_s = time_s - state.time_s
        rows: Resampler
        if isinstance(ahead, int):
            rows = OnGrid(card.stride, offset_s, ahead)
        else:
            rows = AtTimes(card.stride, offset_s, ahead)
        base = base_at(_knot_times_s(state.time_s, card.step_s, rows.knots_needed))
        knots = self._network.run(state.values, base, threads)
        measured = (tip.state, time_s - tip.time_s) if self.is_tracker and tip is not None else None
        return Rollout(card, rows, knots, measured, correction)
