"""Where the tip is wanted and when, and the table that says so."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from prb_net_ros.common.errors import FileError, PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.steering.tasks import POSITION, ROW_S, VELOCITY, Task
from prb_net_ros.recordings.table import read_table

# With its lead-in and lead-out, the goal is then no longer than a retimed one may be.
MAX_PATH_S = 110.0
# Two minutes at 1 kHz, with all digits.
_MAX_BYTES = 16 << 20
# No arm with a rod reaches this far or moves it this fast, but in millimetres they do.
_MAX_DISTANCE_M = 20.0
_MAX_SPEED_M_S = 25.0
# A lone point counts as much as a path of this duration.
_LONE_POINT_S = 1.0
# An error of speed counts as the error of position that it makes in this time.
_SPEED_AS_POSITION_S = 0.1
_VELOCITY_COLUMNS = ("vx", "vy", "vz")


class RowError(PlanError):
    """A fault in one `row` of a path, counted from 0."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(f"point {row}: {problem}")
        self.row = row
        self.problem = problem


def _numbers(name: str, values: ArrayLike, *width: int) -> Array:
    try:
        numbers = np.array(values, float, ndmin=1 + len(width))
    except (TypeError, ValueError) as error:
        raise PlanError(f"the {name} must be numbers") from error
    if numbers.shape[1:] != width or not numbers.size or not np.isfinite(numbers).all():
        shape = "[point, xyz]" if width else "[point]"
        raise PlanError(f"the {name} must be finite numbers of the shape {shape}")
    return numbers


def _require_rows(is_fine: Array, problem: str) -> None:
    if not is_fine.all():
        raise RowError(int(np.argmin(is_fine)), problem)


@dataclass(frozen=True)
class TipPath:
    """The tip's `points_m[row, xyz]` at `times_s` in the robot's frame, and any velocities."""

    times_s: Array
    points_m: Array
    velocities_m_s: Array | None = None

    @classmethod
    def of(
        cls, times_s: ArrayLike, points_m: ArrayLike, velocities_m_s: ArrayLike | None = None
    ) -> TipPath:
        """Return the path, or raise `PlanError` if no arm could be meant to follow it."""
        times = _numbers("times", times_s)
        points = _numbers("points", points_m, 3)
        velocities = None
        if velocities_m_s is not None:
            velocities = _numbers("velocities", velocities_m_s, 3)
        if len(points) != len(times) or (velocities is not None and len(velocities) != len(times)):
            raise PlanError(f"there are {len(times)} times, but not as many points and velocities")
        _require_rows(np.append(True, np.diff(times) > 0), "its time is not after the one before")
        _require_rows(
            abs(times) <= MAX_PATH_S,
            f"its time is beyond {MAX_PATH_S:g} s. Give seconds from the path's start, and split a "
            "longer path",
        )
        _require_rows(
            np.linalg.norm(points, axis=1) < _MAX_DISTANCE_M,
            f"it is over {_MAX_DISTANCE_M:g} m from the robot; give metres, not millimetres",
        )
        if velocities is not None:
            _require_rows(
                np.linalg.norm(velocities, axis=1) < _MAX_SPEED_M_S,
                f"its speed is over {_MAX_SPEED_M_S:g} m/s; give metres, not millimetres",
            )
        return cls(times, points, velocities)

    def slowed(self, factor: float) -> TipPath:
        """Return the same points, at a speed that is lower by this factor."""
        velocities_m_s = None if self.velocities_m_s is None else self.velocities_m_s / factor
        return replace(self, times_s=factor * self.times_s, velocities_m_s=velocities_m_s)

    def thinned(self) -> TipPath:
        """Return it with at most about one row in `ROW_S`, and with its first and its last."""
        slots = np.floor((self.times_s - self.times_s[0]) / ROW_S + 1e-6)
        rows = np.union1d(np.unique(slots, return_index=True)[1], len(slots) - 1)
        velocities_m_s = None if self.velocities_m_s is None else self.velocities_m_s[rows]
        return TipPath(self.times_s[rows], self.points_m[rows], velocities_m_s)

    def as_position_m(self, speed_m_s: float) -> float:
        """Return the error of position that costs as much as this error of velocity."""
        return _SPEED_AS_POSITION_S * speed_m_s

    def tasks(self, lead_in_s: float) -> list[Task]:
        """Return the tasks of a motion that passes each point at `lead_in_s` plus its time."""
        path = self.thinned()
        spans_s = np.gradient(path.times_s) if len(path.times_s) > 1 else np.full(1, np.inf)
        weights = np.sqrt(np.minimum(spans_s, _LONE_POINT_S))
        times_s = lead_in_s + path.times_s
        tasks = [Task(POSITION, times_s, path.points_m, weights)]
        if path.velocities_m_s is not None:
            # Along a dense path, the points themselves already give the velocity.
            weights = weights * np.minimum(spans_s, _SPEED_AS_POSITION_S)
            tasks.append(Task(VELOCITY, times_s, path.velocities_m_s, weights))
        return tasks


def read_path(file: Path) -> TipPath:
    """Read a table with the columns t, x, y and z, and optionally vx, vy and vz."""
    if file.is_file() and file.stat().st_size > _MAX_BYTES:
        raise FileError(f"{file} is over the limit of {_MAX_BYTES >> 20} MiB for a path")
    table = read_table(file, ("t", "x", "y", "z"), _VELOCITY_COLUMNS)
    columns = table.columns
    velocities_m_s = None
    if missing := [name for name in _VELOCITY_COLUMNS if name not in columns]:
        if len(missing) < len(_VELOCITY_COLUMNS):
            raise FileError(f"{file}: missing column {', '.join(missing)}; give all three or none")
    else:
        velocities_m_s = np.column_stack([columns[name] for name in _VELOCITY_COLUMNS])
    points_m = np.column_stack([columns[name] for name in "xyz"])
    try:
        return TipPath.of(columns["t"], points_m, velocities_m_s)
    except RowError as error:
        raise FileError(f"{file}, row {table.lines[error.row]}: {error.problem}") from error
