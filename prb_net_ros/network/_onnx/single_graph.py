"""One graph for the forecast that is made most often: a tracker's, for one motion of the robot.

It does what `MountedMotion`, `features.tracker_inputs` and `Knots` do with arrays. Between a node's
other work, their many kinds of small call take longer than the network.

    the robot's curve → the rod's base → g − a, v, ω, α → GRU → joint angles → the marker's pose

Positions stay relative to the robot's, so that float32 loses nothing far from the world's origin.
"""

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network import features
from prb_net_ros.network._onnx import kinematics
from prb_net_ros.network._onnx.algebra import Rows, hstack, linear, product
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network._onnx.tracker_graph import angles_over_time
from prb_net_ros.network.weights import TrackerWeights

# The input's columns are xyz xyzw and its first and second derivative.
_CURVE_WIDTH = 21
_XYZW = slice(3, 7)
_VELOCITY = slice(7, 10)
_XYZW_RATE = slice(10, 14)
# The output's columns. Its vectors are along the world's axes.
TIP = slice(0, 3)  # From the robot's position to the marker.
XYZW = slice(3, 7)  # The last body's orientation.
LEVER = slice(7, 10)  # From the rod's base to the marker.
JOINTS = slice(10, None)


def _rotation_and_angular_velocity(xyzw_and_rate: Array, xyzw: Array) -> Array:
    """Return `[row, 9 + 3]`: the matrix R of x ↦ q x q*, and ω = 2 q̇ q*.

    Both are bilinear in (q, q̇) and q, so they share one `product`.
    """
    rotation = rotations.sandwich(xyzw_and_rate[:, :4], xyzw).reshape(-1, 9)
    angular_velocity = rotations.angular_rate(xyzw, xyzw_and_rate[:, 4:])
    return np.hstack([rotation, angular_velocity])


def _unrotate_each(vectors: Array, rotation: Array) -> Array:
    """Return Rᵀ x for each of the k vectors x in `vectors[row, 3 k]`, with `rotation[row, 9]`."""
    return np.asarray(vectors.reshape(len(rotation), -1, 3) @ rotation.reshape(-1, 3, 3))


def _normalised(xyzw_and_rate: Rows) -> Rows:
    """Return (q, q̇) / |q|. An interpolated quaternion is not of length one."""
    squares = xyzw_and_rate.apply("Mul", xyzw_and_rate)
    # |q|², in each of the eight columns.
    squared_norm = squares[:4] @ np.ones((4, xyzw_and_rate.width))
    return xyzw_and_rate.apply("Div", squared_norm.apply("Sqrt"))


class _Base:
    """The rod's base at each knot, along the world's axes.

    Attributes:
        xyzw: Its orientation, `[knot, 4]`.
        rotation: The same as a flat matrix, `[knot, 9]`.
        offset: From the position that the robot reports to the base, `[knot, 3]`.
        velocity: `[knot, 3]`.
        angular_velocity: `[knot, 3]`.
    """

    def __init__(self, curve: Rows, mount: Floats) -> None:
        mount_m = np.array(mount[:3])
        mount_xyzw = np.array(mount[3:])
        # The matrix of q ↦ q · mount.
        times_mount = rotations.multiply(np.eye(4), mount_xyzw)
        xyzw_and_rate = hstack(curve[_XYZW] @ times_mount, curve[_XYZW_RATE] @ times_mount)
        xyzw_and_rate = _normalised(xyzw_and_rate)
        self.xyzw = xyzw_and_rate[:4]
        both = product(_rotation_and_angular_velocity, xyzw_and_rate, self.xyzw)
        self.rotation = both[:9]
        self.angular_velocity = both[9:]

        mount_in_base_m = mount_m @ rotations.to_matrix(mount_xyzw)
        self.offset = linear(lambda flat: flat.reshape(-1, 3, 3) @ mount_in_base_m, self.rotation)
        self.velocity = curve[_VELOCITY]
        if mount_m.any():
            self.velocity += product(rotations.cross, self.angular_velocity, self.offset)

    def tracker_inputs(self, step_s: float) -> Rows:
        """Return each step's g − a, v, ω and α in the base frame, as `[step, 12]`."""
        # Stacked first, so that two `Slice` operators serve all three.
        stacked = hstack(self.velocity, self.angular_velocity, self.rotation)
        before, after = stacked.before_and_after()
        twists = hstack(before[:6], after[:6])
        rotation = after[6:]
        in_world = twists @ features.from_twists(step_s) + features.GRAVITY
        return product(_unrotate_each, in_world, rotation)


def single_graph(net: TrackerWeights, step_s: float, mount: Floats) -> Graph:
    """Build the graph from the robot's `curve[knot, 21]` to `knots[knot, 10 + 2n]`.

    Its other input is the tracker's state at the first knot, `first[1, 1, size]`.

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
    marker = hstack(lever + base.offset, pose[3:], lever)
    knots = graph.op("Concat", marker.tensor, angles, axis=1)
    graph.output("knots", knots, ["knots", marker.width + net.angle_count])
    return graph
