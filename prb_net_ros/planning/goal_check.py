"""What a goal, run as it is, does: where the tip goes, and what would be touched."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import ModelError, PlanError
from prb_net_ros.geometry import poses
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.limit import SWING_CHECKED_S, ClearanceLimit, Clearances
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.problem import Measurement, RetimingProblem, body_of
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory
from prb_net_ros.settings import Settings

_TIP_STEP_S = 0.02


class TipTravel(NamedTuple):
    """Where the tip goes, in the robot's frame. All but `path_m` include the swing afterwards."""

    path_m: float
    from_start_m: float
    lowest_m: float
    highest_m: float

    @classmethod
    def of(cls, rod: RodOnArm, plan: JointPlan) -> TipTravel:
        """Predict it for a plan from its first point on."""
        duration_s = np.ptp(plan.times_s)
        times_s = np.arange(0, duration_s + SWING_CHECKED_S, _TIP_STEP_S)
        tips_m = rod.roll_out(held(joint_trajectory(plan)), times_s).position[:, 0]
        steps_m = np.linalg.norm(np.diff(tips_m, axis=0), axis=1)
        return cls(
            path_m=float(steps_m[times_s[:-1] < duration_s].sum()),
            from_start_m=float(np.linalg.norm(tips_m - tips_m[0], axis=1).max()),
            lowest_m=float(tips_m[:, 2].min()),
            highest_m=float(tips_m[:, 2].max()),
        )

    def __str__(self) -> str:
        return (
            f"the tip will travel {self.path_m:.2f} m, up to {self.from_start_m:.2f} m from its "
            f"start, as low as {self.lowest_m:.2f} m and as high as {self.highest_m:.2f} m in "
            "the robot's frame"
        )


class GoalCheck(NamedTuple):
    """The tip's travel and the least clearance where they are known, and what is `unchecked`."""

    tip: TipTravel | None = None
    clearance: Clearances | None = None
    unchecked: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, rod: RodOnArm, plan: JointPlan, clearance: Clearances | None, scene: Scene
    ) -> GoalCheck:
        """Return the account of a plan whose clearance from that scene has been found."""
        warnings = clearance.warnings if clearance else ()
        return cls(TipTravel.of(rod, plan), clearance, (*scene.warnings, *warnings))

    @property
    def contact(self) -> str:
        """What would touch what, and when; empty if nothing is known to."""
        if self.clearance is None or not self.clearance.touches:
            return ""
        return str(self.clearance)

    @property
    def findings(self) -> list[str]:
        """What is known, as sentences."""
        known = [str(each) for each in (self.tip, self.clearance) if each is not None]
        return "\n".join(known).splitlines()


def standing_at_start(
    plan: JointPlan,
    settings: Settings,
    model: Model,
    joint_prefix: str,
    scene: Scene,
    measured: Measurement | None = None,
) -> RetimingProblem:
    """Return the arm and the rod at rest at a goal's first point, however long that goal lasts."""
    if not settings.robot_description:
        # A file of limits has no bearing on where the rod goes. Only a described arm needs one.
        settings = replace(settings, robot_limits="")
    return RetimingProblem.standing(
        plan.values[0, 0], settings, model, joint_prefix, measured, scene
    )


def _without_the_rod(
    plan: JointPlan, settings: Settings, joint_prefix: str, scene: Scene, reason: str
) -> GoalCheck:
    """Check the arm alone."""
    body = body_of(settings, choose_arm_to_move(settings, joint_prefix), poses.IDENTITY)
    joints_at = held(joint_trajectory(plan))
    found = ClearanceLimit(scene, body).of_arm(joints_at, float(np.ptp(plan.times_s)))
    against = " against the scene" if scene.obstacles else ""
    unchecked = f"the rod is NOT checked{against}, and its tip's path is not known: {reason}"
    return GoalCheck(None, found, (unchecked, *scene.warnings, *found.warnings))


def check_goal(
    plan: JointPlan, settings: Settings, model: Model | None, joint_prefix: str, scene: Scene
) -> GoalCheck:
    """Check a goal that starts at 0 s, as far as the user has described the rod.

    Args:
        plan: The goal as it will be run.
        settings: They give the mount and the arm's gains.
        model: The user's own; None if there is none.
        joint_prefix: Of the goal's joint names.
        scene: What must not be touched.

    Raises:
        PlanError: A model, a mount and a scene are given, but cannot be used for the check.
    """
    without_the_rod = partial(_without_the_rod, plan, settings, joint_prefix, scene)
    if model is None:
        return without_the_rod("give --model")
    if settings.mount == poses.IDENTITY:
        return without_the_rod("no mount is set; give the rig file with --params")
    try:
        start = standing_at_start(plan, settings, model, joint_prefix, scene)
    except (PlanError, ModelError) as error:
        if scene.obstacles:
            raise PlanError(f"the goal cannot be checked against the scene: {error}") from error
        return without_the_rod(str(error))
    return GoalCheck.of(start.rod, plan, start.clearance(plan), scene)
