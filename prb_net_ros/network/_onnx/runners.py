"""Running a model on ONNX Runtime: its file's graph, or faster ones made from its weights."""

import math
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
from prb_net_ros.network._onnx import part_graphs
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network._onnx.layout import AXES, TIP
from prb_net_ros.network._onnx.session import BoundSession, Session, open_session
from prb_net_ros.network._onnx.single_graph import single_graph
from prb_net_ros.network.card import TRACKER, Card
from prb_net_ros.network.knots import Knots, Output, SingleKnots
from prb_net_ros.network.weights import TrackerWeights

# From this many candidates on, operators across them are quicker.
_MANY_CANDIDATES = 12
# More candidates than this in one call would leave the processor's cache.
_CANDIDATES_A_CALL = 128
# Graphs are cached for so many mounts. A node has only one.
_MAX_MOUNTS = 4
# Two graphs are the same if their outputs differ by less than this, in metres and radians.
_SAME_OUTPUT = 1e-4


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


class _Part:
    """A graph with one output, ready to run."""

    def __init__(self, graph: Graph) -> None:
        self._session = open_session(graph.model())

    def __call__(self, **inputs: Array) -> Array:
        result: Array = self._session.run(None, inputs)[0]
        return result


class FastTrackerRunner(WholeGraphRunner):
    """A tracker whose observer runs once a step, and not with every forecast.

    A state is the corrected hidden values, `[1, 1, size]`.
    """

    def __init__(self, session: Session, card: Card, net: TrackerWeights) -> None:
        super().__init__(session, card)
        self._net = net
        self._correction = _Part(part_graphs.correction(net))
        self._last_state = _Part(part_graphs.last_state(net))
        self._angles_of_state = _Part(part_graphs.angles_of_state(net))
        self._angles_of_few = _Part(part_graphs.angles_of_few(net))
        self._angles_of_many = _Part(part_graphs.angles_of_many(net))
        self._vectors = _Part(part_graphs.vectors(net))
        self._marker_pose = _Part(part_graphs.marker_pose(net))
        self._singles: dict[Floats, BoundSession] = {}

    def agrees_with_file(self) -> bool:
        """Return whether these graphs give what the file's own does, for some random inputs."""
        rng = np.random.default_rng(0)
        observation = rng.normal(size=(1, self.sizes["observation"])).astype(np.float32)
        inputs = rng.normal(size=(3, 1, self.sizes["inputs"])).astype(np.float32)
        feed = {"inputs": inputs, **super().state(None, observation)}
        vectors, joints = self._session.run(["vectors", "joints"], feed)
        own_joints = self._angles_of_few(inputs=inputs, first=self.state(None, observation))
        own_vectors = self._vectors(angles=own_joints)
        same_joints = np.allclose(own_joints.ravel(), joints.ravel(), atol=_SAME_OUTPUT)
        return same_joints and np.allclose(own_vectors.ravel(), vectors.ravel(), atol=_SAME_OUTPUT)

    def _single(self, mount: Floats) -> BoundSession:
        session = self._singles.get(mount)
        if session is None:
            if len(self._singles) >= _MAX_MOUNTS:
                self._singles = {}
            session = BoundSession(single_graph(self._net, self._card.step_s, mount).model())
            self._singles[mount] = session
        return session

    def prepare(self, mount: Floats) -> None:
        """See `WholeGraphRunner`."""
        self._single(mount)

    def _vectors_of(self, joints_rad: Array) -> Array:
        flat = self._vectors(angles=joints_rad.reshape(-1, self._net.angle_count))
        return flat.reshape(*joints_rad.shape[:-1], -1, 3)

    def _pose_of(self, joints_rad: Array) -> Array:
        flat = self._marker_pose(angles=joints_rad.reshape(-1, self._net.angle_count))
        return flat.reshape(*joints_rad.shape[:-1], 7)

    def state(self, hidden: Array | None, observation: Array | None) -> Any:
        """See `WholeGraphRunner`."""
        return self._correction(**super().state(hidden, observation))[None]

    def last_hidden(self, state: Any, base: Motion) -> Array:
        """See `WholeGraphRunner`."""
        return self._last_state(inputs=self._inputs(base), first=state)[0]

    def run(self, state: Any, base: Motion, threads: int) -> Knots:
        """See `WholeGraphRunner`."""
        if isinstance(base, MountedMotion):
            rows = base.single_rows()
            if rows is not None:
                return SingleKnots(base, self._single(base.mount)(rows, state), self._vectors_of)

        net = self._net
        inputs = self._inputs(base)
        count = inputs.shape[1]
        if count < _MANY_CANDIDATES:
            joints_rad = self._angles_of_few(inputs=inputs, first=state.repeat(count, 1))
            joints_rad = joints_rad.reshape(-1, count, net.angle_count)
            tip_m = self._pose_of(joints_rad)[..., :3]
        else:
            joints_rad = self._run_many(state[0], inputs, threads)
            in_chain_m = chain.tip(
                joints_rad, net.lengths_m.astype("f4"), net.marker_m.astype("f4")
            )
            tip_m = (in_chain_m.reshape(-1, 3) @ net.axes.T).reshape(in_chain_m.shape)

        def end_xyzw() -> Array:
            return self._pose_of(joints_rad)[..., 3:]

        output = Output(tip_m, joints_rad, partial(self._vectors_of, joints_rad), end_xyzw)
        return Knots(base, output, is_chain=True)

    def _run_many(self, hidden: Array, inputs: Array, threads: int) -> Array:
        steps, count, _ = inputs.shape
        joints_rad = np.empty((steps + 1, count, self._net.angle_count), np.float32)
        joints_rad[0] = self._angles_of_state(states=hidden)

        def run_chunk(candidates: slice) -> None:
            own_inputs = np.ascontiguousarray(inputs[:, candidates])
            first = hidden.repeat(own_inputs.shape[1], 0)
            joints_rad[1:, candidates] = self._angles_of_many(inputs=own_inputs, first=first)

        size = min(_CANDIDATES_A_CALL, math.ceil(count / threads))
        chunks = [slice(start, start + size) for start in range(0, count, size)]
        if threads == 1:
            for chunk in chunks:
                run_chunk(chunk)
        else:
            list(_pool(threads).map(run_chunk, chunks))
        return joints_rad
