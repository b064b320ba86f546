"""The arm as it has just been seen: where it is, where it is commanded, and whether it stands."""

from dataclasses import dataclass

import numpy as np

from prb_net_ros.common.errors import PlanError
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.checker import START_TOLERANCE_RAD
from prb_net_ros.planning.safety.compliance import Compliance
from prb_net_ros.settings import MAX_ROD_KG

# Joints stand if none moves further than `_STANDING_RAD` in this time.
WATCH_S = 0.3
_STANDING_RAD = 0.002


def is_moving(recent_rad: Array) -> bool:
    """Return whether recent angles `[sample, joint]` are those of joints that move."""
    return bool(np.ptp(recent_rad, axis=0).max() > _STANDING_RAD)


def worst_joint(errors_rad: Array, allowed_rad: Array | float) -> int | None:
    """Return the index of the joint whose error is furthest beyond what is allowed, if any is."""
    excess_rad = abs(errors_rad) - allowed_rad
    if excess_rad.max() <= 0:
        return None
    return int(np.argmax(excess_rad))


@dataclass(frozen=True)
class ArmState:
    """The last `WATCH_S` of an arm.

    Attributes:
        recent_rad: The measured joints, `[sample, joint]`.
        recent_reference_rad: The controller's reference, `[sample, joint]`; None if it tells none.
        compliance: How the arm gives way.
        is_stopped: Whether the robot reports a reflex or a user stop.
    """

    recent_rad: Array
    recent_reference_rad: Array | None
    compliance: Compliance
    is_stopped: bool = False

    @property
    def joints_rad(self) -> Array:
        """Where a standing arm is. It is a mean, because a swinging rod shakes the joints."""
        return np.asarray(self.recent_rad.mean(0))

    @property
    def reference_rad(self) -> Array | None:
        """Where it is commanded to be."""
        if self.recent_reference_rad is None:
            return None
        return np.asarray(self.recent_reference_rad[-1])

    def _moving_joint(self) -> int | None:
        allowed_rad: Array | float = _STANDING_RAD
        if self.recent_reference_rad is not None:
            if is_moving(self.recent_reference_rad):
                return worst_joint(np.ptp(self.recent_reference_rad, axis=0), _STANDING_RAD)
            if self.compliance.gains is not None:
                allowed_rad = _STANDING_RAD + self.compliance.swinging_rad(self.joints_rad)
        return worst_joint(np.ptp(self.recent_rad, axis=0), allowed_rad)

    @property
    def stands(self) -> bool:
        """Whether the joints stand, or the reference does and the rod's swing explains the rest."""
        return self._moving_joint() is None

    @property
    def swing_warning(self) -> str | None:
        """What to say of an arm that stands, and is shaken by its rod."""
        if not is_moving(self.recent_rad):
            return None
        shaking_rad = np.ptp(self.recent_rad, axis=0).max()
        return (
            f"the rod still swings, and shakes the arm by {shaking_rad:.3f} rad. A move that is "
            "planned for a rod at rest leaves that swing"
        )

    def require_ready(self) -> None:
        """Raise `PlanError` unless the arm stands, and is where its controller holds it."""
        if self.is_stopped:
            raise PlanError("the robot reports a reflex or user stop; recover it first")
        joint = self._moving_joint()
        if joint is not None:
            raise PlanError(f"the arm is moving (joint {joint + 1}); a goal must start from rest")
        reference_rad = self.reference_rad
        if reference_rad is None:
            return
        allowed_rad = self.compliance.at_rest_rad(self.joints_rad, MAX_ROD_KG)
        joint = worst_joint(self.joints_rad - reference_rad, START_TOLERANCE_RAD + allowed_rad)
        if joint is not None:
            raise PlanError(
                f"joint {joint + 1} stands at {self.joints_rad[joint]:.3f} rad, but its controller "
                f"commands {reference_rad[joint]:.3f}. The arm is blocked or in a reflex, and "
                "would LUNGE there once it is free. Deactivate and activate the controller first"
            )
