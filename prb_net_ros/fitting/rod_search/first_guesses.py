"""Rods to start the search from, made from where the tip hangs and which way it swings."""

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

# Each step in log stiffness changes the frequency by a fifth.
_LOG_STIFFNESSES = np.arange(LOWEST.log_stiffness + 0.6, HIGHEST.log_stiffness, 0.35)
# A guess may ring a little faster than the family does.
_MAX_SWING_RAD_S = 1.2 * 2 * math.pi * HIGHEST_HZ
# A rod is also tried as a strip if its tip's variance is this many times larger one way.
_FLAT_SWING_RATIO = 3.0
_STRIP_ANISOTROPY = 2.5
# A cantilever's first mode has ω² = 12.36 EI / (ρA L⁴).
_FIRST_MODE_FACTOR = 12.36
# The other parameters start a little inside their ranges.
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
        """The rod's axes in the base frame."""
        return np.asarray(Rotation.from_euler("x", self.roll_rad).as_matrix())


def _level_roll_rad(down: Array) -> float:
    """Return the roll that puts gravity in the rod's x-z plane, where the network knows it."""
    return float(np.arctan2(down[1], -down[2]))


def strip_section(soft_yz: Array, down: Array, anisotropy: float) -> Section:
    """Return the section of a strip, with the sign of `anisotropy` that needs the least roll.

    Args:
        soft_yz: The direction in which it bends most easily, in the base frame's y and z.
        down: Gravity's direction in the base frame.
        anisotropy: The log of the ratio of its two stiffnesses.
    """
    level_rad = _level_roll_rad(down)
    soft_rad = math.atan2(soft_yz[1], soft_yz[0])
    quarter_turns = math.floor((soft_rad - level_rad) / (math.pi / 2) + 0.5)
    roll_rad = soft_rad - quarter_turns * math.pi / 2
    if quarter_turns % 2:
        return Section(roll_rad, anisotropy)
    return Section(roll_rad, -anisotropy)


def _sections(tips_m: Array, down: Array) -> list[Section]:
    """Return the section of a round rod, and that of a strip if the swing is flat."""
    sections = [Section(_level_roll_rad(down), 0.0)]
    variances_m2, directions = np.linalg.eigh(np.cov(tips_m[:, 1:].T))
    if variances_m2[1] > _FLAT_SWING_RATIO * variances_m2[0]:
        sections.append(strip_section(directions[:, 1], down, _STRIP_ANISOTROPY))
    return sections


def _hanging_at(rod: RodParameters, tip_m: Array, down: Array) -> RodParameters:
    """Return the rod with the length and the rest bend that put its tip at `tip_m`."""
    compliances = 2 / (1 + np.exp(np.array([0, 1, -1]) * rod.anisotropy))
    load = _FIRST_MODE_FACTOR / np.exp(rod.log_stiffness) * down * compliances
    loads = np.tile(load, (elastica.SEGMENTS, 1, 1))
    sagging = elastica.tip_of(np.eye(3)[0], loads)[0]
    # An arc's chord turns by half of the arc's bend.
    _, bend_y, bend_z = 2 * rotations.cross(rotations.unit(sagging), rotations.unit(tip_m))
    length_m = np.linalg.norm(tip_m) / np.linalg.norm(sagging)
    found = rod._replace(length_m=length_m, bend_y=bend_y, bend_z=bend_z)
    return RodParameters(*np.clip(found, LOWEST, HIGHEST).tolist())


def stiffness_scans(pool: WindowPool) -> list[list[RodEstimate]]:
    """Return rods from limp to stiff for each likely section, since the error has many minima."""
    base = pool.base[::10]
    tips_m = rotations.unrotate(base.rotation, pool.tip[::10, :3] - base.position)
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
