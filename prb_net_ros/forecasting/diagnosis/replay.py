"""Running the model over recent measurements again, after undoing a supposed change."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, TipFix

# The tip is read this far before and after the base, which bounds the delay that can be tested.
MAX_DELAY_S = 0.3
_MAX_EARLY_S = 0.1
# The state is tracked for so many steps before the first forecast.
_WARM_UP_STEPS = 12
# A forecast starts every so many steps, and runs for so many.
_STEPS_BETWEEN_FORECASTS = 3
_FORECAST_STEPS = 10
# A bending cantilever's tip circles a point at this fraction of its length.
_PIVOT_FRACTION = 0.2
# An acceleration of the clamp drives a cantilever's tip like a force this many times as large.
_PARTICIPATION = 1.57
_DOWN = np.array([0.0, 0.0, -1.0])

# Long computations yield after every fraction of a millisecond, and return their result.
Steps = Generator[None, None, Array]


class Change(NamedTuple):
    """What may have happened since the fit. All zeros is no change.

    Attributes:
        delay_s: The tip's samples have become later by this.
        shift_x_m: The mocap reports the tip further along the robot's x; and so for y and z.
        turn_x_rad: It reports the tip turned about the robot's x, through its mean position.
        slip_m: The rod has become longer.
        sag_rad: The rod hangs lower.
        compliance: 1 − ω₀² / ω², for a rod whose frequency has gone from ω₀ to ω.
        damping_1_s: The rod's swing is slowed more, by this times its speed.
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
        inner = (times_s >= _MAX_EARLY_S) & (times_s <= times_s[-1] - MAX_DELAY_S)
        self._times_s = times_s[inner]
        self._base = base[inner]
        self.tips_m: Array = tips[inner, :3]
        last_start = len(self._times_s) - _FORECAST_STEPS - 3
        starts = np.arange(_WARM_UP_STEPS, last_start, _STEPS_BETWEEN_FORECASTS)
        self.forecast_rows: Array = starts[:, None] + np.arange(1, _FORECAST_STEPS + 1)

    @property
    def rod_directions(self) -> Array:
        """Unit vectors from the clamp to the tip, shape (n, 3)."""
        return rotations.unit(self.tips_m - self._base.position[:, 0])

    def _undone_tips(self, change: Change) -> Array:
        """Return the tip's positions and velocities `[step, 6]` as they would have been before."""
        tips = self._tip(self._times_s + np.clip(change.delay_s, -_MAX_EARLY_S, MAX_DELAY_S))
        centre_m = self.tips_m.mean(0)
        unturn = Rotation.from_rotvec(-change.turn_rad)
        measured_m = tips[:, :3]
        tips_m = unturn.apply(measured_m - change.shift_m - centre_m) + centre_m

        base = self._base[:, 0]
        length_m = self._model.card.length_m
        lever_m = (tips_m - base.position) * length_m / (length_m + change.slip_m)
        pivot_m = _PIVOT_FRACTION * length_m * base.rotation[:, :, 0]
        axes = np.cross(rotations.unit(lever_m - pivot_m), _DOWN)
        lever_m = pivot_m + Rotation.from_rotvec(-change.sag_rad * axes).apply(lever_m - pivot_m)

        tips_m = base.position + lever_m
        velocities = tips[:, 3:] + np.gradient(tips_m - measured_m, self._times_s, axis=0)
        return np.hstack([tips_m, velocities])

    def _with_force(self, change: Change, tips: Array) -> tuple[Motion, Array]:
        """Return the base and the tips under which the model acts as the changed rod would.

        A stiffer rod has an extra force in proportion to its tip's acceleration. The network sees
        that as an acceleration of its base, which it takes from differences of the velocity.
        """
        base = self._base[:, 0]
        deflection_m = rotations.unrotate(base.rotation, tips[:, :3] - base.position)
        swing_m = rotations.rotate(base.rotation, deflection_m - deflection_m.mean(0))
        inertial_m_s = tips[:, 3:] + (_PARTICIPATION - 1) * base.velocity
        damping_m_s = change.damping_1_s * swing_m
        extra_m_s = (damping_m_s - change.compliance * inertial_m_s) / _PARTICIPATION
        forced = Motion(**vars(self._base))
        forced.velocity = self._base.velocity + extra_m_s[:, None]
        return forced, np.hstack([tips[:, :3], tips[:, 3:] + extra_m_s])

    def errors_m(self, change: Change) -> Steps:
        """Compute measured minus forecast, as `[forecast, lead, xyz]`, with a change undone."""
        model = self._model
        step_s = model.card.step_s
        base, tips = self._with_force(change, self._undone_tips(change))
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
