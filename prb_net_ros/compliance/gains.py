"""A controller's gains, and the settings that have them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import Kind, Rig
from prb_net_ros.settings.rules import NO_GAINS


class Gains(NamedTuple):
    """Of the law τ = p (q_commanded − q) + d (q̇_commanded − q̇) + feedforward q̇_commanded.

    Attributes:
        stiffness: Each joint's p, in N m/rad.
        damping: Its d, in N m s/rad.
        feedforward: In N m s/rad.
    """

    stiffness: Floats
    damping: Floats
    feedforward: Floats = NO_GAINS

    @classmethod
    def of(cls, rig: Rig) -> Gains | None:
        """Return the gains in the settings, if they have any."""
        if not rig.has_gains:
            return None
        return cls(rig.robot_stiffness, rig.robot_damping, rig.robot_feedforward)


# The MoveIt set-ups of multipanda_ros2 and LCAS franka_arm_ros2.
SOFT = Gains(
    stiffness=(600.0, 600.0, 600.0, 600.0, 250.0, 150.0, 50.0),
    damping=(30.0, 30.0, 30.0, 30.0, 10.0, 10.0, 5.0),
    feedforward=(1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0),
)
# A stand-in for the robot's own position control.
STIFF = Gains(
    stiffness=(3000.0, 3000.0, 3000.0, 2500.0, 2500.0, 2000.0, 2000.0),
    damping=(110.0, 110.0, 100.0, 80.0, 30.0, 25.0, 20.0),
)


def with_gains(settings: Kind, found: Gains | None) -> Kind:
    """Return the settings, with a controller's gains in place of those that were not given.

    Raises:
        SettingError: No arm could run with the gains that result.
    """
    if found is None:
        return settings
    if not settings.has_gains:
        settings = replace(settings, robot_stiffness=found.stiffness, robot_damping=found.damping)
    if not any(settings.robot_feedforward):
        settings = replace(settings, robot_feedforward=found.feedforward)
    return settings
