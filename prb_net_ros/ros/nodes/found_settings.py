"""The settings that the node finds by itself, where the user has not given them."""

from rclpy.node import Node

from prb_net_ros.errors import SettingError
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.ros.nodes.controller_parameters import Gains, with_gains
from prb_net_ros.settings import Settings


class FoundSettings:
    """The `given` settings, with the mocap's transform from TF and the controller's gains."""

    def __init__(self, node: Node, given: Settings) -> None:
        self.given = given
        self._logger = node.get_logger()
        self._mocap_in_robot: Floats | None = None
        self._gains: Gains | None = None
        self._offered_gains_text = repr(None)

    def merged(self) -> Settings:
        """Return the settings to use."""
        settings = self.given
        if self._mocap_in_robot:
            settings = settings.with_mocap_at(self._mocap_in_robot)
        if self._gains:
            settings = with_gains(settings, self._gains)
        return settings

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

    def offer_gains(self, gains: Gains | None) -> bool:
        """Take the controller's gains, unless some are given. Returns whether they have changed."""
        # The text is compared, because a gain that is NaN differs from itself.
        if self.given.has_gains or repr(gains) == self._offered_gains_text:
            return False
        self._offered_gains_text = repr(gains)
        self._gains = None
        try:
            if gains and with_gains(self.given, gains).has_gains:
                self._gains = gains
                self._logger.info(
                    f"{gains.controller} commands effort, so its gains are taken: "
                    f"robot.stiffness {list(gains.stiffness)}, robot.damping {list(gains.damping)}"
                )
        except SettingError as error:
            self._logger.warning(str(error))
        return True

    @property
    def gains_source(self) -> str:
        """Where the arm's gains come from: a controller's name, "parameters" or "none"."""
        if self._gains:
            return self._gains.controller
        return "parameters" if self.given.has_gains else "none"
