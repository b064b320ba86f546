"""After a goal that did not succeed: where the arm stands, and a setpoint that stays with it.

A controller that is cancelled holds the pose of that instant. An arm that was still braking stops
beyond it. And a goal may have run to its end before anybody could cancel it.
"""

import time

import numpy as np

from prb_net_ros.arm.plan import Plan
from prb_net_ros.common.errors import ControllerError
from prb_net_ros.messages.goals import Tolerances
from prb_net_ros.planning.safety.arm_state import ArmState, is_moving, worst_joint
from prb_net_ros.planning.safety.checker import START_TOLERANCE_RAD
from prb_net_ros.planning.safety.tracking import joints_text
from prb_net_ros.ros.live_arm.arm import LiveArm
from prb_net_ros.ros.sending.execution import Execution, say_on_the_way_out
from prb_net_ros.ros.sending.routes import ThroughController
from prb_net_ros.ros.wire.preview import joint_trajectory

# An arm gets this long to come to a stand.
_BRAKING_S = 2.0
_HOLD_S = 0.1
# A halted arm's setpoint may stay this far from it. The drivers' gains make that 1.2 N m at most.
_MAX_GAP_RAD = 0.002


def _when_it_stands(arm: LiveArm) -> ArmState:
    end_s = time.monotonic() + _BRAKING_S
    state = arm.watch(heeds_signals=False)
    # The first watch may still hold the step by which the cancel has put the reference back.
    while (is_moving(state.recent_rad) or not state.stands) and time.monotonic() < end_s:
        state = arm.watch(heeds_signals=False)
    return state


def _gap_rad(state: ArmState, has_halted: bool) -> float | None:
    """Return how far the setpoint is from the arm, if the arm could lunge there."""
    if state.reference_rad is None:
        return None
    errors_rad = state.joints_rad - state.reference_rad
    # An arm that is under the controller sags below any setpoint, however often that is reset.
    allowed_rad = START_TOLERANCE_RAD + state.compliance.at_rest_rad(state.joints_rad)
    joint = worst_joint(errors_rad, _MAX_GAP_RAD if has_halted else allowed_rad)
    return None if joint is None else float(abs(errors_rad[joint]))


def secure(arm: LiveArm, direct: ThroughController, has_halted: bool) -> None:
    """Say where the arm has stopped, and bring a setpoint that has run on back to it."""
    try:
        state = _when_it_stands(arm)
        if not state.stands:
            say_on_the_way_out("WARNING: THE ARM IS STILL MOVING")
            return
        say_on_the_way_out(f"the arm stopped at the joint angles {joints_text(state.joints_rad)}")
        assert arm.controller is not None
        if _gap_rad(state, has_halted) is None or arm.controller.is_running_a_goal:
            return
        positions_rad = np.tile(state.joints_rad, (2, 1))
        plan = Plan.joints([0, _HOLD_S], positions_rad, np.zeros_like(positions_rad))
        trajectory = joint_trajectory(plan, arm.rig.arm.joint_names(arm.joint_prefix))
        Execution(arm, direct).hold(direct.goal(trajectory, Tolerances([], [], 0.0)))
        gap_rad = _gap_rad(arm.watch(heeds_signals=False), has_halted=False)
    except ControllerError:
        say_on_the_way_out(f"the arm was last seen at {joints_text(arm.reading().joints_rad)}")
        return
    if gap_rad is None:
        say_on_the_way_out("the controller's setpoint was put back to that pose")
    else:
        say_on_the_way_out(
            f"WARNING: the setpoint is still {gap_rad:.3f} rad from the arm, which would LUNGE "
            "there when it is recovered. Deactivate and activate the controller first"
        )
