"""One graph for the forecast that is made most often: a tracker's, for one motion of the robot.

It does what `MountedMotion`, `features.tracker_inputs` and `Knots` do with arrays. Between a node's
other work, their many kinds of small call take longer than the network.
"""

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import features
from prb_net_ros.network._onnx import kinematics
from prb_net_ros.network._onnx.algebra import Rows, beside, linear, product
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network._onnx.tracker_graph import angles_over_time
from prb_net_ros.network.weights import TrackerWeights

# The input's columns are xyz xyzw and its first and second derivative.
_CURVE_WIDTH = 21
_XYZW = slice(3, 7)
_VELOCITY = slice(7, 10)
_XYZW_RATE = slice(10, 14)
# The output's columns. The tip is measured from the robot's position, and the lever from the base.
TIP = slice(0, 3)
XYZW = slice(3, 7)
LEVER = slice(7, 10)
JOINTS = slice(10, None)


def _matrix_and_spin(turn: Array, xyzw: Array) -> Array:
    """R and ω = 2 q̇ q*, from q with q̇, and q."""
    matrix = rotations.sandwich(turn[:, :4], xyzw).reshape(-1, 9)
    return np.hstack([matrix, rotations.angular_rate(xyzw, turn[:, 4:])])


def _unrotate_each(vectors: Array, matrix: Array) -> Array:
    return np.asarray(vectors.reshape(len(matrix), -1, 3) @ matrix.reshape(-1, 3, 3))


class _Base:
    """The rod's base, at `offset` from the position that the robot reports."""

    def __init__(self, curve: Rows, mount: Floats) -> None:
        mount_xyzw = np.array(mount[3:])
        to_base = rotations.multiply(np.eye(4), mount_xyzw)
        turn = beside(curve[_XYZW] @ to_base, curve[_XYZW_RATE] @ to_base)
        size = (turn.through("Mul", turn)[:4] @ np.ones((4, 8))).through("Sqrt")
        turn = turn.through("Div", size)
        self.xyzw = turn[:4]
        both = product(_matrix_and_spin, turn, self.xyzw)
        self.rotation = both[:9]
        self.spin = both[9:]
        self.velocity = curve[_VELOCITY]
        in_base_m = np.array(mount[:3]) @ rotations.to_matrix(mount_xyzw)
        self.offset = linear(lambda matrix: matrix.reshape(-1, 3, 3) @ in_base_m, self.rotation)
        if any(mount[:3]):
            self.velocity += product(rotations.cross, self.spin, self.offset)

    def tracker_inputs(self, step_s: float) -> Rows:
        before, after = beside(self.velocity, self.spin, self.rotation).steps()
        twists = beside(before[:6], after[:6])
        rotation = after[6:]
        vectors = twists @ features.from_twists(step_s) + features.GRAVITY
        return product(_unrotate_each, vectors, rotation)


def single_graph(net: TrackerWeights, step_s: float, mount: Floats) -> Graph:
    """Build the graph from the robot's `curve[knot, column]` and `first` to `knots[knot, column]`.

    Args:
        net: The tracker.
        step_s: The time between its knots.
        mount: The rod's base in the frame that the robot reports, as xyz xyzw.
    """
    graph = Graph()
    curve = Rows.of(graph, graph.input("curve", ["knots", _CURVE_WIDTH]), _CURVE_WIDTH)
    base = _Base(curve, mount)
    inputs = base.tracker_inputs(step_s)
    one_candidate = graph.op("Reshape", inputs.tensor, [-1, 1, inputs.width])
    angles = angles_over_time(graph, net, one_candidate)
    pose = kinematics.marker_pose(Rows.of(graph, angles, net.angle_count), net, base.xyzw)
    lever = pose[:3]
    ends = beside(lever + base.offset, pose[3:], lever)
    knots = graph.op("Concat", ends.tensor, angles, axis=1)
    graph.output("knots", knots, ["knots", ends.width + net.angle_count])
    return graph
