"""Running the network without a marker."""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry.motion import STEP_S, BaseAt, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, RodState, TipFix
from prb_net_ros.network.rollout import Rollout

# A rod is at rest if its tip will move less than this fraction of its length in `_REST_S`.
_REST_FRACTION = 4e-4
_REST_S = 2.0
# The base stands while it stays within this distance, and this many radians, of one pose.
_STILL_M = 4e-4
# A base that is within this of its pose before a break in the samples has not moved.
_SAME_PLACE_M = 0.002
# A lightly damped rod swings for about this long.
SWING_LASTS_S = 60.0


class LastSwing(NamedTuple):
    """What an observer knew when the robot's samples broke off.

    Attributes:
        state: The network's state.
        still_pose: The base's position and rotation matrix, flat; None if the base was moving.
        is_at_rest: Whether the rod had stopped swinging.
    """

    state: RodState
    still_pose: Array | None
    is_at_rest: bool


class OpenLoopObserver:
    """The network's state without a marker: from a rod at rest, driven by the base alone.

    The state of a rod at rest is held. The network would let it creep by centimetres an hour.
    """

    score_m = None

    def __init__(self, model: Model, base_at: BaseAt, time_s: float) -> None:
        self.model = model
        self._state = model.rest_state(base_at, time_s)
        self._still_pose = self._pose(base_at, time_s)
        self._still_since_s = time_s
        self._at_rest = True
        self._moved_s = -math.inf

    @staticmethod
    def _pose(base_at: BaseAt, time_s: float) -> Array:
        base = base_at(np.array([time_s]))
        return np.append(base.position, base.rotation)

    def last_swing(self) -> LastSwing:
        """Return what another observer needs to `take_over`."""
        has_stood = self._state.time_s > self._moved_s
        return LastSwing(self._state, self._still_pose if has_stood else None, self._at_rest)

    def take_over(self, former: LastSwing, base_at: BaseAt) -> bool:
        """Go on with the swing from before a break in the samples. False if that cannot be known.

        It can if the base stood at this pose before the break, and so presumably during it.
        """
        if former.still_pose is None:
            return False
        if math.dist(former.still_pose, self._still_pose) > _SAME_PLACE_M:
            return False
        time_s = self._state.time_s
        step_s = self.model.card.step_s
        steps = round((time_s - former.state.time_s) / step_s)
        if former.is_at_rest or steps * step_s > SWING_LASTS_S:
            return True
        if steps <= 0:
            # A clock was set back, and hardly any time has passed.
            self._state = former.state._replace(time_s=time_s)
        else:
            here = base_at(np.full(steps + 1, time_s))
            still = Motion(here.position, here.rotation, *np.zeros((4, steps + 1, 1, 3)))
            self._state = self.model.advance(former.state, lambda _: still, None, steps)
        self._at_rest = False
        return True

    def carry_on(self, base_at: BaseAt, robot_time_s: float) -> None:
        """Step up to the robot's newest sample."""
        step_s = self.model.card.step_s
        steps = int((robot_time_s - self._state.time_s) / step_s)
        if steps == 0:
            return
        pose = self._pose(base_at, robot_time_s)
        if math.dist(pose, self._still_pose) > _STILL_M:
            self._still_pose = pose
            self._still_since_s = robot_time_s
            self._at_rest = False
            self._moved_s = robot_time_s
        elif not self._at_rest and robot_time_s - self._still_since_s > _REST_S:
            tips_m = self.roll_out(base_at, robot_time_s, round(_REST_S / STEP_S)).position
            self._at_rest = np.ptp(tips_m, axis=0).max() < _REST_FRACTION * self.model.card.length_m
            self._still_since_s = robot_time_s
        if self._at_rest:
            self._state = self._state._replace(time_s=self._state.time_s + steps * step_s)
        else:
            self._state = self.model.advance(self._state, base_at, None, steps)

    def anchor(self, base_at: BaseAt, time_s: float) -> tuple[RodState, TipFix | None]:
        """See `Observer`."""
        return self._state, None

    def roll_out(
        self, base_at: BaseAt, time_s: float, ahead: int | Array, threads: int = 1
    ) -> Rollout:
        """See `Observer`."""
        return self.model.roll_out(self._state, base_at, time_s, ahead, None, threads)
