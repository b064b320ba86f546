"""Single poses as tuples of floats, xyz xyzw. At 1 kHz these beat arrays by ten times."""

import math
from collections.abc import Sequence

Floats = tuple[float, ...]
POSE_SIZE = 7
IDENTITY: Floats = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)


def multiply(a: Sequence[float], b: Sequence[float]) -> Floats:
    """Hamilton product."""
    x, y, z, w = a
    i, j, k, r = b
    return (
        w * i + x * r + y * k - z * j,
        w * j + y * r + z * i - x * k,
        w * k + z * r + x * j - y * i,
        w * r - x * i - y * j - z * k,
    )


def conjugate(xyzw: Sequence[float]) -> Floats:
    """The inverse of a unit quaternion."""
    return -xyzw[0], -xyzw[1], -xyzw[2], xyzw[3]


def normalised(xyzw: Sequence[float]) -> Floats:
    """The quaternion at length one."""
    x, y, z, w = xyzw
    size = math.hypot(x, y, z, w)
    return x / size, y / size, z / size, w / size


def exp(rotation_vector: Sequence[float]) -> Floats:
    """The unit quaternion of a rotation vector."""
    x, y, z = rotation_vector
    angle = math.hypot(x, y, z)
    if angle == 0:
        return IDENTITY[3:]
    scale = math.sin(angle / 2) / angle
    return x * scale, y * scale, z * scale, math.cos(angle / 2)


def x_axis_along(direction: Sequence[float]) -> Floats:
    """Return the quaternion of the shortest rotation that turns +x into `direction`."""
    x, y, z = direction
    if x < 0 and not (y or z):
        return 0.0, 0.0, 1.0, 0.0
    return normalised((0.0, -z, y, math.hypot(x, y, z) + x))


def log(xyzw: Sequence[float]) -> Floats:
    """The shortest rotation vector of a quaternion of either sign."""
    x, y, z, w = xyzw
    sine = math.hypot(x, y, z)
    if sine == 0:
        return 0.0, 0.0, 0.0
    angle = 2 * math.atan2(sine, abs(w))
    scale = math.copysign(angle / sine, w)
    return x * scale, y * scale, z * scale


def angle_between(a_xyzw: Sequence[float], b_xyzw: Sequence[float]) -> float:
    """The angle of the shortest turn from one to the other, whatever their signs and lengths."""
    x, y, z, w = a_xyzw
    i, j, k, r = b_xyzw
    dot = x * i + y * j + z * k + w * r
    lengths = math.hypot(x, y, z, w) * math.hypot(i, j, k, r)
    cosine = abs(dot) / lengths
    return 2 * math.acos(min(cosine, 1.0))


def apply(pose: Sequence[float], point: Sequence[float]) -> Floats:
    """A point given in the frame at `pose`, expressed in that frame's parent."""
    xyzw = pose[3:]
    x, y, z, _ = multiply(multiply(xyzw, (*point, 0.0)), conjugate(xyzw))
    return pose[0] + x, pose[1] + y, pose[2] + z


def compose(parent: Sequence[float], child: Sequence[float]) -> Floats:
    """`child`, given in the frame at `parent`, expressed in that frame's parent."""
    return apply(parent, child[:3]) + multiply(parent[3:], child[3:])


def inverse(pose: Sequence[float]) -> Floats:
    """The parent's pose in the frame at `pose`."""
    back = conjugate(pose[3:])
    x, y, z = pose[:3]
    origin = apply((0.0, 0.0, 0.0, *back), (-x, -y, -z))
    return origin + back


def from_column_major(m: Sequence[float]) -> Floats:
    """The pose in a Franka 4×4 array. The quaternion is NaN if it holds no rotation."""
    xx, yx, zx, _, xy, yy, zy, _, xz, yz, zz = m[:11]
    position = (m[12], m[13], m[14])
    x_axis_length = math.hypot(xx, yx, zx)
    z_axis_length = math.hypot(xz, yz, zz)
    if not (abs(x_axis_length - 1) < 0.01 and abs(z_axis_length - 1) < 0.01):
        return position + (math.nan,) * 4
    # Each row is a multiple of the quaternion. That with the largest diagonal is the most exact.
    rows = (
        (1 + xx - yy - zz, xy + yx, xz + zx, zy - yz),
        (xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx),
        (xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy),
        (zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz),
    )
    diagonal = rows[0][0], rows[1][1], rows[2][2], rows[3][3]
    best_row = rows[diagonal.index(max(diagonal))]
    return position + normalised(best_row)


def is_valid(pose: Sequence[float]) -> bool:
    """Finite, within any building, and with a quaternion of about length one."""
    distance_m = math.hypot(*pose[:3])
    quaternion_norm = math.hypot(*pose[3:])
    return distance_m < 1e6 and abs(quaternion_norm - 1) < 0.1
