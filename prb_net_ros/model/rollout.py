"""A network's output, moved into the world and onto the rows that were asked for."""

from functools import cached_property, lru_cache

import numpy as np

from prb_net_ros.export.layout import FIRST_NODE
from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.model.card import TRACKER, Card
from prb_net_ros.model.network import Output
from prb_net_ros.model.resampling import AtTimes, OnGrid, value_and_slope

# A mismatch with the measured tip is forgotten over these times.
POSITION_FADE_S = 1.0
VELOCITY_FADE_S = 0.3
_AGE_STEP_S = 0.0005


def _fading(age_s: Array) -> Array:
    """`[order, row, 2]`: what is left of a mismatch in position and in velocity at these ages.

    With x and y the ages over the fade times, Δp (1 − x)⁴ (1 + 4x) + Δv t (1 − y)⁴, and its slope.
    """
    x, y = np.minimum(age_s / POSITION_FADE_S, 1), np.minimum(age_s / VELOCITY_FADE_S, 1)
    of_position = (1 - x) ** 4 * (1 + 4 * x), -20 * x * (1 - x) ** 3 / POSITION_FADE_S
    of_velocity = age_s * (1 - y) ** 4, (1 - y) ** 3 * (1 - 5 * y)
    return np.stack([of_position, of_velocity], -1)


@lru_cache(maxsize=128)
def _fading_on_grid(age_steps: int, rows: int) -> Array:
    rows = min(rows, round(POSITION_FADE_S / STEP_S))
    return _fading(age_steps * _AGE_STEP_S + np.arange(rows) * STEP_S)


class Rollout:
    """Rows `[time, candidate, ...]` in the world, each kind computed when it is asked for.

    The graph's `vectors` are in the base frame. For a chain they are the tip, the last body's
    three axes and the nodes. The paper's models append the tip's velocity relative to the base;
    black boxes have only that and the tip, in the world's axes. With `measured`, the tip's state
    and its age at row 0, a fading correction makes the path pass through it.
    """

    def __init__(
        self,
        card: Card,
        rows: OnGrid | AtTimes,
        base: Motion,
        output: Output,
        measured: tuple[Array, float] | None,
    ) -> None:
        self.base, self.rows = base, rows
        self._card, self._output, self._measured = card, output, measured
        local = output.tip.astype(float)
        self._lever = rotations.rotate(base.rotation, local) if card.elements else local
        self.tip_knots = self._lever + base.position
        self._former: tuple[Rollout, float] | None = None
        if measured is not None:
            tip, age_s = measured
            then = value_and_slope(self.tip_knots, card.step_s, max(0.0, rows.offset_s - age_s))
            self._mismatch = (tip.reshape(2, 1, 3) - then).reshape(2, -1)

    def mix_in(self, former: "Rollout", share: float) -> None:
        """Keep a share of another model's path, so that a change of model makes no jump."""
        self._former = former, share

    def on_grid(self) -> "Rollout":
        """The same with a row every 4 ms, as far as this one goes."""
        if isinstance(self.rows, OnGrid):
            return self
        grid = OnGrid(
            self._card.stride, self.rows.offset_s, round(self.rows.ahead_s.max() / STEP_S)
        )
        return Rollout(self._card, grid, self.base, self._output, self._measured)

    def _tip(self, order: int) -> Array:
        values = self.rows(self.tip_knots, order)
        if self._measured is not None:
            age_s = self._measured[1]
            if isinstance(self.rows, OnGrid):
                fading = _fading_on_grid(round(age_s / _AGE_STEP_S), self.rows.count)[order]
            else:
                fading = _fading(age_s + self.rows.ahead_s)[order]
            values[: len(fading)] += fading.dot(self._mismatch).reshape(len(fading), -1, 3)
        if self._former is not None:
            former, share = self._former
            values += share * (former._tip(order) - values)
        return values

    @cached_property
    def position(self) -> Array:
        """The tip's position."""
        return self._tip(0)

    @cached_property
    def velocity(self) -> Array:
        """The tip's velocity."""
        if self._card.architecture == TRACKER:
            return self._tip(1)
        carried = rotations.cross(self.base.angular_velocity, self._lever) * bool(
            self._card.elements
        )
        return self.rows(self._vectors[:, :, -1] + self.base.velocity + carried)

    @cached_property
    def _vectors(self) -> Array:
        """In the world's axes."""
        if not self._card.elements:
            return self._output.vectors()
        to_world = self.base.rotation.swapaxes(-1, -2).astype(np.float32, order="C")
        return np.asarray(self._output.vectors() @ to_world)

    def shape(self) -> Array | None:
        """The chain's nodes from base to end; None for a black box."""
        if not self._card.elements:
            return None
        nodes = self._vectors[:, :, FIRST_NODE : FIRST_NODE + self._card.elements + 2]
        return self.rows(nodes + self.base.position[:, :, None].astype(np.float32))

    def orientation(self) -> Array:
        """Quaternions of the last body; a black box has none and gives the base's."""
        xyzw = rotations.scaled_quaternions(self.base.rotation)
        if self._card.elements:
            xyzw = rotations.multiply(xyzw, self._output.end_xyzw())
        return rotations.unit(self.rows(xyzw))

    def joints(self) -> tuple[Array, Array]:
        """The chain's angles and rates now: about z, then y, for each joint."""
        now, slope = value_and_slope(self._output.joints, self._card.step_s, self.rows.offset_s)
        if self._card.architecture == TRACKER:
            return now, slope
        q, dq = np.split(now, [2 * self._card.elements], axis=1)
        return q, dq

    def from_base(self, ahead_s: Array) -> Array:
        """Unit vectors from the base to the tip, at the network step nearest to each time."""
        knots = (self.rows.offset_s + ahead_s) / self._card.step_s + 0.5
        return rotations.unit(self._lever[knots.astype(int)] + 1e-12)
