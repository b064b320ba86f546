"""A network's output on the rows that were asked for."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network._onnx.layout import FIRST_NODE
from prb_net_ros.network.card import TRACKER, Card, Tracking
from prb_net_ros.network.detuning import path_change_m
from prb_net_ros.network.knots import Knots
from prb_net_ros.network.resampling import OnGrid, Resampler, value_and_slope

# A mismatch with the measured tip is forgotten over these times.
POSITION_FADE_S = 1.0
VELOCITY_FADE_S = 0.3
# A measurement's age is rounded to this, so that the fading weights can be cached.
_AGE_STEP_S = 0.0005
# Noise seldom has more than this many times its mean square.
_NOISE_FACTOR = 2.0
_FADING_ROWS = round(1.1 * POSITION_FADE_S / STEP_S)


class Correction(NamedTuple):
    """How a rod differs from its model.

    Attributes:
        detuning: The fraction by which it rings quicker than the card's `tracking` says.
        drift_m: `[step, xyz]`: its tip less the model's. The last row holds for later steps.
    """

    detuning: float = 0.0
    drift_m: Array | None = None

    def applied_to(self, knots: Knots, card: Card) -> Array:
        """Return the rod's tip as `[knot, candidate, xyz]`."""
        tips_m = knots.tip
        if self.drift_m is not None:
            tips_m = tips_m + self.drift_m.take(np.arange(len(tips_m)), 0, mode="clip")[:, None]
        if self.detuning:
            tips_m = tips_m + path_change_m(knots.lever, card, self.detuning)
        return tips_m


NO_CORRECTION = Correction()


def _fading(age_s: Array, tracking: Tracking) -> Array:
    """`[order, 2, row]`: what is left of a mismatch in position and in velocity at these ages.

    With x and y the ages over the fade times, Δp (1 − x)⁴ (1 + 4x) + Δv t (1 − y)⁴, and its slope.
    Of each mismatch, only the part that is not the sensor's noise counts.
    """
    x = np.minimum(age_s / POSITION_FADE_S, 1)
    y = np.minimum(age_s / VELOCITY_FADE_S, 1)
    of_position = (1 - x) ** 4 * (1 + 4 * x), -20 * x * (1 - x) ** 3 / POSITION_FADE_S
    of_velocity = age_s * (1 - y) ** 4, (1 - y) ** 3 * (1 - 5 * y)
    weights = [[tracking.position_weight], [tracking.velocity_weight]]
    return np.asarray(np.stack([of_position, of_velocity], 1) * weights)


@lru_cache(maxsize=128)
def _fading_on_grid(age_steps: int, rows: int, tracking: Tracking) -> Array:
    return _fading(age_steps * _AGE_STEP_S + np.arange(min(rows, _FADING_ROWS)) * STEP_S, tracking)


def _beyond_noise(mismatch_m: Array, noise_m: float) -> float:
    """Return the fraction of a mismatch m that the noise σ does not explain: 1 − 2 σ² / |m|², or 0.

    The weights of `Tracking` suit the take's large swings. In a small one, the model errs less.
    """
    noise_m2 = _NOISE_FACTOR * noise_m**2
    return 1 - noise_m2 / max(float(mismatch_m.dot(mismatch_m)), noise_m2)


class Rollout:
    """Rows `[time, candidate, ...]` in the world, each kind computed when it is asked for.

    With `measured`, the tip's state and its age at row 0, a fading correction makes the path pass
    through it. The shape gets neither that nor the `correction`.
    """

    def __init__(
        self,
        card: Card,
        rows: Resampler,
        knots: Knots,
        measured: tuple[Array, float] | None,
        correction: Correction = NO_CORRECTION,
    ) -> None:
        self.rows = rows
        self.knots = knots
        self._card = card
        self._measured = measured
        self._former: tuple[Rollout, float] | None = None
        self._columns: dict[int, Array] = {}
        self._by_row: dict[int, Array] = {}
        self._correction = correction
        self._path = correction.applied_to(knots, card).reshape(len(knots.tip), -1)
        if measured is not None:
            tip, age_s = measured
            predicted = value_and_slope(self._path, card.step_s, max(0.0, rows.offset_s - age_s))
            mismatch = tip.reshape(2, 1, 3) - predicted.reshape(2, -1, 3)
            if card.tracking.filtered_noise_m:
                mismatch *= _beyond_noise(mismatch[0, 0], card.tracking.filtered_noise_m)
            # `[candidate × xyz, position or velocity]`
            self._mismatch = mismatch.reshape(2, -1).T
            if isinstance(rows, OnGrid):
                age_steps = round(age_s / _AGE_STEP_S)
                self._fading = _fading_on_grid(age_steps, rows.width, card.tracking)
            else:
                self._fading = _fading(age_s + rows.ahead_s, card.tracking)

    def is_finite(self) -> bool:
        """Whether the tip's whole path is."""
        flat = self._path.ravel()
        return math.isfinite(flat.dot(flat))

    def mix_in(self, former: "Rollout", fraction: float) -> None:
        """Keep a fraction of another model's path, so that a change of model makes no jump."""
        self._former = former, fraction

    def on_grid(self) -> "Rollout":
        """The same with a row every 4 ms, as far as this one goes."""
        if isinstance(self.rows, OnGrid):
            return self
        steps = round(self.rows.ahead_s.max() / STEP_S)
        grid = OnGrid(self._card.stride, self.rows.offset_s, steps)
        return Rollout(self._card, grid, self.knots, self._measured, self._correction)

    def tip_columns(self, order: int) -> Array:
        """The tip's position, or its velocity if `order` is 1, as `Resampler.columns`."""
        if order not in self._columns:
            self._columns[order] = self._corrected(self.rows.resampled(self._path, order), order)
        return self._columns[order]

    def _corrected(self, values: Array, order: int) -> Array:
        """Add the fading correction in place. The first columns are the tip's path."""
        tip = values[: self._path.shape[1]]
        if order == 1 and self._card.architecture != TRACKER:
            tip[...] = self._own_velocity()
        if self._measured is not None:
            faded = tip[:, : self._fading.shape[2]]
            faded += self._mismatch.dot(self._fading[order])
        if self._former is not None:
            former, fraction = self._former
            kept = tip[:, : self.rows.count]
            kept += fraction * (former.tip_columns(order)[:, : self.rows.count] - kept)
        return values

    def _own_velocity(self) -> Array:
        """The paper's models give the tip's velocity relative to the base."""
        knots = self.knots
        base = self.knots.base
        velocity = knots.vectors[:, :, -1] + base.velocity
        if self._card.elements:
            # A chain's is relative to the turning base, too.
            velocity = velocity + rotations.cross(base.angular_velocity, knots.lever)
        return self.rows.resampled(velocity)

    def _tip(self, order: int) -> Array:
        if order not in self._by_row:
            values = self.tip_columns(order).T[: self.rows.count]
            if values.shape[1] == 3:
                # One candidate's rows are handed out as they are, and so must be contiguous.
                values = values.copy()
            self._by_row[order] = values.reshape(len(values), -1, 3)
        return self._by_row[order]

    @property
    def position(self) -> Array:
        """The tip's position."""
        return self._tip(0)

    @property
    def velocity(self) -> Array:
        """The tip's velocity."""
        return self._tip(1)

    def shape(self) -> Array | None:
        """The chain's nodes from base to end; None for a black box."""
        if not self._card.elements:
            return None
        nodes = self.knots.vectors[:, :, FIRST_NODE : FIRST_NODE + self._card.elements + 2]
        return self.rows(nodes + self.knots.base.position[:, :, None].astype(np.float32))

    def clamp_direction(self) -> Array:
        """The direction in which the rod leaves its base."""
        return rotations.unit(self.rows(self.knots.base.rotation[..., 0]))

    def orientation(self) -> Array:
        """Quaternions of the last body; a black box has none and gives the base's."""
        return rotations.unit(self.rows(self.knots.xyzw()))

    def poses_and_twists(self) -> Array:
        """`[column, row]` of one candidate's position, orientation, velocity and angular one."""
        windows = self.rows.windows(np.concatenate((self._path, self.knots.xyzw()[:, 0]), axis=1))
        pose = self._corrected(self.rows.columns(windows, 0), 0)
        rate = self._corrected(self.rows.columns(windows, 1), 1)
        self._columns = {0: pose[:3], 1: rate[:3]}
        xyzw = rotations.unit_by_column(pose[3:])
        turning = rotations.angular_rate_by_column(xyzw, rate[3:])
        return np.concatenate((pose[:3], xyzw, rate[:3], turning))[:, : self.rows.count]

    def joints(self) -> Array:
        """`[order, candidate, angle]`: the chain's angles and rates now, about z, then y."""
        joints = self.knots.joints
        now = value_and_slope(joints, self._card.step_s, self.rows.offset_s)
        if self._card.architecture == TRACKER:
            return now.reshape(2, *joints.shape[1:])
        # The paper's models hold the rates after the angles, and a black box holds neither.
        angles = 2 * self._card.elements
        values = now[0].reshape(joints.shape[1:])
        return np.array([values[:, :angles], values[:, angles : 2 * angles]])

    def knot_near(self, ahead_s: Array | float) -> Array | float:
        """Rounded down, this is the knot nearest to each time."""
        return (self.rows.offset_s + ahead_s) / self._card.step_s + 0.5
