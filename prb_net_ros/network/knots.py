"""What a network gives at its own steps, moved into the world."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.mounted import MountedMotion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx import single_graph


class Output(NamedTuple):
    """`[knot, candidate, ...]`. The last two are functions: a planner seldom needs them."""

    tip: Array
    joints: Array
    vectors: Callable[[], Array]
    end_xyzw: Callable[[], Array]


class Knots:
    """`[knot, candidate, ...]`: the `tip`, its `lever` from the `base`, and the chain's `joints`.

    A chain's output is in the base frame. A black box has no chain, and gives the world's axes.
    """

    def __init__(self, base: Motion, output: Output, is_chain: bool) -> None:
        self.base = base
        self.joints = output.joints
        self._output = output
        self._is_chain = is_chain
        self.lever = output.tip.astype(float)
        if is_chain:
            self.lever = rotations.rotate(base.rotation, self.lever)
        self.tip = self.lever + base.position

    def xyzw(self) -> Array:
        """The last body's unit quaternions, smooth in time; the base's for a black box."""
        xyzw = rotations.scaled_quaternions(self.base.rotation)
        if self._is_chain:
            xyzw = rotations.multiply(xyzw, self._output.end_xyzw())
        return rotations.unit(xyzw)

    @cached_property
    def vectors(self) -> Array:
        """The graph's `vectors`, in the world's axes.

        For a chain they are the tip, the last body's three axes and the nodes. The paper's models
        append the tip's velocity relative to the base; black boxes have only that and the tip.
        """
        vectors = self._output.vectors()
        if self._is_chain:
            return _in_world(vectors, self.base)
        return vectors


class SingleKnots(Knots):
    """The same from the output of `single_graph`. `decode` takes joints to `vectors`."""

    def __init__(
        self, base: MountedMotion, values: Array, decode: Callable[[Array], Array]
    ) -> None:
        self.base = base
        self._decode = decode
        values = values[:, None]
        self._values = values
        self.tip = values[..., single_graph.TIP] + base.reported_position
        self.lever = values[..., single_graph.LEVER]
        self.joints = values[..., single_graph.JOINTS]

    def xyzw(self) -> Array:
        """See `Knots`."""
        return self._values[..., single_graph.XYZW]

    @cached_property
    def vectors(self) -> Array:
        """See `Knots`."""
        return _in_world(self._decode(self.joints.astype(np.float32)), self.base)


def _in_world(vectors: Array, base: Motion) -> Array:
    transposed = base.rotation.swapaxes(-1, -2).astype(np.float32, order="C")
    return np.asarray(vectors @ transposed)
