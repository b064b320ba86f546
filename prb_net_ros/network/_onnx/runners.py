"""A model file's graph on ONNX Runtime: whole, or cut into the parts that a forecast needs."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import numpy as np

from prb_net_ros.geometry import chain, rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.mounted import MountedMotion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import features
from prb_net_ros.network._onnx import kinematics
from prb_net_ros.network._onnx.algebra import Rows
from prb_net_ros.network._onnx.batch_graph import sweep_graph
from prb_net_ros.network._onnx.graph import Graph, Shape
from prb_net_ros.network._onnx.layout import AXES, FIRST_NODE, TIP
from prb_net_ros.network._onnx.session import BoundSession, Session, open_session
from prb_net_ros.network._onnx.single_graph import single_graph
from prb_net_ros.network._onnx.subgraphs import ParsedGraph
from prb_net_ros.network.card import TRACKER, Card
from prb_net_ros.network.knots import Knots, Output, SingleKnots

# From this many candidates on, operators across them are quicker; more per call leave the cache.
_WIDE = 12
_CHUNK = 128
# Graphs are cached for so many mounts. A node has only one.
_MAX_MOUNTS = 4


@lru_cache(maxsize=2)
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


class WholeGraphRunner:
    """Any model file. A state is the three inputs that describe the start."""

    def __init__(self, session: Session, card: Card) -> None:
        self._session = session
        self._card = card
        self.sizes = {entry.name: entry.shape[-1] for entry in session.get_inputs()}

    def prepare(self, mount: Floats) -> None:
        """Do now what the first forecast with this mount would have to."""

    def _inputs(self, base: Motion) -> Array:
        if self._card.architecture == TRACKER:
            return features.tracker_inputs(base, self._card.step_s).astype(np.float32)
        return features.paper_inputs(base[:-1]).astype(np.float32)

    def state(self, hidden: Array | None, observation: Array | None) -> Any:
        """Return the state after a correction by the measurement, if any, or a cold start."""
        feed = {"cold_and_seen": np.array([[hidden is None, observation is not None]], np.float32)}
        for name, given in (("hidden", hidden), ("observation", observation)):
            feed[name] = np.zeros((1, self.sizes[name]), np.float32) if given is None else given
        return feed

    def last_hidden(self, state: Any, base: Motion) -> Array:
        """The hidden values after this motion, whose first row is at the state's time."""
        return self._session.run(["last_hidden"], {"inputs": self._inputs(base), **state})[0]

    def run(self, state: Any, base: Motion, threads: int) -> Knots:
        """The outputs at each row of such a motion."""
        feed = {"inputs": self._inputs(base), **state}
        vectors, joints = self._session.run(["vectors", "joints"], feed)

        def end_xyzw() -> Array:
            return rotations.scaled_quaternions(vectors[:, :, AXES].swapaxes(-1, -2))

        output = Output(vectors[:, :, TIP], joints, lambda: vectors, end_xyzw)
        return Knots(base, output, bool(self._card.elements))


class SplitTrackerRunner(WholeGraphRunner):
    """A tracker whose observer runs once a step, and not with every forecast.

    A state is the corrected hidden values. ONNX Runtime would run the whole graph for any output.
    """

    def __init__(self, session: Session, card: Card, content: bytes) -> None:
        super().__init__(session, card)
        self._parsed = parsed = ParsedGraph(content)
        gru = parsed.first("GRU")
        size = self.sizes["hidden"]
        self._first = gru.inputs[5]
        self._q, vectors = (
            parsed.before(name, "Identity", "Reshape") for name in ("joints", "vectors")
        )
        self._start: dict[str, Shape] = {
            "inputs": ["steps", "batch", self.sizes["inputs"]],
            self._first: [1, "batch", size],
        }
        measured: dict[str, Shape] = {n: [1, x] for n, x in self.sizes.items() if n != "inputs"}
        self._count = {entry.name: entry.shape[-1] for entry in session.get_outputs()}["joints"]
        self._correct = self._part(measured, parsed.before(self._first, "Expand"), [1, size])
        self._step = self._part(self._start, gru.outputs[1], [1, "batch", size])
        self._states = states = parsed.after(gru.outputs[0], "Squeeze", "Concat", "Reshape")
        self._readout = self._part({states: ["rows", size]}, self._q, ["rows", self._count])
        self._narrow = self._part(self._start, self._q, ["rows", self._count])
        self._sweep = open_session(sweep_graph(parsed, size, states, self._q).model())
        self._decoder = self._part({self._q: ["rows", self._count]}, vectors, ["rows", "all"])
        # The straight chain shows its lengths, its marker and its axes.
        straight = self._decode(np.zeros(self._count, np.float32))
        axes = straight[AXES]
        nodes = straight[FIRST_NODE:]
        lengths_m = np.diff(nodes, axis=0) @ axes[0]
        marker_m = axes @ (straight[TIP] - nodes[-1])
        self._chain = kinematics.ChainGeometry(lengths_m, marker_m, axes)
        g = Graph()
        q = Rows.of(g, g.input("q", ["rows", self._count]), self._count)
        g.output("pose", kinematics.marker_pose(q, self._chain).tensor, ["rows", 7])
        self._to_pose = open_session(g.model())
        self._singles: dict[Floats, BoundSession] = {}

    def _part(self, inputs: dict[str, Shape], tensor: str, shape: Shape) -> Session:
        g = self._parsed.part(inputs, tensor)
        g.output("result", tensor, shape)
        return open_session(g.model())

    def _single(self, mount: Floats) -> BoundSession:
        if (session := self._singles.get(mount)) is None:
            dynamics = self._parsed.part(self._start, self._q)
            g = single_graph(dynamics, self._q, self._chain, self._card.step_s, mount)
            if len(self._singles) >= _MAX_MOUNTS:
                self._singles = {}
            session = self._singles[mount] = BoundSession(g.model())
        return session

    def prepare(self, mount: Floats) -> None:
        """See `WholeGraphRunner`."""
        self._single(mount)

    def _of_joints(self, session: Session, name: str, q: Array) -> Array:
        (result,) = session.run(None, {name: q.reshape(-1, self._count)})
        return result.reshape(*q.shape[:-1], -1)

    def _decode(self, q: Array) -> Array:
        return self._of_joints(self._decoder, self._q, q).reshape(*q.shape[:-1], -1, 3)

    def _end_xyzw(self, q: Array) -> Array:
        return self._of_joints(self._to_pose, "q", q)[..., 3:]

    def state(self, hidden: Array | None, observation: Array | None) -> Any:
        """Return the state after a correction by the measurement, if any, or a cold start."""
        return self._correct.run(None, super().state(hidden, observation))[0][None]

    def last_hidden(self, state: Any, base: Motion) -> Array:
        """See `WholeGraphRunner`."""
        return self._step.run(None, {"inputs": self._inputs(base), self._first: state})[0][0]

    def run(self, state: Any, base: Motion, threads: int) -> Knots:
        """See `WholeGraphRunner`."""
        if isinstance(base, MountedMotion) and (rows := base.single_rows()) is not None:
            return SingleKnots(base, self._single(base.mount)(rows, state), self._decode)
        inputs = self._inputs(base)
        count = inputs.shape[1]
        if count < _WIDE:
            (q,) = self._narrow.run(None, {"inputs": inputs, self._first: state.repeat(count, 1)})
            joints = q.reshape(-1, count, self._count)
            tip = self._of_joints(self._to_pose, "q", joints)[..., :3]
        else:
            lengths_m, marker_m, axes = self._chain
            joints = self._swept(state[0], inputs, threads)
            tip = (chain.tip(joints, lengths_m, marker_m).reshape(-1, 3) @ axes).reshape(
                -1, count, 3
            )
        later = partial(self._decode, joints), partial(self._end_xyzw, joints)
        return Knots(base, Output(tip, joints, *later), True)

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
