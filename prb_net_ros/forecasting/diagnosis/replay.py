"""Running the model over recent measurements again, after undoing a supposed change.

If the change is what happened, the forecasts' errors shrink. A change of the clock, the mocap's
frame, the length or the sag is undone on the measured tip. A change of frequency or damping cannot
be, so the model is pushed until it swings as the changed rod would.

That push follows from the rod's first mode. With u the tip's deflection, a the base's acceleration
and Γ the mode's participation factor, the model obeys

    ü + ω₀² u = −Γ a.

A rod of frequency ω, with c = 1 − ω₀² / ω² and further damping d, obeys

    ü + ω₀² u = −Γ a + c (ü + Γ a) − d u̇.

So it swings as the model does under a further acceleration (d u̇ − c (ü + Γ a)) / Γ of the base.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, TipFix

# The range of delays that can be tested. Each costs as much of the record, at one of its ends.
MAX_DELAY_S = 0.3
_MAX_EARLY_S = 0.1
# The layout of the forecasts is empirical. With steps of 40 ms, the observer settles for half a
# second, and then a forecast of 0.4 s starts every 0.12 s.
_WARM_UP_STEPS = 12
_FORECAST_STEPS = 10
_STEPS_BETWEEN_FORECASTS = 3
_SPARE_STEPS_AT_END = 3
# A bending cantilever's tip circles a point near the clamp. This is a round value: Howell's
# pseudo-rigid-body model has about 0.15, and the tip's tangent under a uniform load meets 0.25.
_PIVOT_FRACTION_OF_LENGTH = 0.2
# Γ = φ(L) ∫ φ / ∫ φ², for the first mode φ of a uniform cantilever.
_PARTICIPATION_FACTOR = 1.57
_DOWN = np.array([0.0, 0.0, -1.0])


class Change(NamedTuple):
    """What may have happened since the fit. All zeros is no change.

    Attributes:
        delay_s: The tip's samples have become later by this.
        shift_x_m: The mocap reports the tip further along the robot's x; and so for y and z.
        turn_x_rad: It reports the tip turned about the robot's x, through its mean position.
        slip_m: The rod has become longer.
        sag_rad: The rod hangs lower.
        compliance: c = 1 − ω₀² / ω², for a rod whose frequency has gone from ω₀ to ω.
        damping_1_s: d, the further deceleration of the rod's swing over its speed.
    """

    delay_s: float = 0.0
    shift_x_m: float = 0.0
    shift_y_m: float = 0.0
    shift_z_m: float = 0.0
    turn_x_rad: float = 0.0
    turn_y_rad: float = 0.0
    turn_z_rad: float = 0.0
    slip_m: float = 0.0
    sag_rad: float = 0.0
    compliance: float = 0.0
    damping_1_s: float = 0.0

    @property
    def shift_m(self) -> Array:
        """The mocap's shift as a vector."""
        return np.array([self.shift_x_m, self.shift_y_m, self.shift_z_m])

    @property
    def turn_rad(self) -> Array:
        """The mocap's turn as a rotation vector."""
        return np.array([self.turn_x_rad, self.turn_y_rad, self.turn_z_rad])


class Replay:
    """Measurements one network step apart, and the model's errors on them.

    Attributes:
        tips_m: The measured tip at each step that is replayed, shape (n, 3).
        forecast_rows: The step that each error belongs to, as `[forecast, lead]`.
    """

    def __init__(self, model: Model, base: Motion, tips: Array) -> None:
        """Take the rod's base `[step, 1]`, and the tip's position and velocity `[step, 6]`."""
        self._model = model
        step_s = model.card.step_s
        times_s = np.arange(len(tips)) * step_s
        self._tip = CubicSpline(times_s, tips)
        # These steps can be read at every delay.
        inner = (times_s >= _MAX_EARLY_S) & (times_s <= times_s[-1] - MAX_DELAY_S)
        self._times_s = times_s[inner]
        self._base = base[inner]
        self.tips_m: Array = tips[inner, :3]
        starts_end = len(self._times_s) - _FORECAST_STEPS - _SPARE_STEPS_AT_END
        starts = np.arange(_WARM_UP_STEPS, starts_end, _STEPS_BETWEEN_FORECASTS)
        self.forecast_rows: Array = starts[:, None] + np.arange(1, _FORECAST_STEPS + 1)

    @property
    def rod_directions(self) -> Array:
        """Unit vectors from the clamp to the tip, shape (n, 3)."""
        return rotations.unit(self.tips_m - self._base.position[:, 0])

    def _without_mocap_change(self, change: Change, tips_m: Array) -> Array:
        """Return the tips `[step, xyz]`, shifted back and then turned back about their mean."""
        centre_m = self.tips_m.mean(0)
        turn_back = Rotation.from_rotvec(-change.turn_rad)
        return np.asarray(turn_back.apply(tips_m - change.shift_m - centre_m) + centre_m)

    def _without_slip_and_sag(self, change: Change, tips_m: Array) -> Array:
        """Return the tips `[step, xyz]`, scaled about the clamp and then lifted about the pivot."""
        base = self._base[:, 0]
        length_m = self._model.card.length_m
        clamp_to_tip_m = (tips_m - base.position) * length_m / (length_m + change.slip_m)
        clamp_to_pivot_m = _PIVOT_FRACTION_OF_LENGTH * length_m * base.rotation[:, :, 0]
        pivot_to_tip_m = clamp_to_tip_m - clamp_to_pivot_m
        # Not normalised: like gravity's moment, the sag vanishes for a vertical rod.
        sag_axes = np.cross(rotations.unit(pivot_to_tip_m), _DOWN)
        lift = Rotation.from_rotvec(-change.sag_rad * sag_axes)
        return np.asarray(base.position + (clamp_to_pivot_m + lift.apply(pivot_to_tip_m)))

    def _undone_tips(self, change: Change) -> Array:
        """Return the tip's positions and velocities `[step, 6]` as they would have been before."""
        delay_s = np.clip(change.delay_s, -_MAX_EARLY_S, MAX_DELAY_S)
        measured = self._tip(self._times_s + delay_s)
        tips_m = self._without_mocap_change(change, measured[:, :3])
        tips_m = self._without_slip_and_sag(change, tips_m)
        # Only the correction is differentiated, so that the filtered velocity is kept.
        correction_m_s = np.gradient(tips_m - measured[:, :3], self._times_s, axis=0)
        return np.hstack([tips_m, measured[:, 3:] + correction_m_s])

    def _pushed(self, change: Change, tips: Array) -> tuple[Motion, Array]:
        """Return the base and the tips `[step, 6]` under which the model acts as the changed rod.

        The network takes accelerations from differences of the velocity, so it is given the push's
        integral, (d u − c (u̇ + Γ v)) / Γ, with v the base's velocity. The tip's velocity gets the
        same, which leaves u̇ as it was measured.
        """
        base = self._base[:, 0]
        tips_m = tips[:, :3]
        tips_m_s = tips[:, 3:]
        in_base_m = rotations.unrotate(base.rotation, tips_m - base.position)
        deflection_m = rotations.rotate(base.rotation, in_base_m - in_base_m.mean(0))
        damping_m_s = change.damping_1_s * deflection_m
        # u̇ + Γ v, since the tip's velocity is u̇ + v.
        inertial_m_s = tips_m_s + (_PARTICIPATION_FACTOR - 1) * base.velocity
        push_m_s = (damping_m_s - change.compliance * inertial_m_s) / _PARTICIPATION_FACTOR
        pushed_base = Motion(**vars(self._base))
        pushed_base.velocity = self._base.velocity + push_m_s[:, None]
        return pushed_base, np.hstack([tips_m, tips_m_s + push_m_s])

    def errors_m(self, change: Change) -> Generator[None, None, Array]:
        """Compute measured minus forecast, as `[forecast, lead, xyz]`, with a change undone.

        It yields after each forecast, so that the caller can spread the work over its samples.
        """
        model = self._model
        step_s = model.card.step_s
        base, tips = self._pushed(change, self._undone_tips(change))
        yield

        def base_at(times_s: Array) -> Motion:
            steps = np.rint(times_s / step_s).astype(int)
            return base[np.minimum(steps, len(tips) - 1)]

        leads_s = np.arange(1, _FORECAST_STEPS + 1) * step_s
        errors_m = np.empty((*self.forecast_rows.shape, 3))
        state = model.start(base_at, TipFix(0.0, tips[0]))
        row = 0
        for index, rows in enumerate(self.forecast_rows):
            start_row = rows[0] - 1
            # A tracker observes every step. The paper's models start from one sample.
            if model.is_tracker:
                while row < start_row:
                    row += 1
                    state = model.advance(state, base_at, tips[row])
            else:
                state = model.start(base_at, TipFix(start_row * step_s, tips[start_row]))
            rollout = model.roll_out(state, base_at, state.time_s, leads_s, None)
            errors_m[index] = tips[rows, :3] - rollout.position[:, 0]
            yield
        return errors_m
