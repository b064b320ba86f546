"""The dataset format: the PRB-Net authors' CSV, one row per 4 ms."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.urdf import JOINT_COUNTS
from prb_net_ros.common.errors import FileError
from prb_net_ros.estimation.sensor import Sensor
from prb_net_ros.geometry import euler
from prb_net_ros.geometry.motion import CHUNK_ROWS, STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, unrotate
from prb_net_ros.recordings.table import Table, read_table, write_table

MAX_DURATION_S = 4 * 3600.0
# Larger values mean millimetres or degrees, and a longer period cannot be resampled.
MAX_REACH_M = 20.0
_MAX_SPEED_M_S = 100.0
_MAX_TURN_RAD_S = 40.0
_MAX_PERIOD_S = 0.1
# Rows further away than this do not change a cubic spline.
_SPLINE_REACH_ROWS = 40


def _names(*prefixes: str) -> list[str]:
    """Return three column names for each prefix. Euler angles are in the order z, y, x."""
    names = []
    for prefix in prefixes:
        axes = "zyx" if "phi" in prefix else "xyz"
        names += [f"{prefix}_{axis}" for axis in axes]
    return names


BASE_COLUMNS = _names("p_b", "phi_b", "dp_b", "dphi_b", "ddp_b", "ddphi_b")
TIP_COLUMNS = _names("p_e", "dp_e")
MIDDLE_COLUMNS = _names("p_m", "dp_m")


def _joint_columns(count: int) -> list[str]:
    return [f"{prefix}_{joint}" for prefix in ("q", "dq") for joint in range(1, count + 1)]


JOINT_COLUMNS = _joint_columns(JOINT_COUNTS[-1])


@dataclass
class Recording:
    """A rod's base and markers every 4 ms. Markers hold position, then velocity, in the world.

    `sensor` is what measured the tip. A dataset file does not say, and stands for a good mocap.
    """

    name: str
    time_s: Array
    base: Motion
    tip: Array
    middle: Array | None = None
    joints: Array | None = None
    sensor: Sensor = Sensor()

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> Recording:
        part = Recording(self.name, self.time_s[rows], self.base[rows], self.tip[rows])
        part.sensor = self.sensor
        if self.middle is not None:
            part.middle = self.middle[rows]
        if self.joints is not None:
            part.joints = self.joints[rows]
        return part

    def digest(self) -> str:
        """Identifies the data, whatever its file is called."""
        content = self.tip.round(6).tobytes()
        return hashlib.sha256(content).hexdigest()[:12]

    def tip_in_base(self) -> Array:
        """The tip's position in the base frame."""
        return self.in_base(self.tip[:, :3])

    def in_base(self, points_in_world: Array) -> Array:
        """Express one point per row in that row's base frame."""
        return unrotate(self.base.rotation, points_in_world - self.base.position)


def _stack(table: Table, names: list[str]) -> Array:
    return np.column_stack([table.columns[name] for name in names])


def _optional(table: Table, names: list[str]) -> Array | None:
    """Values then rates; the rates are derived if the file has only the values."""
    half = len(names) // 2
    missing = [name for name in names if name not in table.columns]
    if len(missing) == len(names):
        return None
    if missing == names[half:]:
        values = _stack(table, names[:half])
        return np.hstack([values, np.gradient(values, table.columns["t"], axis=0)])
    if missing:
        raise FileError(f"{table.path}: missing column {', '.join(missing)}")
    return _stack(table, names)


def _check_time(table: Table) -> None:
    time_s = table.columns["t"]
    if len(time_s) < 2:
        raise FileError(f"{table.path}: only one row of data")
    steps_s = np.diff(time_s)
    if (steps_s <= 0).any():
        row = int(np.argmax(steps_s <= 0)) + 1
        verb = "repeats" if steps_s[row - 1] == 0 else "runs backwards"
        raise table.error("t", row, f"time {verb}: {time_s[row]} after {time_s[row - 1]}")
    is_too_long = steps_s > _MAX_PERIOD_S * 1.01
    if is_too_long.any():
        row = int(np.argmax(is_too_long)) + 1
        fix = "is time in seconds?" if np.median(steps_s) > _MAX_PERIOD_S else "split the file here"
        raise table.error("t", row, f"a step of {steps_s[row - 1]:.4g} s is too long; {fix}")
    if time_s[-1] - time_s[0] > MAX_DURATION_S:
        raise FileError(f"{table.path}: over the limit of {MAX_DURATION_S / 3600:g} h; split it")


def _check_size(table: Table, names: list[str], sizes: Array, limit: float, hint: str) -> None:
    """Raise an error at the first row of `sizes[row, name]` that is beyond the limit."""
    is_too_large = (abs(sizes) > limit).any(axis=1)
    if is_too_large.any():
        row = int(np.argmax(is_too_large))
        name = names[int(np.argmax(abs(sizes[row])))]
        raise table.error(name, row, f"{table.columns[name][row]:.6g} is too large; {hint}")


def _check_units(table: Table, base: Motion) -> None:
    metres = "millimetres instead of metres?"
    radians = "degrees instead of radians?"
    _check_size(table, _names("p_b"), base.position, 5 * MAX_REACH_M, metres)
    for marker in ("p_e", "p_m"):
        if f"{marker}_x" in table.columns:
            reach = _stack(table, _names(marker)) - base.position
            _check_size(table, _names(marker), reach, MAX_REACH_M, metres)
    for names in (_names("dp_b"), _names("dp_e"), _names("ddp_b")):
        _check_size(table, names, _stack(table, names), _MAX_SPEED_M_S, metres)
    angles = _stack(table, _names("phi_b"))
    _check_size(table, ["phi_b_y"], angles[:, 1:2], np.pi + 0.1, radians)
    # Near a vertical mount, yaw and roll may wind up without the base turning.
    if abs(np.cos(angles[:, 1])).min() > 0.3:
        _check_size(table, _names("phi_b"), angles, 3 * np.pi, radians)
        _check_rates(table, _names("phi_b"), np.unwrap(angles, axis=0), radians)
    _check_size(table, _names("dphi_b"), base.angular_velocity[:, ::-1], _MAX_TURN_RAD_S, radians)
    for names in (_names("p_b"), _names("p_e")):
        _check_rates(table, names, _stack(table, names), "are both in SI units?")


def _check_rates(table: Table, names: list[str], values: Array, hint: str) -> None:
    """A rate column tens of times its value's slope is in another unit."""
    slopes = np.gradient(values, table.columns["t"], axis=0)
    for name, slope in zip(names, slopes.T, strict=True):
        given = table.columns[f"d{name}"]
        if given.std() > 0.05 + 20 * slope.std() and slope.std() > 1e-4:
            problem = f"{given.std() / slope.std():.0f} times the slope of {name}; {hint}"
            raise table.error(f"d{name}", int(np.argmax(abs(given))), problem)


def _resample(recording: Recording) -> Recording:
    elapsed_s = recording.time_s - recording.time_s[0]
    steps = int(elapsed_s[-1] / STEP_S + 1e-6)
    grid_s = np.arange(steps + 1) * STEP_S

    def at_grid(values: Array) -> Array:
        return np.asarray(CubicSpline(elapsed_s, values)(grid_s))

    def base_at(at_s: Array) -> Motion:
        first, last = np.searchsorted(elapsed_s, at_s[[0, -1]])
        around = slice(max(0, first - _SPLINE_REACH_ROWS), last + _SPLINE_REACH_ROWS)
        curve = CubicSpline(elapsed_s[around], recording.base[around].curve(), axis=1)
        return Motion.from_curve(curve(at_s))

    resampled = Recording(
        name=recording.name,
        time_s=recording.time_s[0] + grid_s,
        base=Motion.sampled(grid_s, base_at),
        tip=at_grid(recording.tip),
    )
    if recording.middle is not None:
        resampled.middle = at_grid(recording.middle)
    if recording.joints is not None:
        resampled.joints = at_grid(recording.joints)
    return resampled


def read_dataset(path: Path) -> Recording:
    """Read and check a dataset file, resampling it to 4 ms if need be."""
    table = read_table(path, ["t", *BASE_COLUMNS, *TIP_COLUMNS], MIDDLE_COLUMNS + JOINT_COLUMNS)
    _check_time(table)
    time_s = table.columns["t"]
    middle = _optional(table, MIDDLE_COLUMNS)
    counts = [count for count in JOINT_COUNTS if {f"q_{count}", f"dq_{count}"} & {*table.columns}]
    joints = _optional(table, _joint_columns(max(counts, default=JOINT_COUNTS[-1])))

    def base_at(rows: Array) -> Motion:
        columns = [table.columns[name][rows] for name in BASE_COLUMNS]
        return euler.to_motion(np.column_stack(columns))

    base = Motion.sampled(np.arange(len(time_s)), base_at)
    _check_units(table, base)
    recording = Recording(path.name, time_s, base, _stack(table, TIP_COLUMNS), middle, joints)
    grid_s = np.arange(len(time_s)) * STEP_S
    if abs(time_s - time_s[0] - grid_s).max() < 1e-5:
        return recording
    return _resample(recording)


def write_dataset(path: Path, recording: Recording) -> None:
    """Write a dataset file atomically."""
    names = ["t", *BASE_COLUMNS, *TIP_COLUMNS]
    if recording.middle is not None:
        names += MIDDLE_COLUMNS
    if recording.joints is not None:
        names += _joint_columns(recording.joints.shape[1] // 2)

    def rows() -> Iterator[Array]:
        angles = None
        for first in range(0, len(recording), CHUNK_ROWS):
            part = recording[first : first + CHUNK_ROWS]
            base = euler.from_motion(part.base)
            if angles is not None:
                # Keep the Euler angles continuous with those of the part before.
                whole_turns = np.rint((angles - base[0, 3:6]) / (2 * np.pi))
                base[:, 3:6] += 2 * np.pi * whole_turns
            angles = base[-1, 3:6]
            optional = [x for x in (part.middle, part.joints) if x is not None]
            yield from np.column_stack([part.time_s.round(6), base, part.tip, *optional])

    write_table(path, names, rows())


def bending_m(recording: Recording) -> float:
    """Return the tip's RMS swing in the base frame."""
    return float(np.linalg.norm(recording.tip_in_base().std(0)))
