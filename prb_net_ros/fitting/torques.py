"""Fitting the general network to the ringing in the joints' torques, without a marker.

Each pause gives a frequency and a damping ratio for each bending direction. The rod's parameters
are then chosen so that the network, run through the same moves, rings in the same way.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from prb_net_ros.errors import TrainingError
from prb_net_ros.estimation.ringdown import fit_ring_down
from prb_net_ros.evaluation.live import calibrate_uncertainty
from prb_net_ros.evaluation.offline import open_loop
from prb_net_ros.fitting import packaging, search, suitability, torque_checks
from prb_net_ros.fitting.search import RodEstimate
from prb_net_ros.fitting.torque_modes import (
    Mode,
    find_modes,
    median_hz,
    no_ringing_error,
    softest_direction,
)
from prb_net_ros.fitting.torque_take import MIN_PAUSE_S, Pause, TorqueTake
from prb_net_ros.fitting.workflow import FittedTracker, Progress
from prb_net_ros.geometry.motion import GRAVITY_M_S2, STEP_S
from prb_net_ros.geometry.poses import IDENTITY
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import FROM_TORQUES
from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.excitation import excite

# The two bending directions differ if their frequencies do by this factor. Gravity does less.
_DIFFERENT = 1.15
# A frequency ratio within this of 2 is a harmonic.
_HARMONIC = 0.06
# The second direction is taken to be far stiffer if it rings less than this fraction of what a
# round rod would. It was rung at all if a round rod's would be this fraction of the first.
_QUIET_FRACTION = 0.4
_RUNG_FRACTION = 0.1
# How well frequencies and damping ratios are matched, as standard deviations of their logarithms.
# The ratio is offset by the least that a pause of a few seconds can show.
_FREQUENCY_SIGMA = 0.01
_DAMPING_SIGMA = 0.25
_MIN_DAMPING = 0.002
# A fit whose frequencies are further off than this is refused.
_MAX_MISMATCH = 0.08
# The model's regions are made to hold a rod with these changes in log stiffness and log damping.
_UNSEEN_CHANGES = 0.1, 0.5
_LIMITS = (
    "Torques cannot show a bent rest shape, a mass at the tip or the tip's error. The rod is taken "
    "to be straight and uniform, and the 95% regions are wider for it."
)


class _Matcher:
    """Runs rods of one length through the takes. `axes` has the bending directions in y and z."""

    def __init__(
        self, takes: Sequence[TorqueTake], length_m: float, axes: Array, name: str
    ) -> None:
        self._takes = takes
        self._length_m = length_m
        self.axes = axes
        self._name = name
        downs = np.concatenate([-take.base.rotation[:, 2] for take in takes])
        # The pose in which gravity bends the rod most decides which way is down for the network.
        down = downs[np.argmax(np.linalg.norm(downs[:, 1:], axis=1))]
        self._roll_rad, self._sign = search.strip_section(axes[0], down)
        self.recordings = [
            Recording(t.name, np.arange(len(t.base)) * STEP_S, t.base, t.torques_n_m[:, :6])
            for t in takes
        ]

    def estimate(self, x: Array) -> RodEstimate:
        """Return the rod with log stiffness, log damping and log stiffness ratio `x`."""
        parameters = np.clip(
            RodParameters(self._length_m, x[0], x[1], self._sign * x[2]), LOWEST, HIGHEST
        )
        return RodEstimate(
            np.pad(parameters, (0, search.COUNT - len(parameters))), search.rolled(self._roll_rad)
        )

    def model(self, x: Array) -> Model:
        return FittedTracker.of(self.estimate(x)).package(self.recordings, self._name)[1]

    def deflections(self, x: Array) -> list[Array]:
        """Return, for each take, the tip's place `[row, direction]` in the base frame."""
        model = self.model(x)
        return [
            open_loop(model, take.base).tip_in_base()[:, 1:] @ self.axes.T for take in self._takes
        ]

    def mismatches(self, x: Array, modes: Sequence[Mode]) -> Array:
        """Return `[mode, frequency or damping]`: the logarithm of the model's over the measured."""
        deflections = self.deflections(x)
        rows = []
        for take, pause, direction, ring in modes:
            ours = fit_ring_down(deflections[take][pause.rows, direction, None], ring.frequency_hz)
            dampings = ours.damping_ratio + _MIN_DAMPING, ring.damping_ratio + _MIN_DAMPING
            rows.append((ours.frequency_hz / ring.frequency_hz, dampings[0] / dampings[1]))
        return np.log(rows)

    def first_guess(self, soft: Sequence[Mode], log_ratio: float) -> Array:
        """Return the stiffness at which ω² L / g, less gravity's part, is as measured."""
        hanging = np.mean(
            [-self._takes[m.take].base.rotation[m.pause.rows.start, 2, 0] for m in soft]
        )
        measured = (2 * np.pi * median_hz(soft)) ** 2 * self._length_m / GRAVITY_M_S2
        # Gravity stiffens a hanging beam by 1.57 g / L, and softens an upright one as much.
        softer = max(measured - 1.57 * hanging, 0.15 * measured)
        damping = np.median([mode.ring.damping_ratio for mode in soft]) + _MIN_DAMPING / 2
        return np.array([np.log(2 * softer / (1 + np.exp(-log_ratio))), np.log(damping), log_ratio])

    def solve(self, x: Array, modes: Sequence[Mode], free: int) -> Array:
        """Return `x` with its first `free` entries fitted to the modes, weighted by swing."""
        sizes = np.array([abs(m.ring.amplitude[0]) / m.ring.frequency_hz**2 for m in modes])
        for direction in {mode.direction for mode in modes}:
            same = np.array([mode.direction == direction for mode in modes])
            sizes[same] /= sizes[same].max()
        weights = np.sqrt(sizes)[:, None] / [_FREQUENCY_SIGMA, _DAMPING_SIGMA]

        def residuals(change: Array) -> Array:
            moved = x + np.pad(change - 1, (0, 3 - free))
            return np.append(self.mismatches(moved, modes) * weights, 0.3 * (change - 1))

        found = least_squares(
            residuals, np.ones(free), diff_step=0.04, loss="soft_l1", max_nfev=6, xtol=2e-3
        )
        return np.asarray(x + np.pad(found.x - 1, (0, 3 - free)))


def _second_direction(
    matcher: _Matcher, pauses: Sequence[tuple[int, Pause]], soft: Sequence[Mode], x: Array
) -> tuple[float, list[Mode], str]:
    """Return the log stiffness ratio, the second direction's modes, and a note if it has none."""
    # A swinging rod's tip also moves inward, at twice the frequency, which is no mode.
    stiff = find_modes(pauses, matcher.axes, 1)
    stiff = [] if stiff and abs(median_hz(stiff) / median_hz(soft) - 2) < _HARMONIC else stiff
    deflections = matcher.deflections(x)
    round_rod = np.sqrt(sum(deflections[m.take][m.pause.rows].var(0) for m in soft))
    near_hz = [
        fit_ring_down(m.pause.forces() @ matcher.axes[1, :, None], m.ring.frequency_hz)
        for m in soft
    ]
    measured = np.linalg.norm([r.amplitude for r in near_hz]) / np.linalg.norm(
        [m.ring.amplitude for m in soft]
    )
    expected = round_rod[1] / round_rod[0]
    ratio = median_hz(stiff) / median_hz(soft) if stiff else 1.0
    if (
        abs(np.log(ratio)) > np.log(_DIFFERENT)
        and measured < _QUIET_FRACTION * expected
        and ratio**2 < np.exp(HIGHEST.anisotropy)
    ):
        return 2 * float(np.log(ratio)), stiff, ""
    if measured < _QUIET_FRACTION * expected:
        return (
            HIGHEST.anisotropy,
            [],
            "does not ring, so it is taken to be far stiffer, as a strip's is",
        )
    if expected < _RUNG_FRACTION or not stiff or abs(np.log(ratio)) > np.log(1.6):
        return (
            0.0,
            [],
            "was not rung by these moves, and is taken to be the same; move that way too",
        )
    return 2 * float(np.log(ratio)), stiff, ""


def _describe(axis: Array, modes: Sequence[Mode], otherwise: str = "") -> str:
    y, z = axis * np.sign(axis[np.argmax(abs(axis))]) + 0.0
    if not modes:
        return f"  along (0, {y:.2f}, {z:.2f}): {otherwise}"
    hz = [m.ring.frequency_hz for m in modes]
    damping = np.median([m.ring.damping_ratio for m in modes])
    return (
        f"  along (0, {y:.2f}, {z:.2f}): frequency {np.median(hz):.3f} Hz ({min(hz):.3f} to "
        f"{max(hz):.3f} in {len(modes)} pauses), damping ratio {100 * damping:.2f} %"
    )


def _figure(modes: Sequence[Mode], axes: Array) -> Figure:
    """Plot the three clearest ring-downs."""
    figure = Figure((11, 7), layout="constrained")
    shown = sorted(modes, key=lambda m: -m.ring.clarity)[:3]
    for index, (_, pause, direction, ring) in enumerate(shown, 1):
        plot = figure.add_subplot(
            len(shown), 1, index, xlabel="time in the pause (s)", ylabel="force (N)"
        )
        times_s = np.arange(len(pause.torques)) * STEP_S
        plot.plot(times_s, pause.forces() @ axes[direction], label="from the torques")
        plot.plot(
            times_s, ring.curve(len(times_s)), "--", label=f"fitted, {ring.frequency_hz:.2f} Hz"
        )
        plot.legend(loc="upper right")
    return figure


def _packaged(matcher: _Matcher, x: Array, take: TorqueTake, name: str, simulated: bool) -> Model:
    graph, model = FittedTracker.of(matcher.estimate(x)).package(matcher.recordings, name)
    base = (
        excite(
            9,
            0.06,
            STEP_S,
            0,
            tuple(
                take.joints_rad[0].clip(
                    take.rig.arm.position_min_rad + 0.2, take.rig.arm.position_max_rad - 0.2
                )
            ),
            arm=take.rig.arm,
        )
        .flange()
        .attach(take.rig.mount)
    )
    other_rod = open_loop(matcher.model(x + np.append(_UNSEEN_CHANGES, 0)), base)
    card = model.card
    card.uncertainty = calibrate_uncertainty(model, [other_rod])
    card.simulated = simulated
    card.provenance["fitted_to"] = FROM_TORQUES
    # The moves are short, and say nothing against the wider motion that the general network knows.
    card.envelope = card.envelope.widened(1.5, 0.6)
    return packaging.as_model(graph, card, name)


def fit(
    takes: Sequence[TorqueTake],
    length_m: float,
    name: str,
    progress: Progress,
    simulated: bool = False,
) -> tuple[Model, list[str], Figure]:
    """Return the model, the lines of a report, and a plot of the ring-downs."""
    suitability.check_length(length_m)
    if takes[0].rig.mount == IDENTITY:
        raise TrainingError(
            "with tip.source none, mount.translation and mount.direction must be set"
        )
    torque_checks.check_clamp_distance(takes[0].rig)
    for take in takes:
        if not np.allclose(take.rig.mount, takes[0].rig.mount, atol=1e-4):
            raise TrainingError(f"{take.name} has another mount than {takes[0].name}")
    progress("finding the ringing in the pauses")
    pauses = [(k, pause) for k, take in enumerate(takes) for pause in take.pauses(length_m)]
    if not pauses:
        raise TrainingError(
            f"the arm never pauses for {MIN_PAUSE_S + 0.5:g} s after a move; "
            "record `prb-net excite --moves`"
        )
    y, z = softest_direction(takes, pauses)
    matcher = _Matcher(takes, length_m, np.array([[y, z], [-z, y]]), name)
    if not (soft := find_modes(pauses, matcher.axes, 0)):
        raise no_ringing_error(takes)
    torque_checks.check_direction(takes, soft, length_m)
    torque_checks.check_gravity(takes, soft, length_m)

    progress("matching the network's ringing")
    log_ratio, stiff, remark = _second_direction(
        matcher, pauses, soft, matcher.first_guess(soft, 0.0)
    )
    x = matcher.solve(matcher.first_guess(soft, log_ratio), [*soft, *stiff], 3 if stiff else 2)
    if (mismatch := float(np.median(abs(matcher.mismatches(x, soft)[:, 0])))) > _MAX_MISMATCH:
        raise TrainingError(
            f"no {length_m:g} m rod in the range of `fit` rings at {median_hz(soft):.2f} Hz in "
            "this pose; check --length and mount.*"
        )
    report = [
        f"Fitted to the joint torques in {len(pauses)} pauses. The rod rings, in its base frame,",
        _describe(matcher.axes[0], soft)
        + " (the soft direction)" * bool(log_ratio > 2 * np.log(_DIFFERENT)),
        _describe(matcher.axes[1], stiff, remark),
        f"The model's frequency is within {mismatch:.1%} of the measured one.",
        _LIMITS,
    ]
    return (
        _packaged(matcher, x, takes[0], name, simulated),
        report,
        _figure([*soft, *stiff], matcher.axes),
    )
