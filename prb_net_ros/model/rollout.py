"""A network's output, moved into the world and onto the 4 ms grid."""

from functools import lru_cache

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.model.card import TRACKER, Card
from prb_net_ros.model.resampling import Resampler

# A mismatch with the measured tip is forgotten over these times.
POSITION_FADE_S = 1.0
VELOCITY_FADE_S = 0.3


@lru_cache(maxsize=4)
def _fading(age_s: float, rows: int) -> Array:
    """From a mismatch in position and velocity to the rows' positions, then their velocities."""
    time_s = age_s + np.arange(min(rows, round(POSITION_FADE_S / STEP_S))) * STEP_S
    x, y = np.minimum(time_s / POSITION_FADE_S, 1), np.minimum(time_s / VELOCITY_FADE_S, 1)
    position = (1 - x) ** 4 * (1 + 4 * x), -20 * x * (1 - x) ** 3 / POSITION_FADE_S
    velocity = time_s * (1 - y) ** 4, (1 - y) ** 3 * (1 - 5 * y)
    return np.column_stack([np.concatenate(position), np.concatenate(velocity)])


class Rollout:
    """Rows `[time, candidate, ...]` in the world. Only the tip is computed before it is asked for.

    The graph's `vectors` are in the base frame. For a chain they are the tip, the last body's
    three axes and the nodes. The paper's models append the tip's velocity relative to the base;
    black boxes have only that and the tip, in the world's axes.
    """

    def __init__(
        self,
        card: Card,
        resample: Resampler,
        base: Motion,
        vectors: Array,
        joints: Array,
        offset_s: float,
        rows: int,
    ) -> None:
        self.base = base
        self._card, self._resample, self._offset_s, self._rows = card, resample, offset_s, rows
        self._joints = joints
        if card.elements:
            vectors = vectors @ base.rotation.swapaxes(-1, -2).astype(np.float32, order="C")
        self._vectors = vectors
        self._tip_knots = vectors[:, :, 0] + base.position
        self._tip = resample(self._tip_knots, offset_s, rows, 2)
        self.position, self.velocity = self._tip[0], self._tip[1]
        if card.architecture != TRACKER:
            carried = rotations.cross(base.angular_velocity, vectors[:, :, 0]) * bool(card.elements)
            self.velocity[:] = self._at_rows(vectors[:, :, -1] + base.velocity + carried)

    def _at_rows(self, knots: Array) -> Array:
        return self._resample(knots, self._offset_s, self._rows)[0]

    def pass_through(self, tip: Array, age_s: float) -> None:
        """Add a fading correction so that the tip had the state `tip`, `age_s` before row 0."""
        then = self._tip
        if age_s > 0:
            then = self._resample(self._tip_knots, max(0.0, self._offset_s - age_s), 1, 2)
        mismatch = (tip.reshape(2, 1, 3) - then[:, 0]).reshape(2, -1)
        fading = _fading(age_s, self._rows)
        self._tip[:, : len(fading) // 2] += fading.dot(mismatch).reshape(2, len(fading) // 2, -1, 3)

    def shape(self) -> Array | None:
        """The chain's nodes from base to end; None for a black box."""
        if not self._card.elements:
            return None
        nodes = self._vectors[:, :, 4 : 6 + self._card.elements]
        return self._at_rows(nodes + self.base.position[:, :, None].astype(np.float32))

    def orientation(self) -> Array:
        """Quaternions of the last body; a black box has none and gives the base's."""
        chain = self._card.elements
        matrices = self._vectors[:, :, 1:4].swapaxes(-1, -2) if chain else self.base.rotation
        return rotations.unit(self._at_rows(rotations.scaled_quaternions(matrices)))

    def joints(self) -> tuple[Array, Array]:
        """The chain's angles and rates at row 0: about z, then y, for each joint."""
        now, slope = self._resample(self._joints, self._offset_s, 1, 2)[:, 0]
        if self._card.architecture == TRACKER:
            return now, slope
        return now[:, : 2 * self._card.elements], now[:, 2 * self._card.elements :]

    def from_base(self, rows: Array) -> Array:
        """Unit vectors from the base to the tip, at the network step nearest to each row."""
        knots = (self._offset_s / STEP_S + rows) / self._card.stride + 0.5
        return rotations.unit(self._vectors[knots.astype(int), :, 0].astype(float) + 1e-12)
