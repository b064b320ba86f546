"""Fitting the general network to the ringing in the joints' torques, without a marker.

Each pause gives a frequency and a damping ratio for each bending direction. The rod's parameters
are then chosen so that the network, run through the same moves, rings in the same way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.estimation.ringdown import fit_ring_down
from prb_net_ros.evaluation.live import calibrate_uncertainty
from prb_net_ros.evaluation.offline import open_loop
from prb_net_ros.fitting import packaging, torque_checks
from prb_net_ros.fitting.rod_search import suitability
from prb_net_ros.fitting.rod_search.search import Progress
from prb_net_ros.fitting.torque_matching import Matcher, UniformRod
from prb_net_ros.fitting.torque_modes import (
    Mode,
    find_modes,
    median_hz,
    no_ringing_error,
    softest_direction,
)
from prb_net_ros.fitting.torque_take import MIN_PAUSE_S, Pause, TorqueTake
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.poses import IDENTITY
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import FROM_TORQUES
from prb_net_ros.network.family import HIGHEST
from prb_net_ros.network.model import Model
from prb_net_ros.planning.excitation import excite

# The two bending directions differ if their frequencies do by this factor. Gravity does less.
_DIFFERENT_RATIO = 1.15
# A second direction that rings as strongly as a round rod's is within this factor of the first.
_MAX_ROUND_RATIO = 1.6
# A frequency ratio within this of 2 is a harmonic.
_HARMONIC_RANGE = 0.06
# The second direction is stiffer if it rings less than this fraction of what a round rod would.
_QUIET_FRACTION = 0.4
# The moves have excited it if a round rod's would ring with this fraction of the first.
_EXCITED_FRACTION = 0.1
# A fit whose frequencies are further off than this fraction is refused.
_MAX_MISMATCH = 0.08
# The model's regions are made to hold a rod that differs from it by this much.
_UNSEEN_LOG_STIFFNESS = 0.1
_UNSEEN_LOG_DAMPING = 0.5
# The moves are short, and say nothing against the wider motion that the general network knows.
_ENVELOPE_FACTOR = 1.5
_ENVELOPE_TILT_RAD = 0.6
_LIMITS = (
    "Torques cannot show a bent rest shape, a mass at the tip or the tip's error. The rod is taken "
    "to be straight and uniform, and the 95% regions are wider for it."
)


class _SecondDirection(NamedTuple):
    """The log of its stiffness over the first's, its modes, and why it has none."""

    log_ratio: float
    modes: list[Mode]
    remark: str = ""


def _ringing_of_second(matcher: Matcher, soft: Sequence[Mode]) -> tuple[float, float]:
    """Return the second direction's amplitude over the first's: measured, and of a round rod."""
    first = [mode.ring.amplitude for mode in soft]
    second = []
    for mode in soft:
        force = mode.pause.forces() @ matcher.axes[1, :, None]
        second.append(fit_ring_down(force, mode.ring.frequency_hz).amplitude)
    deflections_m = matcher.deflections_m(matcher.first_guess(soft, log_ratio=0.0))
    in_pauses_m = [deflections_m[mode.take][mode.pause.rows] for mode in soft]
    variances_m2 = np.sum([part_m.var(0) for part_m in in_pauses_m], axis=0)
    measured = float(np.linalg.norm(second) / np.linalg.norm(first))
    return measured, math.sqrt(variances_m2[1] / variances_m2[0])


def _second_direction(
    matcher: Matcher, pauses: Sequence[tuple[int, Pause]], soft: Sequence[Mode]
) -> _SecondDirection:
    modes = find_modes(pauses, matcher.axes, 1)
    ratio = median_hz(modes) / median_hz(soft) if modes else 1.0
    if abs(ratio - 2) < _HARMONIC_RANGE:
        # A swinging rod's tip also moves inward, at twice the frequency, which is no mode.
        modes = []
        ratio = 1.0
    log_ratio = 2 * math.log(ratio)
    factor = max(ratio, 1 / ratio)
    measured, if_round = _ringing_of_second(matcher, soft)

    if measured < _QUIET_FRACTION * if_round:
        if factor > _DIFFERENT_RATIO and log_ratio < HIGHEST.anisotropy:
            return _SecondDirection(log_ratio, modes)
        remark = "does not ring, so it is taken to be far stiffer, as a strip's is"
        return _SecondDirection(HIGHEST.anisotropy, [], remark)
    if if_round < _EXCITED_FRACTION or not modes or factor > _MAX_ROUND_RATIO:
        remark = "was not rung by these moves, and is taken to be the same; move that way too"
        return _SecondDirection(0.0, [], remark)
    return _SecondDirection(log_ratio, modes)


def _describe(axis: Array, modes: Sequence[Mode], otherwise: str = "") -> str:
    # Adding 0 turns −0.00 into 0.00.
    sign_of_largest = np.sign(axis[np.argmax(abs(axis))])
    # Adding zero turns −0 into 0.
    y, z = axis * sign_of_largest + 0.0
    if not modes:
        return f"  along (0, {y:.2f}, {z:.2f}): {otherwise}"
    hz = [mode.ring.frequency_hz for mode in modes]
    damping = np.median([mode.ring.damping_ratio for mode in modes])
    return (
        f"  along (0, {y:.2f}, {z:.2f}): frequency {np.median(hz):.3f} Hz ({min(hz):.3f} to "
        f"{max(hz):.3f} in {len(modes)} pauses), damping ratio {100 * damping:.2f} %"
    )


def _figure(modes: Sequence[Mode], axes: Array) -> Figure:
    """Plot the three clearest ring-downs."""
    figure = Figure((11, 7), layout="constrained")
    shown = sorted(modes, key=lambda mode: -mode.ring.peak_to_noise)[:3]
    for index, (_, pause, direction, ring) in enumerate(shown, 1):
        plot = figure.add_subplot(len(shown), 1, index)
        plot.set(xlabel="time in the pause (s)", ylabel="force (N)")
        times_s = np.arange(len(pause.torques)) * STEP_S
        plot.plot(times_s, pause.forces() @ axes[direction], label="from the torques")
        label = f"fitted, {ring.frequency_hz:.2f} Hz"
        plot.plot(times_s, ring.curve(len(times_s)), "--", label=label)
        plot.legend(loc="upper right")
    return figure


def _gentle_motion(take: TorqueTake) -> Motion:
    """Return 9 s of the base's motion under `excite`, around the pose that a take starts in."""
    arm = take.rig.arm
    margin_rad = 0.2
    start_rad = take.joints_rad[0].clip(
        arm.position_min_rad + margin_rad, arm.position_max_rad - margin_rad
    )
    motion = excite(9, 0.06, STEP_S, 0, tuple(start_rad), arm=arm)
    return motion.flange().attach(take.rig.mount)


def _packaged(
    matcher: Matcher, rod: UniformRod, take: TorqueTake, name: str, simulated: bool
) -> Model:
    """Return the model, with the regions that hold the motion of a slightly different rod."""
    graph, model = matcher.package(rod, name)
    other_rod = rod._replace(
        log_stiffness=rod.log_stiffness + _UNSEEN_LOG_STIFFNESS,
        log_damping=rod.log_damping + _UNSEEN_LOG_DAMPING,
    )
    _, other_model = matcher.package(other_rod)
    card = model.card
    card.uncertainty = calibrate_uncertainty(model, [open_loop(other_model, _gentle_motion(take))])
    card.simulated = simulated
    card.provenance["fitted_to"] = FROM_TORQUES
    card.envelope = card.envelope.widened(_ENVELOPE_FACTOR, _ENVELOPE_TILT_RAD)
    return packaging.as_model(graph, card, name)


def _check_mounts(takes: Sequence[TorqueTake]) -> None:
    first = takes[0]
    if first.rig.mount == IDENTITY:
        raise TrainingError(
            "with tip.source none, mount.translation and mount.direction must be set"
        )
    torque_checks.check_clamp_distance(first.rig)
    for take in takes:
        if not np.allclose(take.rig.mount, first.rig.mount, atol=1e-4):
            raise TrainingError(f"{take.name} has another mount than {first.name}")


def fit(
    takes: Sequence[TorqueTake],
    length_m: float,
    name: str,
    progress: Progress,
    simulated: bool = False,
) -> tuple[Model, list[str], Figure]:
    """Return the model, the lines of a report, and a plot of the ring-downs.

    Raises:
        TrainingError: The torques show no rod, or contradict the given length or mount.
    """
    suitability.check_length(length_m)
    _check_mounts(takes)

    progress("finding the ringing in the pauses")
    pauses = [(index, pause) for index, take in enumerate(takes) for pause in take.pauses(length_m)]
    if not pauses:
        raise TrainingError(
            f"the arm never pauses for {MIN_PAUSE_S + 0.5:g} s after a move; "
            "record `prb-net excite --moves`"
        )
    y, z = softest_direction(takes, pauses)
    matcher = Matcher(takes, length_m, np.array([[y, z], [-z, y]]))
    soft = find_modes(pauses, matcher.axes, 0)
    if not soft:
        raise no_ringing_error(takes)
    torque_checks.check_direction(takes, soft, length_m)
    torque_checks.check_gravity(takes, soft, length_m)

    progress("matching the network's ringing")
    second = _second_direction(matcher, pauses, soft)
    rod = matcher.fit(matcher.first_guess(soft, second.log_ratio), soft, second.modes)
    mismatches = matcher.mismatches(rod, soft)[:, 0]
    mismatch = float(np.median(abs(mismatches)))
    if mismatch > _MAX_MISMATCH:
        raise TrainingError(
            f"no {length_m:g} m rod in the range of `fit` rings at {median_hz(soft):.2f} Hz in "
            "this pose; check --length and mount.*"
        )

    first_line = _describe(matcher.axes[0], soft)
    if second.log_ratio > 2 * math.log(_DIFFERENT_RATIO):
        first_line += " (the soft direction)"
    report = [
        f"Fitted to the joint torques in {len(pauses)} pauses. The rod rings, in its base frame,",
        first_line,
        _describe(matcher.axes[1], second.modes, second.remark),
        f"The model's frequency is within {mismatch:.1%} of the measured one.",
        _LIMITS,
    ]
    model = _packaged(matcher, rod, takes[0], name, simulated)
    return model, report, _figure([*soft, *second.modes], matcher.axes)
