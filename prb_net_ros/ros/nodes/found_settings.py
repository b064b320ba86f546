"""The settings that the node finds by itself, where the user has not given them."""

from rclpy.node import Node

from prb_net_ros.common.errors import DescriptionError, SettingError
from prb_net_ros.compliance.gains import Gains, with_gains
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.ros.live_arm.controller import Controller
from prb_net_ros.settings import Settings


class FoundSettings:
    """The `given` settings, with the mocap's transform from TF, the URDF and the gains."""

    def __init__(self, node: Node, given: Settings) -> None:
        self.given = given
        self._logger = node.get_logger()
        self._description: str | None = None
        self.description_problem = ""
        self._mocap_in_robot: Floats | None = None
        self._gains: Gains | None = None
        self._controller_name = ""
        self._offered_gains_text = repr(None)

    def merged(self) -> Settings:
        """Return the settings to use."""
        settings = self.given.with_published(self._description)
        if self._mocap_in_robot:
            settings = settings.with_mocap_at(self._mocap_in_robot)
        return with_gains(settings, self._gains)

    def offer_description(self, text: str | None) -> bool:
        """Take the published URDF, unless the arm is named. Returns whether the arm has changed."""
        before = self.merged().arm
        self._description = None
        self.description_problem = ""
        try:
            arm = self.given.with_published(text).arm
            self._description = text
        except DescriptionError as error:
            arm = self.given.arm
            self.description_problem = str(error)
            self._logger.warning(str(error))
        if arm is before:
            return False
        self._gains = None
        self._offered_gains_text = repr(None)
        if arm.description:
            self._logger.info(f"the arm is taken from robot_description: {arm.summary()}")
        return True

    @property
    def wants_mocap(self) -> bool:
        """Whether the mocap's transform is to come from TF."""
        return self.given.mocap_use_tf and not self.given.has_mocap

    def offer_mocap(self, mocap_in_robot: Floats | None, frames: str) -> bool:
        """Take TF's transform between those frames. Returns whether it has changed."""
        if mocap_in_robot == self._mocap_in_robot:
            return False
        self._mocap_in_robot = mocap_in_robot
        self._logger.info(f"the mocap's transform, {frames}, is taken from TF: {mocap_in_robot}")
        return True

    def offer_gains(self, controller: Controller | None, joint_prefix: str) -> bool:
        """Take the controller's gains, unless they are given. Returns whether they have changed."""
        gains = controller.parameters.gains(joint_prefix) if controller else None
        # The text is compared, because a gain that is NaN differs from itself.
        if repr(gains) == self._offered_gains_text:
            return False
        self._offered_gains_text = repr(gains)
        self._gains = None
        if controller is None or gains is None:
            return True
        try:
            settings = controller.with_gains(self.merged(), joint_prefix)
        except SettingError as error:
            self._logger.warning(str(error))
            return True
        self._gains = gains
        self._controller_name = controller.name
        self._logger.info(
            f"{controller.name} commands effort, so the arm is modelled with robot.stiffness "
            f"{list(settings.robot_stiffness)}, robot.damping {list(settings.robot_damping)} and "
            f"robot.feedforward {list(settings.robot_feedforward)}"
        )
        return True

    @property
    def gains_source(self) -> str:
        """Where the arm's gains come from: a controller's name, "parameters" or "none"."""
        if self.given.has_gains:
            return "parameters"
        return self._controller_name if self._gains else "none"
