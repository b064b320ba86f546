"""A running arm, once its topic and its controller have been found."""

import time
from dataclasses import dataclass, replace

import numpy as np

from prb_net_ros.common.errors import ControllerError
from prb_net_ros.compliance.gains import Gains
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.safety.arm_state import WATCH_S, ArmState
from prb_net_ros.planning.safety.compliance import Compliance
from prb_net_ros.planning.safety.rig_limits import choose_arm_to_move
from prb_net_ros.planning.safety.tracking import Reading
from prb_net_ros.ros.live_arm.controller import Controller, ControllerState
from prb_net_ros.ros.live_arm.joint_topics import JointTopic
from prb_net_ros.ros.live_arm.spinner import Spinner
from prb_net_ros.settings import Rig

# Joint states that stay away for this long have stopped.
MAX_SILENCE_S = 2.0


@dataclass(frozen=True)
class LiveArm:
    """The measured joints, and the controller's reference and gains if there is a controller."""

    spinner: Spinner
    rig: Rig
    topic: JointTopic
    joint_prefix: str
    controller: Controller | None

    def controller_state(self) -> ControllerState | None:
        """Return the controller's newest state, if it tells one."""
        return self.controller.state(self.joint_prefix) if self.controller else None

    def compliance(self) -> Compliance:
        """Return how the arm gives way. The controller knows its gains better than a file does."""
        gains = Gains.of(self.rig)
        commands_position = False
        if self.controller is not None:
            without_gains = replace(
                self.rig, robot_stiffness=(), robot_damping=(), robot_feedforward=()
            )
            gains = Gains.of(self.controller.with_gains(without_gains, self.joint_prefix)) or gains
            commands_position = "position" in self.controller.parameters.command_interfaces
        arm = choose_arm_to_move(self.rig, self.joint_prefix)
        return Compliance(arm, gains, commands_position, self.rig.rod_mass)

    def reading(self, feedback: ControllerState | None = None) -> Reading:
        """Return the newest joints: the controller's own, which match its reference in time.

        A running goal's `feedback` serves for a controller that publishes no state.
        """
        sample = self.topic.samples[-1]
        time_s = sample.stamp_s or sample.arrival_s
        state = self.controller_state() or feedback
        if state is None:
            return Reading(time_s, sample.joints_rad)
        if state.measured_rad is None:
            return Reading(time_s, sample.joints_rad, state.reference_rad, state.speed_scale)
        time_s = state.stamp_s or time_s
        return Reading(time_s, state.measured_rad, state.reference_rad, state.speed_scale)

    def watch(self, heeds_signals: bool = True) -> ArmState:
        """Return the arm over the next `WATCH_S`.

        Raises:
            ControllerError: Its joint states have stopped.
        """
        first_s = time.monotonic()
        references_rad: list[Array] = []

        def has_seen_enough() -> bool:
            if (state := self.controller_state()) is not None:
                references_rad.append(state.reference_rad)
            has_late_sample = self.topic.samples[-1].arrival_s > first_s + WATCH_S
            return has_late_sample and len(self.topic.since(first_s)) > 1

        wait = self.spinner.wait_for if heeds_signals else self.spinner.spin_until
        if not wait(has_seen_enough, WATCH_S + MAX_SILENCE_S):
            raise ControllerError(f"{self.topic.name} has stopped, so the arm's pose is not known")
        recent_rad = self.topic.since(first_s)
        if references_rad:
            recent_rad = self.rig.arm.nearest_turn_rad(recent_rad, references_rad[-1])
        return ArmState(
            recent_rad=recent_rad,
            recent_reference_rad=np.array(references_rad) if references_rad else None,
            compliance=self.compliance(),
            is_stopped=self.topic.is_stopped,
        )
