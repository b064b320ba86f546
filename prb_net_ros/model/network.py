"""A model file's graph on ONNX Runtime: whole, or cut into the parts that a forecast needs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import onnxruntime

from prb_net_ros.export import kinematics
from prb_net_ros.export.graph import Graph, Shape
from prb_net_ros.export.layout import AXES, FIRST_NODE, TIP
from prb_net_ros.export.surgery import Anatomy
from prb_net_ros.export.sweep import sweep_graph
from prb_net_ros.geometry import chain, rotations
from prb_net_ros.geometry.rotations import Array

# From this many candidates on, operators across them are quicker; more per call leave the cache.
_WIDE, _CHUNK = 12, 128
_JOINTS_AND_TIP = ["q", "tip"]


def open_session(content: bytes) -> onnxruntime.InferenceSession:
    """A session on one thread that does not spin, so a control loop keeps its cores."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


@lru_cache(maxsize=2)
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


class Output(NamedTuple):
    """`[knot, candidate, ...]`. The last two are functions: a planner seldom needs them."""

    tip: Array
    joints: Array
    vectors: Callable[[], Array]
    end_xyzw: Callable[[], Array]


class WholeNetwork:
    """Any model file. A state is the three inputs that describe the start."""

    def __init__(self, session: onnxruntime.InferenceSession) -> None:
        self._session = session
        self.sizes = {entry.name: entry.shape[-1] for entry in session.get_inputs()}

    def state(self, hidden: Array | None, observation: Array | None) -> Any:
        """From the last hidden values, or cold; with what is measured now, or blind."""
        feed = {"cold_and_seen": np.array([[hidden is None, observation is not None]], np.float32)}
        for name, given in (("hidden", hidden), ("observation", observation)):
            feed[name] = np.zeros((1, self.sizes[name]), np.float32) if given is None else given
        return feed

    def last_hidden(self, state: Any, inputs: Array) -> Array:
        """The hidden values after these inputs."""
        return self._session.run(["last_hidden"], {"inputs": inputs, **state})[0]

    def run(self, state: Any, inputs: Array, threads: int) -> Output:
        """The state's own outputs, and those after each input."""
        vectors, joints = self._session.run(["vectors", "joints"], {"inputs": inputs, **state})

        def end_xyzw() -> Array:
            return rotations.scaled_quaternions(vectors[:, :, AXES].swapaxes(-1, -2))

        return Output(vectors[:, :, TIP], joints, lambda: vectors, end_xyzw)


class CutTracker(WholeNetwork):
    """A tracker whose observer runs once a step, and not with every forecast.

    A state is the corrected hidden values. ONNX Runtime would run the whole graph for any output.
    """

    def __init__(self, session: onnxruntime.InferenceSession, content: bytes) -> None:
        super().__init__(session)
        self._anatomy = anatomy = Anatomy(content)
        gru, size = anatomy.first("GRU"), self.sizes["hidden"]
        self._first = gru.inputs[5]
        self._q, vectors = (
            anatomy.before(name, "Identity", "Reshape") for name in ("joints", "vectors")
        )
        self._start: dict[str, Shape] = {
            "inputs": ["steps", "batch", self.sizes["inputs"]],
            self._first: [1, "batch", size],
        }
        measured: dict[str, Shape] = {n: [1, x] for n, x in self.sizes.items() if n != "inputs"}
        self._count = {entry.name: entry.shape[-1] for entry in session.get_outputs()}["joints"]
        self._correct = self._part(measured, anatomy.before(self._first, "Expand"), [1, size])
        self._step = self._part(self._start, gru.outputs[1], [1, "batch", size])
        states = anatomy.after(gru.outputs[0], "Squeeze", "Concat", "Reshape")
        self._readout = self._part({states: ["rows", size]}, self._q, ["rows", self._count])
        self._states = states
        self._sweep = open_session(sweep_graph(anatomy, size, states, self._q).model())
        self._decoder = self._part({self._q: ["rows", self._count]}, vectors, ["rows", "all"])
        # The straight chain shows its lengths, its marker and its axes.
        straight = self._decode(np.zeros(self._count, np.float32))
        axes, nodes = straight[AXES], straight[FIRST_NODE:]
        self._geometry = np.diff(nodes, axis=0) @ axes[0], axes @ (straight[TIP] - nodes[-1]), axes
        g = anatomy.part(self._start, self._q)
        g.output("q", self._q, ["rows", self._count])
        g.output("tip", kinematics.tip(g, self._q, *self._geometry), ["rows", 3])
        self._to_tip = open_session(g.model())
        g = Graph()
        q = g.input("q", ["rows", self._count])
        g.output("xyzw", kinematics.end_orientation(g, q, self._count // 2, axes), ["rows", 4])
        self._to_orientation = open_session(g.model())

    def _part(
        self, inputs: dict[str, Shape], tensor: str, shape: Shape
    ) -> onnxruntime.InferenceSession:
        g = self._anatomy.part(inputs, tensor)
        g.output("result", tensor, shape)
        return open_session(g.model())

    def _decode(self, q: Array) -> Array:
        (vectors,) = self._decoder.run(None, {self._q: q.reshape(-1, self._count)})
        return vectors.reshape(*q.shape[:-1], -1, 3)

    def state(self, hidden: Array | None, observation: Array | None) -> Any:
        """See `WholeNetwork`."""
        return self._correct.run(None, super().state(hidden, observation))[0][None]

    def last_hidden(self, state: Any, inputs: Array) -> Array:
        """See `WholeNetwork`."""
        return self._step.run(None, {"inputs": inputs, self._first: state})[0][0]

    def run(self, state: Any, inputs: Array, threads: int) -> Output:
        """See `WholeNetwork`."""
        steps, count, _ = inputs.shape
        if count < _WIDE:
            first = state if count == 1 else state.repeat(count, 1)
            q, tip = self._to_tip.run(_JOINTS_AND_TIP, {"inputs": inputs, self._first: first})
            joints = q.reshape(steps + 1, count, -1)
        else:
            lengths_m, marker_m, axes = self._geometry
            joints = self._swept(state[0], inputs, threads)
            tip = chain.tip(joints, lengths_m, marker_m).reshape(-1, 3) @ axes
        later = partial(self._decode, joints), partial(self._end_xyzw, joints)
        return Output(tip.reshape(-1, count, 3), joints, *later)

    def _end_xyzw(self, q: Array) -> Array:
        (xyzw,) = self._to_orientation.run(["xyzw"], {"q": q.reshape(-1, self._count)})
        return xyzw.reshape(*q.shape[:-1], 4)

    def _swept(self, hidden: Array, inputs: Array, threads: int) -> Array:
        steps, count, _ = inputs.shape
        joints = np.empty((steps + 1, count, self._count), np.float32)
        (joints[0],) = self._readout.run(None, {self._states: hidden})
        size = min(_CHUNK, -(-count // threads))

        def sweep(start: int) -> None:
            some = np.ascontiguousarray(inputs[:, start : start + size])
            feed = {"inputs": some, "first": hidden.repeat(some.shape[1], 0)}
            (joints[1:, start : start + size],) = self._sweep.run(None, feed)

        list((map if threads == 1 else _pool(threads).map)(sweep, range(0, count, size)))
        return joints
