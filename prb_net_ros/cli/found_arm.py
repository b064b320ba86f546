"""What the commands that write a motion learn from a running arm, and what they assume."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.common.errors import FileError, SettingError, UnknownJointsError
from prb_net_ros.compliance.gains import Gains
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.messages.goals import Goal, read_goal
from prb_net_ros.planning.safety.arm_state import ArmState, worst_joint
from prb_net_ros.planning.safety.compliance import MAX_FRICTION_N_M
from prb_net_ros.settings import Settings

if TYPE_CHECKING:
    from prb_net_ros.compliance.loaded_arm import LoadedArm
    from prb_net_ros.network.model import Model
    from prb_net_ros.ros.live_arm.controller import Controller
    from prb_net_ros.ros.live_arm.search import ArmSearch

# The sag that is seen may differ from the model's by friction, and by this fraction.
_SAG_TOLERANCE = 0.3


class FoundArm(NamedTuple):
    """The arm that a motion is written for.

    Attributes:
        settings: With the controller's gains in place of those that were not given.
        joint_prefix: Of the joints' names.
        source: Where the gains come from or why there are none, as the start of a sentence.
        state: The standing arm, if the motion is to start from it.
        warnings: Sentences for the user.
        has_predictor: Whether a predictor was seen to run beside it.
    """

    settings: Settings
    joint_prefix: str
    source: str = "no gains are given"
    state: ArmState | None = None
    warnings: tuple[str, ...] = ()
    has_predictor: bool = False

    def start_rad(self, loaded: LoadedArm | None = None) -> Array:
        """Return where the arm is commanded: its reference, or else its joints less their sag."""
        assert self.state is not None
        if self.state.reference_rad is not None:
            return self.state.reference_rad
        if loaded is not None:
            return loaded.command_for(self.state.joints_rad)
        return self.state.joints_rad

    def assumptions(self) -> str:
        """Return what the motion assumes of the arm."""
        settings = self.settings
        if not settings.has_gains:
            return (
                f"{self.source}, so the arm is taken to follow its plan exactly. For one that is "
                "controlled by torque, give robot.stiffness and robot.damping"
            )
        if settings.rod_compensated:
            load = "The robot is taken to compensate the rod's weight"
        elif settings.rod_mass:
            load = (
                f"It sags under the rod's {settings.rod_mass:.3g} kg; if the robot has been told "
                "of that load, as in Desk, set rod.compensated"
            )
        else:
            load = "rod.mass is not known, so the rod's load on it is left out"
        return f"the arm gives way, with {self.source}. {load}"

    def sag_warning(self, loaded: LoadedArm | None) -> str | None:
        """Return a warning if the arm does not sag as its model says."""
        state = self.state
        if loaded is None or state is None or state.reference_rad is None:
            return None
        seen_rad = state.joints_rad - state.reference_rad
        expected_rad = loaded.sag_rad(state.reference_rad)
        allowed_rad = _SAG_TOLERANCE * abs(expected_rad) + np.ptp(state.recent_rad, axis=0)
        allowed_rad += MAX_FRICTION_N_M / 2 / loaded.stiffness_n_m_rad
        joint = worst_joint(seen_rad - expected_rad, allowed_rad)
        if joint is None:
            return None
        return (
            f"joint {joint + 1} sags by {seen_rad[joint]:.4f} rad, where {expected_rad[joint]:.4f} "
            "is expected, so the tip will miss by more than is printed. Check rod.mass and "
            "rod.compensated"
        )


@contextmanager
def _search(settings: Settings, ros_arguments: Sequence[str]) -> Iterator[ArmSearch]:
    from rclpy.node import Node

    from prb_net_ros.ros.live_arm.search import ArmSearch
    from prb_net_ros.ros.live_arm.spinner import Spinner
    from prb_net_ros.ros.process import ros

    with ros(ros_arguments) as stop:
        node = Node("prb_net_listener")
        try:
            yield ArmSearch(Spinner(node, stop), settings)
        finally:
            node.destroy_node()


def described(settings: Settings, ros_arguments: Sequence[str]) -> Settings:
    """Return the settings with the URDF that is published, unless they name their arm."""
    if settings.names_its_arm or not find_spec("rclpy"):
        return settings
    with _search(settings, ros_arguments) as search:
        return search.described(settings)


def goal_and_settings(
    path: Path, settings: Settings, ros_arguments: Sequence[str]
) -> tuple[Goal, Settings]:
    """Read a goal. Unless its joints are a known arm's, the published URDF says what they are."""
    try:
        goal = read_goal(path, settings)
    except FileError as error:
        if not isinstance(error.__cause__, UnknownJointsError):
            raise
    else:
        if not settings.arm_warning(settings.arm.prefix_of(goal.joint_names)):
            return goal, settings
    settings = described(settings, ros_arguments)
    return read_goal(path, settings), settings


def _with_controller(given: Settings, prefix: str, controller: Controller | None) -> FoundArm:
    source = "the gains that are given"
    if controller is None:
        if not given.has_gains:
            source = "no controller was found and no gains are given"
        return FoundArm(given, prefix, source)
    settings = controller.with_gains(given, prefix)
    own = controller.parameters.gains(prefix)
    warnings = []
    if not settings.has_gains:
        source = f"{controller.name} tells no gains"
        if "position" in controller.parameters.command_interfaces:
            source = f"{controller.name} commands position"
    elif not given.has_gains:
        source = f"the gains of {controller.name}"
    elif own is not None and own != Gains.of(settings):
        warnings.append(f"the gains that are given are used, but {controller.name} has others")
    return FoundArm(settings, prefix, source, warnings=tuple(warnings))


def arm_as_given(settings: Settings, joint_prefix: str | None = None) -> FoundArm:
    """Return the arm as the settings have it."""
    if joint_prefix is None:
        joint_prefix = settings.given_joint_prefix or settings.arm.joint_prefix
    return _with_controller(settings, joint_prefix, None)


def arm_with_gains(
    settings: Settings, joint_prefix: str | None, ros_arguments: Sequence[str]
) -> FoundArm:
    """Return the arm with its controller's gains, if none are given and such a controller runs."""
    given = arm_as_given(settings, joint_prefix)
    if settings.has_gains or not find_spec("rclpy"):
        return given
    with _search(settings, ros_arguments) as search:
        if joint_prefix is None:
            settings = search.described(settings)
            given = arm_as_given(settings)
        found = search.controllers_of(given.joint_prefix)
        has_predictor = search.sees_a_predictor()
    if len(found) > 1:
        names = " and ".join(controller.name for controller in found)
        return given._replace(source=f"{names} both have these joints, and no gains are given")
    arm = _with_controller(settings, given.joint_prefix, found[0] if found else None)
    return arm._replace(has_predictor=has_predictor)


def standing_arm(settings: Settings, ros_arguments: Sequence[str]) -> FoundArm:
    """Return the running arm, with its state.

    Raises:
        ControllerError: There is none, or it is not certain which it is or where it is.
        PlanError: It is moving, or is not where its controller holds it.
    """
    with _search(settings, ros_arguments) as search:
        settings = search.described(settings)
        arm = search.any_arm()
        state = arm.watch()
        has_predictor = search.sees_a_predictor()
    state.require_ready()
    found = _with_controller(settings, arm.joint_prefix, arm.controller)
    return found._replace(state=state, has_predictor=has_predictor)


def arm_and_start(
    settings: Settings, model: Model, start: Sequence[float] | None, ros_arguments: Sequence[str]
) -> tuple[FoundArm, Array]:
    """Return the arm and the command that a motion starts from: the given one, or the arm's."""
    from prb_net_ros.planning.placing import loaded_arm

    if start:
        found = arm_with_gains(settings, None, ros_arguments)
        options.require_joints("--start", start, found.settings)
        return found, np.array(start)
    found = standing_arm(settings, ros_arguments)
    assert found.state is not None
    loaded = loaded_arm(found.settings, model, found.start_rad(), found.joint_prefix)
    warnings = *found.warnings, found.state.swing_warning, found.sag_warning(loaded)
    return found._replace(warnings=tuple(filter(None, warnings))), found.start_rad(loaded)


def own_model(settings: Settings, args: Arguments, inputs: Sequence[Path | None] = ()) -> Model:
    """Return the user's model. There must be a mount, and --out must spare all inputs."""
    from prb_net_ros.network.model import Model

    name = args.model or options.read_params(args).get("model")
    if name is None:
        raise SettingError("give --model: the model of your rod, such as `fit` writes")
    if settings.mount == poses.IDENTITY:
        raise SettingError("no mount is set, so the tip's place is not known; give --params RIG")
    options.check_outputs(
        args, [args.out, args.html], [*inputs, *options.motion_files(settings)], name
    )
    return Model.load(name)


def add_options(parser: Parser) -> None:
    """Add the options of a command that writes a goal from where the arm stands."""
    parser.add_argument("--model", help="a shipped name or a path (default: as --params says)")
    options.add_joints(
        parser, "--start", "commanded joint angles to start at (default: the running arm's)"
    )
    options.add_out(parser, "the goal to write; it is otherwise printed", required=False)
    options.add_rig(parser)
    options.add_limits(parser)
    options.add_scene(parser)
    options.add_html(parser)
