"""From a bag's streams to dataset recordings, with a report on their quality."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import FileError
from prb_net_ros.estimation.clock import SLOW_HZ
from prb_net_ros.fitting.calibration import beam_fit, plausibility, take_checks
from prb_net_ros.fitting.rod_search.suitability import too_still
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.recordings.bags.reader import Streams
from prb_net_ros.recordings.cleaning import CleanStream, clean
from prb_net_ros.recordings.dataset import MAX_REACH_M, Recording
from prb_net_ros.recordings.resampling import CUTOFF_HZ as CUTOFF_HZ
from prb_net_ros.recordings.resampling import MAX_GAP_S as MAX_GAP_S
from prb_net_ros.recordings.resampling import of_the_tip, resample, with_tf
from prb_net_ros.settings import Rig

# The `problem` of a first take. Nothing is wrong with it, but it cannot be a dataset yet.
NOT_CALIBRATED = "the rig is not calibrated yet"


def _stream_line(label: str, streams: Streams, stream: CleanStream) -> str:
    topic = streams.topics[label]
    gaps_s = np.diff(stream.time_s)
    longest_usual_s = max(0.02, 3 / stream.rate_hz())
    gaps = int((gaps_s > longest_usual_s).sum())
    line = (
        f"{label + ':':<12}{topic.name} ({topic.type_name}), {stream.rate_hz():.0f} Hz, "
        f"{stream.messages} messages, {stream.messages - len(stream.time_s)} unusable, "
        f"{gaps} gaps, longest step {1e3 * gaps_s.max():.0f} ms"
    )
    if stream.bursty:
        line += ", stamped in bursts"
    return line


def _motion_lines(recordings: list[Recording], is_calibrated: bool) -> Iterator[str]:
    def axes(name: str) -> str:
        values = np.concatenate([getattr(recording.base, name) for recording in recordings])
        sizes = np.sqrt(np.mean(values**2, axis=0))
        return " ".join(f"{size:.2f}" for size in sizes)

    tips = np.concatenate([recording.tip_in_base() for recording in recordings])
    reach_m = np.linalg.norm(tips, axis=1)
    bending_m = float(np.linalg.norm(tips.std(0)))
    if reach_m.max() > MAX_REACH_M:
        raise FileError(f"the tip is {reach_m.max():.0f} m from the mount; run `prb-net calibrate`")
    excitation = (
        f"excitation: base x y z RMS {axes('acceleration')} m/s², {axes('angular_velocity')} rad/s"
    )
    if not is_calibrated:
        yield excitation
        return
    yield f"{excitation}; the rod bends by {100 * bending_m:.1f} cm RMS"
    yield f"reach:      the tip is {reach_m.min():.2f} to {reach_m.max():.2f} m from the mount"
    if bending_m < 0.005:
        yield f"warning:    {too_still(bending_m)}"


def _problem(recordings: list[Recording], rig: Rig) -> str | None:
    """Return the physical check's finding, or `NOT_CALIBRATED` if `fit` has yet to mend it."""
    has_mount = rig.mount != poses.IDENTITY
    # `fit` always writes a mount, so without one the network's search would be wasted.
    found = take_checks.problem(recordings) if has_mount else plausibility.problem(recordings)
    if found is None or (has_mount and rig.has_mocap):
        return found
    if found == beam_fit.MIRRORED or plausibility.plain_problem(recordings):
        return found
    return NOT_CALIBRATED


def _check_line(problem: str | None) -> str:
    if problem == NOT_CALIBRATED:
        return f"check:      waits, because {problem}, as is usual for a first take"
    if problem:
        return f"warning:    PHYSICAL CHECK FAILED: {problem}"
    return "check:      passed"


class Conversion(NamedTuple):
    """`problem` is what the physical check found, or `NOT_CALIBRATED`. The report ends with it."""

    recordings: list[Recording]
    report: list[str]
    problem: str | None


def convert(
    streams: Streams, rig: Rig, cutoff_hz: float = CUTOFF_HZ, max_gap_s: float = MAX_GAP_S
) -> Conversion:
    """The recordings, and the lines of the quality report."""
    cleaned = clean(streams, rig)
    warnings = list(streams.warnings)
    given = rig
    robot = cleaned.robot
    tip = cleaned.tip
    rig = with_tf(streams, rig)
    pieces = resample(cleaned, rig, cutoff_hz, max_gap_s)
    marker_warnings: list[str] = []
    recordings = of_the_tip(pieces, tip, marker_warnings)
    problem = _problem(recordings, rig)
    if problem == NOT_CALIBRATED:
        # Markers are told apart by their reach, which needs the calibration.
        recordings = pieces
    else:
        warnings += marker_warnings
    if cleaned.speed != 1:
        warnings.append(
            f"the stamps run {cleaned.speed:.2f} times as fast as the recorder's clock; time "
            "follows the stamps"
        )
    for name, stream in (("robot", robot), ("tip", tip)):
        if stream.rate_hz() < SLOW_HZ:
            warnings.append(
                f"the {name} comes at only {stream.rate_hz():.0f} Hz, so quick motion is lost; "
                "raise its rate"
            )
    if cleaned.middle and any(recording.middle is None for recording in recordings):
        warnings.append("the middle marker is left out of pieces in which it is occluded for long")
    kept_s = sum(map(len, recordings)) * STEP_S
    report = [_stream_line("robot", streams, robot), _stream_line("tip", streams, tip)]
    if cleaned.middle:
        report.append(_stream_line("middle", streams, cleaned.middle))
    report.append(
        f"clock:      offset removed: robot {robot.clock_offset_s + 0:+.3f} s, tip a further "
        f"{tip.clock_offset_s + 0:+.3f} s; tip.delay {rig.tip_delay:.3f} s"
    )
    if rig is not given:
        report.append("mocap:      its transform is taken from TF")
    report.append(
        f"kept:       {kept_s:.1f} s of {np.ptp(robot.time_s):.1f} s; pieces: {len(recordings)}"
    )
    report += _motion_lines(recordings, is_calibrated=problem != NOT_CALIBRATED)
    report += [f"warning:    {warning}" for warning in warnings]
    report.append(_check_line(problem))
    return Conversion(recordings, report, problem)
