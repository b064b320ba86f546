"""Loading a model file and running it on ONNX Runtime."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnxruntime

from prb_net_ros.errors import FileError, ModelError
from prb_net_ros.files import find_shipped
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.model import features
from prb_net_ros.model.card import METADATA_KEY, TRACKER, Card
from prb_net_ros.model.resampling import Resampler
from prb_net_ros.model.rollout import Rollout

MAX_MODEL_BYTES = 256 << 20

# The base's motion `[time, candidate]` at the given times.
BaseAt = Callable[[Array], Motion]


class TipFix(NamedTuple):
    """The tip's position and velocity in the world at one time."""

    time_s: float
    state: Array


class RodState(NamedTuple):
    """The network's state at one of its steps, with that step's measurement still to apply."""

    time_s: float
    hidden: Array
    observation: Array
    cold_and_seen: Array


def open_session(content: bytes) -> onnxruntime.InferenceSession:
    """A session on one thread that does not spin, so a control loop keeps its cores."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


class Model:
    """An exported network. It holds no state: states go in and come out as `RodState`."""

    def __init__(self, content: bytes, name: str) -> None:
        self.name = name
        try:
            self._session = open_session(content)
        except Exception as error:  # ONNX Runtime's errors share no narrower base.
            raise ModelError(f"{name} is not an ONNX model that this runtime can load") from error
        text = self._session.get_modelmeta().custom_metadata_map.get(METADATA_KEY)
        if text is None:
            raise ModelError(f"{name} has no model card; it was not written by `prb-net train`")
        try:
            self.card = Card.from_json(text)
        except ModelError as error:
            raise ModelError(f"{name}: {error}") from error
        self.tracks = self.card.architecture == TRACKER
        self._resampler = Resampler(self.card.stride)
        self._observe = features.tracker_observation if self.tracks else features.paper_observation
        sizes = {entry.name: entry.shape[-1] for entry in self._session.get_inputs()}
        self._no_hidden = np.zeros((1, sizes["hidden"]), np.float32)
        self._no_observation = np.zeros((1, sizes["observation"]), np.float32)

    @classmethod
    def load(cls, name: str | Path) -> Model:
        """Load a shipped model by name, or a file."""
        try:
            path = find_shipped(name, "models", ".onnx")
            if path.stat().st_size > MAX_MODEL_BYTES:
                raise ModelError(f"{path} is over the limit of {MAX_MODEL_BYTES >> 20} MiB")
            return cls(path.read_bytes(), path.name)
        except (FileError, OSError) as error:
            raise ModelError(f"model {error}") from error

    def _state(
        self, time_s: float, hidden: Array | None, base: Motion, tip: Array | None
    ) -> RodState:
        flags = np.array([[hidden is None, tip is not None]], np.float32)
        observation = self._no_observation
        if tip is not None:
            observation = self._observe(base, tip[None]).astype(np.float32)
        return RodState(time_s, self._no_hidden if hidden is None else hidden, observation, flags)

    def _run(self, state: RodState, base: Motion, outputs: list[str]) -> list[Array]:
        if self.tracks:
            inputs = features.tracker_inputs(base, self.card.step_s)
        else:
            inputs = features.paper_inputs(base[:-1])
        feed = {
            "inputs": inputs.astype(np.float32),
            "hidden": state.hidden,
            "observation": state.observation,
            "cold_and_seen": state.cold_and_seen,
        }
        results: list[Array] = self._session.run(outputs, feed)
        return results

    def start(self, base_at: BaseAt, tip: TipFix) -> RodState:
        """A state from one measurement and no history."""
        return self._state(tip.time_s, None, base_at(np.array([tip.time_s]))[0], tip.state)

    def advance(
        self, state: RodState, base_at: BaseAt, tip: Array | None, steps: int = 1
    ) -> RodState:
        """The state `steps` network steps later, where `tip` was measured if it is given."""
        times_s = state.time_s + np.arange(steps + 1) * self.card.step_s
        base = base_at(times_s)
        (hidden,) = self._run(state, base, ["last_hidden"])
        return self._state(float(times_s[-1]), hidden, base[-1], tip)

    def roll_out(
        self, state: RodState, base_at: BaseAt, time_s: float, steps: int, tip: TipFix | None
    ) -> Rollout:
        """Rows at `time_s` and `steps` times after it, 4 ms apart.

        A tracker's rollout is bent to pass through `tip`, which must not precede `state`.
        """
        count = self._resampler.knots_needed(time_s - state.time_s, steps + 1)
        base = base_at(state.time_s + np.arange(count) * self.card.step_s)
        vectors, joints = self._run(state, base, ["vectors", "joints"])
        rollout = Rollout(
            self.card, self._resampler, base, vectors, joints, time_s - state.time_s, steps + 1
        )
        if self.tracks and tip is not None:
            rollout.pass_through(tip.state, time_s - tip.time_s)
        return rollout
