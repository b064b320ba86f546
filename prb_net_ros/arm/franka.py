"""Franka's arms: the Panda, and the FR3, which has the same geometry."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from prb_net_ros.arm.arm import Arm, BrakingCurve, Link
from prb_net_ros.arm.shapes import BASE, Shape, box_corners, read_corners
from prb_net_ros.geometry import poses

JOINT_COUNT = 7
# The name that Franka's newer descriptions give the Panda, to tell it from an FR3.
PANDA_ALONE = r"(?<![a-z])fer(?![a-z])"
# The Franka Hand's frame in the flange: 0.1034 m out, and turned by -45°.
HAND = (0.0, 0.0, 0.1034, 0.0, 0.0, -math.sin(math.pi / 8), math.cos(math.pi / 8))
# The modified Denavit-Hartenberg parameters of Franka's manual: a and d in metres, and alpha.
_DENAVIT_HARTENBERG = (
    (0.0, 0.333, 0.0),
    (0.0, 0.0, -math.pi / 2),
    (0.0, 0.316, math.pi / 2),
    (0.0825, 0.0, math.pi / 2),
    (-0.0825, 0.384, -math.pi / 2),
    (0.0, 0.0, math.pi / 2),
    (0.088, 0.0, math.pi / 2),
)
# The Panda's links, as identified by Gaz et al. (2019). An FR3's are within a few per cent in sum.
_MASSES_KG = (4.970684, 0.646926, 3.228604, 3.587895, 1.225946, 1.666555, 0.735522)
_CENTRES_M = (
    (0.003875, 0.002081, -0.04762),
    (-0.003141, -0.02872, 0.003495),
    (0.027518, 0.039252, -0.066502),
    (-0.05317, 0.104419, 0.027454),
    (-0.011953, 0.041065, -0.038437),
    (0.060149, -0.014117, -0.010517),
    (0.010517, -0.004252, 0.061597),
)
# In the order xx, yy, zz, xy, xz, yz.
_INERTIAS_KG_M2 = (
    (0.70337, 0.70661, 0.009117, -0.000139, 0.006772, 0.019169),
    (0.007962, 0.02811, 0.025995, -0.003925, 0.010254, 0.000704),
    (0.037242, 0.036155, 0.01083, -0.004761, -0.011396, -0.012805),
    (0.025853, 0.019552, 0.028323, 0.007796, -0.001332, 0.008641),
    (0.035549, 0.029474, 0.008627, -0.002117, -0.004037, 0.000229),
    (0.001964, 0.004354, 0.005433, 0.000109, -0.001158, 0.000341),
    (0.012516, 0.010027, 0.004815, -0.000428, -0.001196, -0.000741),
)
_ARMATURE_KG_M2 = 0.1
# As in Franka's robot description.
_FRICTION_N_M = 0.2
_FLANGE = (0.0, 0.0, 0.107, 0.0, 0.0, 0.0, 1.0)
_CORNERS_M = read_corners(Path(__file__).with_name("franka_shapes.csv"))
_SHAPE_RADIUS_M = 0.002
_SHAPE_ERROR_M = 0.001
# The box that the closed fingers fill, in the Hand's frame.
_FINGERS_M = ((-0.0085, -0.0244, 0.0604), (0.0085, 0.0244, 0.1102))
# Within the joints' ranges, only these links reach each other. Neighbours always overlap.
_LINKS_THAT_MEET = (*itertools.product((BASE, 1, 2), (5, 6, 7)), (BASE, 4), (5, 7))


def _link(index: int) -> Link:
    """Return a link whose origin is Rx(alpha) · Tx(a) · Tz(d), and whose axis is z."""
    a_m, d_m, alpha_rad = _DENAVIT_HARTENBERG[index]
    twist = (0.0, 0.0, 0.0, *poses.exp((alpha_rad, 0.0, 0.0)))
    xx, yy, zz, xy, xz, yz = _INERTIAS_KG_M2[index]
    return Link(
        joint_name=f"joint{index + 1}",
        origin=poses.compose(twist, (a_m, 0.0, d_m, 0.0, 0.0, 0.0, 1.0)),
        axis=(0.0, 0.0, 1.0),
        mass_kg=_MASSES_KG[index],
        centre_m=_CENTRES_M[index],
        inertia_kg_m2=np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]),
        armature_kg_m2=_ARMATURE_KG_M2,
        friction_n_m=_FRICTION_N_M,
    )


def _link_shape(link: int) -> Shape:
    name = "the base" if link == BASE else f"link {link}"
    return Shape(name, link, _CORNERS_M[f"link{link}"], _SHAPE_RADIUS_M, _SHAPE_ERROR_M)


def _hand_shapes() -> tuple[Shape, ...]:
    palm = Shape("the Hand", JOINT_COUNT, _CORNERS_M["hand"], _SHAPE_RADIUS_M, _SHAPE_ERROR_M)
    fingers = replace(palm, corners_m=box_corners(*_FINGERS_M))
    # The Hand's own frame is turned as `HAND` is, but lies on the flange.
    in_link = poses.compose(_FLANGE, (0.0, 0.0, 0.0, *HAND[3:]))
    return palm.moved_by(in_link), fingers.moved_by(in_link)


# The limits are those of Franka's manual and robot description.
PANDA = Arm(
    name="panda",
    alias=f"panda|franka|{PANDA_ALONE}",
    joint_prefix="panda_",
    links=tuple(map(_link, range(JOINT_COUNT))),
    flange=_FLANGE,
    ready_rad=(0.0, -math.pi / 4, 0.0, -3 * math.pi / 4, 0.0, math.pi / 2, math.pi / 4),
    position_min_rad=np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973]),
    position_max_rad=np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973]),
    speed_rad_s=np.array([2.175, 2.175, 2.175, 2.175, 2.61, 2.61, 2.61]),
    acceleration_rad_s2=np.array([15.0, 7.5, 10.0, 12.5, 15.0, 20.0, 20.0]),
    jerk_rad_s3=np.array([7500.0, 3750.0, 5000.0, 6250.0, 7500.0, 10000.0, 10000.0]),
    flange_speed=np.array([1.7, 2.5]),
    flange_acceleration=np.array([13.0, 25.0]),
    shapes=tuple(map(_link_shape, range(JOINT_COUNT + 1))),
    hand=_hand_shapes(),
    links_that_meet=frozenset(_LINKS_THAT_MEET),
)
_FR3_BEFORE_5_9 = BrakingCurve(
    lower_rad=np.array([-2.7437, -1.7837, -2.9007, -3.0421, -2.8065, 0.5445, -3.0159]),
    upper_rad=np.array([2.7437, 1.7837, 2.9007, -0.1518, 2.8065, 4.5169, 3.0159]),
    deceleration_rad_s2=np.array([6.0, 2.585, 3.5, 4.0, 17.0, 5.5, 17.0]),
    offset_rad_s=np.array([0.3, 0.2, 0.2, 0.3, 0.35, 0.35, 0.35]),
)
_FR3_FROM_5_9 = replace(
    _FR3_BEFORE_5_9,
    lower_rad=np.array([-2.90074, -1.83609, -2.90074, -3.07702, -2.87630, 0.43982, -3.05083]),
    upper_rad=np.array([2.90074, 1.83609, 2.90074, -0.11694, 2.87630, 4.62163, 3.05083]),
    offset_rad_s=np.array([0.65200, 0.24997, 0.20053, 0.35422, 0.57383, 0.48846, 0.45920]),
)
# The joints' names do not tell an FR3's system version, so this keeps the limits of all versions.
FR3 = replace(
    PANDA,
    name="fr3",
    alias=r"fr3|fp3",
    joint_prefix="fr3_",
    position_min_rad=_FR3_BEFORE_5_9.lower_rad,
    position_max_rad=_FR3_BEFORE_5_9.upper_rad,
    speed_rad_s=np.array([2.62, 2.62, 2.62, 2.62, 5.26, 4.18, 5.26]),
    acceleration_rad_s2=np.full(JOINT_COUNT, 10.0),
    jerk_rad_s3=np.full(JOINT_COUNT, 5000.0),
    flange_speed=np.array([3.0, 2.5]),
    flange_acceleration=np.array([9.0, 17.0]),
    braking_curves=(_FR3_BEFORE_5_9, _FR3_FROM_5_9),
)
# An FR3 that runs system 5.9 or later, as the FR3 v2.1 always does.
FR3_5_9 = replace(
    FR3,
    name="fr3_5_9",
    alias=r"fr3v2_1",
    position_min_rad=_FR3_FROM_5_9.lower_rad,
    position_max_rad=_FR3_FROM_5_9.upper_rad,
    braking_curves=(_FR3_FROM_5_9,),
)
