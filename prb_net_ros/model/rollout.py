"""A network's output on the rows that were asked for."""

from functools import lru_cache

import numpy as np

from prb_net_ros.export.layout import FIRST_NODE
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.model.card import TRACKER, Card
from prb_net_ros.model.knots import Knots
from prb_net_ros.model.resampling import BOTH, OnGrid, Order, Times, value_and_slope

# A mismatch with the measured tip is forgotten over these times.
POSITION_FADE_S = 1.0
VELOCITY_FADE_S = 0.3
_AGE_STEP_S = 0.0005
_FADING_ROWS = round(POSITION_FADE_S / STEP_S) + 1


def _fading(age_s: Array) -> Array:
    """`[order, 2, row]`: what is left of a mismatch in position and in velocity at these ages.

    With x and y the ages over the fade times, Δp (1 − x)⁴ (1 + 4x) + Δv t (1 − y)⁴, and its slope.
    """
    x, y = np.minimum(age_s / POSITION_FADE_S, 1), np.minimum(age_s / VELOCITY_FADE_S, 1)
    of_position = (1 - x) ** 4 * (1 + 4 * x), -20 * x * (1 - x) ** 3 / POSITION_FADE_S
    of_velocity = age_s * (1 - y) ** 4, (1 - y) ** 3 * (1 - 5 * y)
    return np.stack([of_position, of_velocity], 1)


@lru_cache(maxsize=128)
def _fading_on_grid(age_steps: int, rows: int) -> Array:
    return _fading(age_steps * _AGE_STEP_S + np.arange(min(rows, _FADING_ROWS)) * STEP_S)


def _by_row(columns: Array) -> Array:
    """From `[candidate × xyz, row]`. One candidate's is contiguous, as other libraries like it."""
    rows = columns.T.copy() if len(columns) == 3 else columns.T
    return rows.reshape(len(rows), -1, 3)


class Rollout:
    """Rows `[time, candidate, ...]` in the world, each kind computed when it is asked for.

    With `measured`, the tip's state and its age at row 0, a fading correction makes the path pass
    through it.
    """

    def __init__(
        self, card: Card, rows: Times, knots: Knots, measured: tuple[Array, float] | None
    ) -> None:
        self.rows, self.knots, self._card, self._measured = rows, knots, card, measured
        self._former: tuple[Rollout, float] | None = None
        self._columns: dict[int, Array] = {}
        self._by_row: dict[int, Array] = {}
        if measured is not None:
            tip, age_s = measured
            then = value_and_slope(knots.tip, card.step_s, max(0.0, rows.offset_s - age_s))
            self._mismatch = (tip.reshape(2, 1, 3) - then.reshape(2, -1, 3)).reshape(2, -1).T
            if isinstance(rows, OnGrid):
                self._fading = _fading_on_grid(round(age_s / _AGE_STEP_S), rows.count)
            else:
                self._fading = _fading(age_s + rows.ahead_s)

    def mix_in(self, former: "Rollout", share: float) -> None:
        """Keep a share of another model's path, so that a change of model makes no jump."""
        self._former = former, share

    def on_grid(self) -> "Rollout":
        """The same with a row every 4 ms, as far as this one goes."""
        if isinstance(self.rows, OnGrid):
            return self
        steps = round(self.rows.ahead_s.max() / STEP_S)
        grid = OnGrid(self._card.stride, self.rows.offset_s, steps)
        return Rollout(self._card, grid, self.knots, self._measured)

    def tip_columns(self, order: int) -> Array:
        """`[candidate × xyz, row]` of the tip's position, or its velocity if `order` is 1."""
        if (values := self._columns.get(order)) is None:
            own = order and self._card.architecture != TRACKER
            values = self._columns[order] = self._own_velocity() if own else self._path(order)
        return values

    def _path(self, order: Order) -> Array:
        return self._corrected(self.rows.columns(self.rows.windows(self.knots.tip), order), order)

    def _corrected(self, values: Array, order: Order) -> Array:
        """In place."""
        if self._measured is not None:
            faded = values[..., : self._fading.shape[2]]
            faded += self._mismatch @ self._fading[order]
        if self._former is not None:
            former, share = self._former
            values += share * (former._path(order) - values)
        return values

    def _own_velocity(self) -> Array:
        """The paper's models give the tip's velocity relative to the base."""
        knots, base = self.knots, self.knots.base
        carried = rotations.cross(base.angular_velocity, knots.lever) * bool(self._card.elements)
        velocity = knots.vectors[:, :, -1] + base.velocity + carried
        return self.rows.columns(self.rows.windows(velocity), 0)

    def _tip(self, order: int) -> Array:
        if (values := self._by_row.get(order)) is None:
            values = self._by_row[order] = _by_row(self.tip_columns(order))
        return values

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

    def orientation(self) -> Array:
        """Quaternions of the last body; a black box has none and gives the base's."""
        return rotations.unit(self.rows(self.knots.xyzw()))

    def poses_and_twists(self) -> Array:
        """`[column, row]` of one candidate's position, orientation, velocity and angular one."""
        poses = np.concatenate((self.knots.tip, self.knots.xyzw()), axis=2)
        both = self.rows.columns(self.rows.windows(poses), BOTH)
        position, velocity = self._corrected(both[:, :3], BOTH)
        if self._card.architecture != TRACKER:
            velocity[...] = self._own_velocity()
        self._columns = {0: position, 1: velocity}
        xyzw, rate = both[:, 3:]
        xyzw[...], rate[:3] = rotations.unit_and_rate(xyzw, rate)
        return both.reshape(-1, self.rows.count)[:-1]

    def joints(self) -> Array:
        """`[order, candidate, angle]`: the chain's angles and rates now, about z, then y."""
        joints = self.knots.joints
        now = value_and_slope(joints, self._card.step_s, self.rows.offset_s)
        if self._card.architecture == TRACKER:
            return now.reshape(2, *joints.shape[1:])
        return np.array(np.split(now[0].reshape(joints.shape[1:]), 2, axis=1))

    def knot_near(self, ahead_s: Array | float) -> Array | float:
        """Rounded down, this is the knot nearest to each time."""
        return (self.rows.offset_s + ahead_s) / self._card.step_s + 0.5
