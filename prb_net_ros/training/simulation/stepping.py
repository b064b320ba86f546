"""A simulated rod that is moved a few steps at a time, to try a controller on."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.common.errors import SettingError
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.rod_file import read_rod
from prb_net_ros.training.simulation import physics
from prb_net_ros.training.simulation.identify import ELEMENTS

# Value, rate and acceleration from the last four poses, the oldest first, to second order.
_BACKWARD = (
    np.array([[0, 0, 0, 1], [0, 0.5, -2, 1.5], [-1, 4, -5, 2]]) / STEP_S ** np.arange(3)[:, None]
)


def _checked(poses: ArrayLike) -> Array:
    rows = np.array(poses, float, ndmin=2)
    if rows.ndim != 2 or rows.shape[1] != 7 or not len(rows) or not np.isfinite(rows).all():
        raise SettingError(f"poses must be rows of seven numbers, xyz xyzw, not {rows.shape}")
    return rows


class SimulatedRod:
    """The analytic chain, at rest at first. It needs the `train` extra.

    Args:
        rod: A shipped rod's name, or a rod file.
        pose: The base's xyz xyzw. The rod leaves the base along its +x.

    Raises:
        FileError, SettingError: The rod or the pose cannot be used.
    """

    step_s = STEP_S

    def __init__(self, rod: str | Path, pose: ArrayLike) -> None:
        self._rod = read_rod(rod)
        self._recent = np.repeat(_checked(pose)[:1], 3, axis=0)
        gravity = physics.drive_from(self._base(self._recent[:1])).felt_gravity[0]
        rest = physics.equilibrium(self._rod, gravity, ELEMENTS, 3)
        self._states = rest, rest

    def _base(self, poses: Array) -> Motion:
        rows = np.vstack([self._recent, poses])
        rows[:, 3:] = rotations.continuous(rows[:, 3:])
        self._recent = rows[-3:]
        windows = np.lib.stride_tricks.sliding_window_view(rows, 4, axis=0)
        return Motion.from_curve(np.moveaxis(windows @ _BACKWARD.T, -1, 0))

    def move(self, poses: ArrayLike) -> Array:
        """Move the base, and return the tip's position `[row, xyz]` at each pose.

        Args:
            poses: `[row, xyz xyzw]`, `step_s` apart, going on from the last call.

        Raises:
            SettingError: They have another shape, or are not finite.
        """
        base = self._base(_checked(poses))
        self._states, tips = physics.carry_on(
            self._rod, self._states, physics.drive_from(base), STEP_S
        )
        return np.asarray(base.position + rotations.rotate(base.rotation, np.asarray(tips)))
