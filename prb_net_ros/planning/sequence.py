"""Telling the items of one planned sequence from plans that replace each other."""

from prb_net_ros.arm.plan import JointPlan, one_after_another
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.checker import START_TOLERANCE_RAD

# MoveIt displays a sequence item by item, far sooner after one another than this.
_SAME_SEQUENCE_S = 0.5
# An item starts this exactly where the one before it ends.
_JOINED_RAD = 1e-4


def _ends_at(plan: JointPlan, joints_rad: Array) -> bool:
    end_rad = plan.values[-1, 0]
    return bool(abs(end_rad - joints_rad).max() < _JOINED_RAD)


class PlanSequence:
    """The newest announced joint plan, with those that have to run before it."""

    def __init__(self) -> None:
        self.items: list[JointPlan] = []
        self._added_s = 0.0

    def add(self, plan: JointPlan, now_s: float, joints_rad: Array | None) -> None:
        """Append a plan if it goes on from the last one, and else begin anew with it.

        Args:
            plan: A single joint plan.
            now_s: When it was announced.
            joints_rad: Where the arm is, if that is known.
        """
        start_rad = plan.values[0, 0]
        goes_on = False
        if self.items and _ends_at(self.items[-1], start_rad):
            goes_on = now_s - self._added_s < _SAME_SEQUENCE_S
            # A plan that starts elsewhere can only be reached through the ones before it.
            if joints_rad is not None and abs(joints_rad - start_rad).max() > START_TOLERANCE_RAD:
                goes_on = True
        self.items = [*self.items, plan] if goes_on else [plan]
        self._added_s = now_s

    def whole(self) -> JointPlan:
        """Return the items as one plan. There must be at least one."""
        return self.items[0] if len(self.items) == 1 else one_after_another(self.items)
