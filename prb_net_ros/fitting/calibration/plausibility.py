"""The quick checks of a recording: can this be the tip of a clamped rod?

Those of the calibration assume a simple beam, so `take_checks.problem` lets the network overrule
them.
"""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.fitting.calibration import beam_fit
from prb_net_ros.fitting.calibration.beam_fit import BeamFit
from prb_net_ros.fitting.calibration.samples import CalibrationSamples, is_long_enough
from prb_net_ros.fitting.calibration.verdict import CALIBRATE, MISPLACED, Comparison, Verdict
from prb_net_ros.fitting.rod_search.unknowns import RigValues
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array, unit
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.pauses import without_tilted_pauses
from prb_net_ros.recordings.resampling import is_stray
from prb_net_ros.recordings.stray_poses import MAX_ACCELERATION_M_S2

# The check uses so many samples of at most two minutes, which keeps it quick.
_SAMPLES = 120
_ENOUGH_ROWS = 30_000
# A base whose speed and angular speed vary by less than this, together, tells nothing.
_MIN_MOTION = 0.02
# A calibration with a smaller residual needs no second fit.
_GOOD_FIT_M = 0.004
# A residual over this fraction of the length is no rod's.
_POOR_FRACTION = 0.08
# The beam fit can tell where a rod points only if its softness is under this.
_STIFF_S2_M = 0.25
# A rod may point this far from where the mount and gravity would have it.
MAX_TILT_RAD = 0.7
# No rod on an arm moves faster.
_FASTEST_TIP_M_S = 25.0
# A beam's tip keeps this fraction of its reach, unless that reach is tiny.
_MIN_REACH_FRACTION = 0.3
_TINY_REACH_M = 0.2
# These are above what all of a Franka's joints reach together.
_MAX_ANGULAR_SPEED_RAD_S = 16.0
_MAX_ANGULAR_ACCELERATION_RAD_S2 = 100.0
_MAX_SPEED_M_S = 3 * DEFAULT_ARM.flange_speed[0]
# Accelerations are means over so many rows, which removes noise that a high cutoff lets through.
_MEAN_OVER_ROWS = 5


def _spread(values: Array) -> float:
    return float(np.linalg.norm(values.std(0)))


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
    if is_stray(recording):
        return "the tip never moves although the base does; it is not the rod's marker"
    speed_m_s = np.linalg.norm(recording.tip[:, 3:], axis=1).max()
    if speed_m_s > _FASTEST_TIP_M_S:
        return f"the tip reaches {speed_m_s:.0f} m/s; its stamps or its unit are wrong"
    return impossible_arm_motion(recording)


def _reach_problem(recording: Recording) -> str | None:
    reach_m = np.linalg.norm(recording.tip[:, :3] - recording.base.position, axis=1)
    if reach_m.min() < _MIN_REACH_FRACTION * reach_m.max() and reach_m.max() > _TINY_REACH_M:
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
    tip_direction = unit(recording.tip_in_base().mean(0))
    best_cosine = (droops @ tip_direction).max()
    return float(np.arccos(np.clip(best_cosine, -1, 1)))


def _liveliest_piece(recordings: Sequence[Recording]) -> Recording | None:
    """Return the stretch that tells most of the calibration, if any tells something."""
    pieces = without_tilted_pauses(recordings)
    liveliest = max(pieces, key=lambda piece: len(piece) * _spread(piece.base.position))
    first = max(0, (len(liveliest) - _ENOUGH_ROWS) // 2)
    piece = liveliest[first : first + _ENOUGH_ROWS]
    motion = _spread(piece.base.velocity) + _spread(piece.base.angular_velocity)
    return piece if is_long_enough([piece]) and motion >= _MIN_MOTION else None


def _mocap_problem(samples: CalibrationSamples, as_given: BeamFit) -> str | None:
    """Fit the mocap's frame anew, and return what that shows to be wrong."""
    anew = beam_fit.fit_anew(samples, np.zeros(3))
    moves_m = samples.marker(anew.beam.rig)[0] - samples.marker(as_given.beam.rig)[0]
    moved_m = float(np.linalg.norm(moves_m, axis=1).mean())
    comparison = Comparison(as_given.typical_m, anew.typical_m, moved_m)
    is_wrong = comparison.verdict is Verdict.WRONG
    is_unlike_a_rod = as_given.typical_m > _POOR_FRACTION * as_given.beam.length_m
    if not (is_wrong or is_unlike_a_rod):
        return None
    if beam_fit.is_mirrored(samples, anew):
        return beam_fit.MIRRORED
    if is_wrong:
        return f"{MISPLACED} {comparison.difference()}; {CALIBRATE}"
    return (
        "the marker does not follow the hand as a clamped rod's tip would; a wrong calibration, "
        f"or another marker; {CALIBRATE}"
    )


def calibration_problem(recordings: Sequence[Recording]) -> str | None:
    """Return how a simple beam contradicts the recordings' mocap frame or mount, if it does."""
    for recording in recordings:
        found = _reach_problem(recording)
        if found:
            return found
    piece = _liveliest_piece(recordings)
    if piece is None:
        return None
    samples = CalibrationSamples.of([piece], _SAMPLES)
    as_given = beam_fit.fit_beam(samples, RigValues(), holds_mocap=True, holds_mount=True)
    if as_given.typical_m > _GOOD_FIT_M:
        found = _mocap_problem(samples, as_given)
        if found:
            return found
    if as_given.beam.softness_s2_m < _STIFF_S2_M:
        tilt_rad = float(np.arccos(np.clip(as_given.axes[0, 0], -1, 1)))
    else:
        # Wherever a soft rod points, it can only droop from there.
        tilt_rad = _off_the_droop_rad(piece)
    if tilt_rad > MAX_TILT_RAD:
        return (
            f"the calibration is wrong: the rod leaves the mount {np.degrees(tilt_rad):.0f}° "
            f"from its +x; {CALIBRATE}"
        )
    return None


def plain_problem(recordings: Sequence[Recording]) -> str | None:
    """Return a fault of the recordings that no calibration would mend, if there is one."""
    for recording in recordings:
        found = _impossible(recording)
        if found:
            return found
    return None


def problem(recordings: Sequence[Recording]) -> str | None:
    """Return what the quick checks find implausible in the recordings, if anything."""
    return plain_problem(recordings) or calibration_problem(recordings)
