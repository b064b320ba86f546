"""A joint plan that we have written, with what its checks have found."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.limit import Clearances
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory

_ENVELOPE_SAMPLES = 200


@dataclass(frozen=True)
class CheckedPlan(JointPlan):
    """It keeps the arm's limits, and nothing touches in it.

    Attributes:
        swing_after_m: The tip's predicted RMS swing over the 2 s after it.
        warnings: Sentences for the user.
        clearance: What the check of the arm and the rod has found.
    """

    swing_after_m: float = 0.0
    warnings: tuple[str, ...] = ()
    clearance: Clearances | None = None

    @property
    def clearance_m(self) -> float:
        """The rod's least distance from the scene, beyond its margin; inf without a scene."""
        if self.clearance is None or self.clearance.rod is None:
            return math.inf
        return self.clearance.rod.distance_m

    @property
    def positions(self) -> Array:
        """The joints' angles in rad, `[point, joint]`, at `times_s`."""
        return self.values[:, 0]

    @property
    def velocities(self) -> Array | None:
        """Their rates in rad/s; None only for an original that has none."""
        return None if self.rates is None else self.rates[:, 0]

    @property
    def accelerations(self) -> Array | None:
        """Their accelerations in rad/s²; None only for an original that has none."""
        return None if self.second_rates is None else self.second_rates[:, 0]


def fields_of(plan: JointPlan) -> dict[str, Any]:
    """Return a plan's fields by name, to make a plan of a derived class from."""
    return {entry.name: getattr(plan, entry.name) for entry in fields(plan)}


def envelope_warning(rod: RodOnArm, plan: JointPlan) -> str | None:
    """Return a warning if the plan moves the rod as the model has never seen it moved."""
    times_s = np.linspace(0, np.ptp(plan.times_s), _ENVELOPE_SAMPLES)
    base = rod.base(held(joint_trajectory(plan))(times_s))
    if breaches := rod.model.card.envelope.breaches(base):
        listed = "; ".join(breaches)
        return f"the move leaves the model's training data, so the swing may differ: {listed}"
    return None
