"""The last check of a recording: can this be the tip of a clamped rod?"""

import math
from collections.abc import Sequence

import numpy as np

from prb_net_ros.calibration import beam_fit
from prb_net_ros.geometry.arm import DEFAULT_ARM
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array, unit
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.pauses import without_tilted_pauses
from prb_net_ros.recordings.resampling import is_stray
from prb_net_ros.recordings.stray_poses import MAX_ACCELERATION_M_S2

# The check uses so many samples of at most two minutes, which keeps it quick.
_SAMPLES = 120
_ENOUGH_ROWS = 30_000
# A residual under the first needs no second fit. That fit is a finding if it moves the tip by the
# second. The rod's usual direction may be the third away from where gravity would bend it.
_GOOD_FIT_M = 0.004
_MOVED_M = 0.04
_TILTED_RAD = 0.7
# A residual over this fraction of the length is no rod's, if the rod is stiffer than this.
_POOR_FRACTION = 0.08
_STIFF = 0.25
# No rod on an arm moves faster. A swing of the second is well above a mocap's noise.
_FASTEST_TIP_M_S = 25.0
_AMPLE_SWING_M = 0.02
# These are above what all of a Franka's joints reach together.
_MAX_ANGULAR_SPEED_RAD_S = 16.0
_MAX_ANGULAR_ACCELERATION_RAD_S2 = 100.0
_MAX_SPEED_M_S = 3 * DEFAULT_ARM.flange_speed[0]
# Accelerations are means over so many rows, which removes noise that a high cutoff lets through.
_MEAN_OVER_ROWS = 5
MISPLACED = "the calibration is wrong: it puts the tip"
CALIBRATE = "run `prb-net fit` or `prb-net calibrate` on the take, and check mocap.up_axis"


def _size(values: Array) -> float:
    return float(np.linalg.norm(values.std(0)))


def bending_m(recording: Recording) -> float:
    """The tip's RMS swing in the base frame."""
    return _size(recording.tip_in_base())


def too_still(swing_m: float) -> str:
    """Return the message for a rod that swings too little to learn from."""
    factor = math.ceil(_AMPLE_SWING_M / max(swing_m, 1e-4))
    return (
        f"too still: the rod bends by {1e3 * swing_m:.1f} mm RMS; make the motion about {factor} "
        "times larger, or quicker (`prb-net excite --amplitude` and `--highest`)"
    )


def _mean_rates(values: Array) -> Array:
    return (values[_MEAN_OVER_ROWS:] - values[:-_MEAN_OVER_ROWS]) / (_MEAN_OVER_ROWS * STEP_S)


def impossible_arm_motion(recording: Recording) -> str | None:
    """Return how the rod's base moves as no arm can move it, if it does."""
    base = recording.base
    checks = (
        (base.velocity, _MAX_SPEED_M_S, "m/s"),
        (_mean_rates(base.velocity), MAX_ACCELERATION_M_S2, "m/s²"),
        (base.angular_velocity, _MAX_ANGULAR_SPEED_RAD_S, "rad/s"),
        (_mean_rates(base.angular_velocity), _MAX_ANGULAR_ACCELERATION_RAD_S2, "rad/s²"),
    )
    for vectors, limit, unit_name in checks:
        sizes = np.linalg.norm(vectors, axis=1)
        if sizes.max(initial=0.0) > limit:
            return (
                f"the base reaches {sizes.max():.0f} {unit_name} at t = "
                f"{recording.time_s[np.argmax(sizes)]:.1f} s, which no arm does; the robot's "
                "stamps are wrong, a clock was set, or its topic has a second publisher"
            )
    return None


def _impossible(recording: Recording) -> str | None:
    tip = recording.tip
    base = recording.base
    reach_m = np.linalg.norm(tip[:, :3] - base.position, axis=1)
    if is_stray(recording):
        return "the tip never moves although the base does; it is not the rod's marker"
    if (speed := np.linalg.norm(tip[:, 3:], axis=1).max()) > _FASTEST_TIP_M_S:
        return f"the tip reaches {speed:.0f} m/s; its stamps or its unit are wrong"
    if found := impossible_arm_motion(recording):
        return found
    if reach_m.min() < 0.3 * reach_m.max() and reach_m.max() > 0.2:
        return (
            f"the tip is {reach_m.min():.2f} to {reach_m.max():.2f} m from the mount, which no "
            f"clamped rod is; {CALIBRATE}"
        )
    return None


def _off_the_droop_rad(recording: Recording) -> float:
    """Return the tip's angle from the directions between +x and straight down."""
    down = -recording.base.rotation[:, 2].mean(0)
    fraction = np.linspace(0, 1, 50)[:, None]
    droops = unit(fraction * down + (1 - fraction) * np.eye(3)[0])
    return float(np.arccos(np.clip((droops @ unit(recording.tip_in_base().mean(0))).max(), -1, 1)))


def calibration_problem(recordings: Sequence[Recording]) -> str | None:
    """Whether another mocap frame or mount explains the tip far better than the one in use."""
    liveliest = max(
        without_tilted_pauses(recordings), key=lambda r: len(r) * _size(r.base.position)
    )
    middle = max(0, (len(liveliest) - _ENOUGH_ROWS) // 2)
    piece = liveliest[middle : middle + _ENOUGH_ROWS]
    if (
        not beam_fit.is_long_enough([piece])
        or _size(piece.base.velocity) + _size(piece.base.angular_velocity) < 0.02
    ):
        return None
    samples = beam_fit.CalibrationSamples([piece], _SAMPLES)
    as_given, axes = beam_fit.fit_rod(
        samples, np.zeros(beam_fit.MOUNT.stop), trust_mocap=True, trust_mount=True
    )
    if as_given.typical_m > _GOOD_FIT_M:
        anew, _ = beam_fit.fit_anew(samples, np.zeros(3))
        moved_m = float(
            np.linalg.norm(samples.marker(anew.x)[0] - samples.marker(as_given.x)[0], axis=1).mean()
        )
        wrong = moved_m > _MOVED_M and as_given.typical_m > 2 * anew.typical_m
        unlike = as_given.typical_m > _POOR_FRACTION * as_given.x[beam_fit.LENGTH]
        if (wrong or unlike) and beam_fit.is_mirrored(samples, anew):
            return beam_fit.MIRRORED
        if wrong:
            return f"{MISPLACED} about {moved_m:.2f} m off; {CALIBRATE}"
        if unlike:
            return (
                "the marker does not follow the hand as a clamped rod's tip would; a wrong "
                f"calibration, or another marker; {CALIBRATE}"
            )
    # Of a soft rod, the fit cannot tell where it points; but it can only droop from there.
    stiff = as_given.x[beam_fit.SOFTNESS] < _STIFF
    tilt_rad = np.arccos(np.clip(axes[0, 0], -1, 1)) if stiff else _off_the_droop_rad(piece)
    if tilt_rad > _TILTED_RAD:
        return (
            f"the calibration is wrong: the rod leaves the mount {np.degrees(tilt_rad):.0f}° "
            f"from its +x; {CALIBRATE}"
        )
    return None


def plain_problem(recordings: Sequence[Recording]) -> str | None:
    """Return a fault of the recordings that shows without a fit, if there is one."""
    return next(filter(None, map(_impossible, recordings)), None)


def problem(recordings: Sequence[Recording]) -> str | None:
    """Return what is physically implausible in the recordings, if anything is."""
    return plain_problem(recordings) or calibration_problem(recordings)
