"""Rods to start the search from, made from where the tip hangs and which way it swings.

The search's error has many minima over the stiffness, so the guesses scan it. For each stiffness,
the rod's sag is computed, and its length and unloaded bend are then chosen so that the tip hangs at
its measured mean position. The rod lies along x, and its parameters are those of `network.family`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.unknowns import SetUp
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.geometry import elastica, rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.family import HIGHEST, HIGHEST_HZ, LOWEST, RodParameters

# ω² grows as exp(log_stiffness), so neighbouring guesses differ by 19% in frequency. The scan's
# start and step are empirical.
_LOG_STIFFNESS_STEP = 0.35
_SOFTEST_LOG_STIFFNESS = LOWEST.log_stiffness + 0.6
_LOG_STIFFNESSES = np.arange(_SOFTEST_LOG_STIFFNESS, HIGHEST.log_stiffness, _LOG_STIFFNESS_STEP)
# The scan may pass the family's highest frequency by about one of its steps.
_MAX_SWING_RAD_S = 1.2 * 2 * math.pi * HIGHEST_HZ
# If the tip's variances across the rod differ by this ratio, a strip is tried too. Empirical.
_FLAT_SWING_VARIANCE_RATIO = 3.0
# That strip is e^2.5 = 12 times as stiff one way as the other. Empirical; the search refines it.
_STRIP_ANISOTROPY = 2.5
# An Euler-Bernoulli cantilever's first mode has ω² = 1.875⁴ EI / (ρA L⁴).
_FIRST_MODE_FACTOR = 12.36
# The tip's mean and variance need no more than a row every 40 ms.
_ROW_STRIDE = 10
_ALONG_ROD = np.array([1.0, 0.0, 0.0])
# The other parameters start a little inside their ranges, with 3% of damping. Empirical.
_USUAL_ROD = RodParameters(
    length_m=1.0,
    log_stiffness=0.0,
    log_damping=-3.5,
    log_inertia=0.2,
    drag=0.2,
    clamp_x=0.1,
    clamp_y=0.05,
    clamp_z=0.05,
)


class Section(NamedTuple):
    """A rod's roll about its own axis, and the log of its y stiffness over its z stiffness."""

    roll_rad: float
    anisotropy: float

    @property
    def axes(self) -> Array:
        """The rod's axes in the base frame, as the columns of a rotation matrix."""
        return np.asarray(Rotation.from_euler("x", self.roll_rad).as_matrix())


def _level_roll_rad(down: Array) -> float:
    """Return the roll that puts gravity in the rod's x-z plane, where the network knows it."""
    return float(np.arctan2(down[1], -down[2]))


def strip_section(soft_yz: Array, down: Array, anisotropy: float) -> Section:
    """Return the section of a strip, with the sign of `anisotropy` that needs the least roll.

    Args:
        soft_yz: The direction in which it bends most easily, in the base frame's y and z.
        down: Gravity's direction in the base frame.
        anisotropy: The log of its larger stiffness over its smaller one.
    """
    level_rad = _level_roll_rad(down)
    soft_rad = math.atan2(soft_yz[1], soft_yz[0])
    # Either of the rod's y and z may be the soft axis, and of either sign. So the roll is free up
    # to quarter turns, and the one nearest to level is taken.
    quarter_turns = math.floor((soft_rad - level_rad) / (math.pi / 2) + 0.5)
    roll_rad = soft_rad - quarter_turns * math.pi / 2
    is_soft_along_z = quarter_turns % 2 == 1
    if is_soft_along_z:
        return Section(roll_rad, anisotropy)
    return Section(roll_rad, -anisotropy)


def _sections(tips_m: Array, down: Array) -> list[Section]:
    """Return a round section, and a strip's if the tips `[row, xyz]` swing mostly in one plane."""
    sections = [Section(_level_roll_rad(down), 0.0)]
    # The principal axes of the swing across the rod, the smaller first.
    (minor_m2, major_m2), directions_yz = np.linalg.eigh(np.cov(tips_m[:, 1:].T))
    if major_m2 > _FLAT_SWING_VARIANCE_RATIO * minor_m2:
        sections.append(strip_section(directions_yz[:, 1], down, _STRIP_ANISOTROPY))
    return sections


def _sagging_tip(rod: RodParameters, down: Array) -> Array:
    """Return the tip of a straight rod of length one under its own weight, in the rod's axes."""
    # The weight in the elastica's units is ρA g L³ / EI = 1.875⁴ g / (ω² L).
    weight = _FIRST_MODE_FACTOR / np.exp(rod.log_stiffness)
    # The elastica is round, so the load is scaled instead: the two compliances have the ratio
    # exp(anisotropy) and the mean one.
    compliance_y = 2 / (1 + np.exp(rod.anisotropy))
    compliance_z = 2 / (1 + np.exp(-rod.anisotropy))
    load = weight * down * np.array([1.0, compliance_y, compliance_z])
    loads = np.tile(load, (elastica.SEGMENTS, 1, 1))
    return np.asarray(elastica.tip_of(_ALONG_ROD, loads)[0])


def _hanging_at(rod: RodParameters, tip_m: Array, down: Array) -> RodParameters:
    """Return the rod with the length and the unloaded bend that put its tip at `tip_m`.

    Both vectors are in the rod's axes.
    """
    sagging = _sagging_tip(rod, down)
    length_m = np.linalg.norm(tip_m) / np.linalg.norm(sagging)
    # For a small angle, the cross product is the rotation vector from one chord to the other.
    chord_turn_rad = rotations.cross(rotations.unit(sagging), rotations.unit(tip_m))
    # An arc's chord turns by half of the arc's bend.
    _, bend_y, bend_z = 2 * chord_turn_rad
    found = rod._replace(length_m=length_m, bend_y=bend_y, bend_z=bend_z)
    return RodParameters(*np.clip(found, LOWEST, HIGHEST).tolist())


def stiffness_scans(pool: WindowPool) -> list[list[RodEstimate]]:
    """Return, for each likely section, rods from limp to stiff."""
    base = pool.base[::_ROW_STRIDE]
    tips_in_world_m = pool.tip[::_ROW_STRIDE, :3]
    tips_m = rotations.unrotate(base.rotation, tips_in_world_m - base.position)
    # A rotation's last row is the world's z in the base frame.
    down = -base.rotation[:, 2].mean(0)
    scans = []
    for section in _sections(tips_m, down):
        axes = section.axes
        scan = []
        for log_stiffness in _LOG_STIFFNESSES:
            rod = _USUAL_ROD._replace(log_stiffness=log_stiffness, anisotropy=section.anisotropy)
            rod = _hanging_at(rod, tips_m.mean(0) @ axes, down @ axes)
            if rod.swing_rad_s < _MAX_SWING_RAD_S:
                scan.append(RodEstimate(SetUp(rod), axes))
        scans.append(scan)
    return scans
