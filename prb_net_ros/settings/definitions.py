"""Every setting of the nodes and the bag tools, with its description and its check.

A field `robot_topic` in the group `robot` is the ROS parameter `robot.topic`.
"""

import difflib
import math
from collections.abc import Mapping
from dataclasses import Field, InitVar, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.described_arm import described_arm
from prb_net_ros.arm.known_arms import (
    DEFAULT_ARM,
    choose_arm,
    describes_another_arm,
    recognise,
    unknown_arm_warning,
)
from prb_net_ros.common.errors import DescriptionError, SettingError
from prb_net_ros.estimation.filters import ROBOT_BANDWIDTH_HZ, TIP_BANDWIDTH_HZ
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.settings import rules

DEFAULT_MODEL = "foam_cylinder"
DEFAULT_FRAME = "panda_link0"
AUTO = "auto"
MAX_TIP_DELAY_S = 0.5
# The robot.frame of a rig that was found from bare poses, which do not say whose they are.
POSE_TOPIC = "pose_topic"
# The values of `robot.gripper`, beside `AUTO`.
WITH_HAND = "hand"
NO_GRIPPER = "none"
FIXED_CONTINUATIONS = ("swing", "coast", "brake")
CONTINUATIONS = (AUTO, *FIXED_CONTINUATIONS)
OWN_PLAN_TOPICS = tuple(f"prb_net/plan/{name}" for name in ("cartesian", "joints", "announced"))
# What a calibration consists of. The mount refers to robot.frame and the transform to the up axis.
CALIBRATION = (
    "robot.frame",
    "tip.delay",
    "mount.translation",
    "mount.rotation",
    "mocap.up_axis",
    "mocap.translation",
    "mocap.rotation",
)
_WITHOUT_A_MARKER = ("robot.frame", "tip.source", "mount.translation", "mount.rotation")
_GROUPS = ("robot", "tip", "middle", "mount", "mocap", "tool", "retime", "rod", "scene")
# The pose that turns a frame with y up into one with z up.
_Y_UP = (0.0, 0.0, 0.0, math.sqrt(0.5), 0.0, 0.0, math.sqrt(0.5))
MAX_ROD_KG = 3.0
# This scene.floor is beyond the reach of any arm and rod, and stands for none.
_NO_FLOOR_M = -10.0
_NO_SHIFT = poses.IDENTITY[:3]
_NO_TURN = poses.IDENTITY[3:]
# Every copy normalises its quaternions again, which changes them by less than this.
_ROUNDING = 1e-12


def _setting(default: Any, rule: rules.Rule, description: str, live: bool = False) -> Any:
    """Return a dataclass field. A `live` one may be changed while the node runs."""
    return field(default=default, metadata={"rule": rule, "description": description, "live": live})


def _keyword_setting(default: Any, rule: rules.Rule, description: str) -> Any:
    """Return a field that is given by name only, so that it moves no positional argument."""
    metadata = _setting(default, rule, description).metadata
    return field(default=default, metadata=metadata, kw_only=True)


def parameter_name(entry: Field[Any]) -> str:
    """The ROS name of a settings field."""
    if entry.name.startswith(_GROUPS):
        return entry.name.replace("_", ".", 1)
    return entry.name


@dataclass(frozen=True)
class Rig:
    """Where the measurements come from and how their frames relate. Shared by every tool."""

    robot_topic: str = _setting(
        "robot_state", rules.NAME, "Robot state topic; its type is discovered."
    )
    robot_frame: str = _setting(
        "flange",
        rules.one_of("flange", "end_effector", POSE_TOPIC),
        "What the mount and Cartesian plans refer to. pose_topic: whatever such a topic carries.",
    )
    robot_joint_prefix: str = _setting(
        "",
        rules.TEXT,
        "Text before 'joint1', such as 'left_panda_'. Needed only with several arms.",
    )
    robot_arm: str = _keyword_setting(
        "",
        rules.ARM,
        "The arm, for its kinematics and limits. Empty: as its joints' names say.",
    )
    robot_description: str = _keyword_setting(
        "",
        rules.TEXT,
        "The URDF file of an arm other than a Franka. Empty: the robot_description topic's.",
    )
    robot_flange: str = _keyword_setting(
        "", rules.TEXT, "The URDF's link that the arm ends in. Empty: tool0, or its only end."
    )
    robot_effort: str = _keyword_setting(
        "torque",
        rules.one_of("torque", "current"),
        "What the efforts in the joint states are. Motor currents are not used.",
    )
    robot_gripper: str = _keyword_setting(
        AUTO,
        rules.one_of(AUTO, WITH_HAND, NO_GRIPPER),
        "For collisions. auto: a Franka Hand if tool.* is that, and else there may be one.",
    )
    robot_limits: str = _keyword_setting(
        "",
        rules.TEXT,
        "A joint_limits.yaml of MoveIt, which written motions keep as well as the arm's.",
    )
    robot_stiffness: Floats = _keyword_setting(
        rules.NO_GAINS,
        rules.STIFFNESS,
        "The p gains of a controller that commands torque, in N m/rad. All 0: not known.",
    )
    robot_damping: Floats = _keyword_setting(
        rules.NO_GAINS,
        rules.DAMPING,
        "That controller's d gains, in N m s/rad.",
    )
    robot_feedforward: Floats = _keyword_setting(
        rules.NO_GAINS,
        rules.FEEDFORWARD,
        "Its torque per commanded speed, in N m s/rad, added to the PD law. All 0: none.",
    )
    rod_mass: float = _keyword_setting(
        0.0,
        rules.between(0, MAX_ROD_KG),
        "In kg, with anything on its tip. It loads an arm whose gains are known. 0: not known.",
    )
    rod_compensated: bool = _keyword_setting(
        False,
        rules.FLAG,
        "Whether the robot has been told of the rod as a load, and so carries its weight.",
    )
    rod_diameter: float = _keyword_setting(
        0.0,
        rules.between(0, 0.5),
        "In metres, for the clearance. 0: the model's, which is at most 0.02 from fit.",
    )
    scene_file: str = _keyword_setting(
        "",
        rules.TEXT,
        "A .scene file of MoveIt, to stay clear of while no move_group runs.",
    )
    scene_floor: float = _keyword_setting(
        _NO_FLOOR_M,
        rules.between(_NO_FLOOR_M, 3),
        "The height of a floor in the robot's frame, in metres. -10: none.",
    )
    scene_translation: Floats = _keyword_setting(
        _NO_SHIFT, rules.TRANSLATION, "The origin of scene.file's frame in the robot's frame."
    )
    scene_rotation: Floats = _keyword_setting(
        _NO_TURN, rules.ROTATION, "That frame's axes in the robot's frame."
    )
    tip_source: str = _keyword_setting(
        "marker", rules.one_of("marker", "none"), "none runs without motion capture, in open loop."
    )
    tip_topic: str = _setting("tip_pose", rules.NAME, "Tip marker topic; its type is discovered.")
    tip_name: str = _setting(
        "", rules.TEXT, "The marker, rigid body or TF child frame, on topics that carry several."
    )
    tip_index: int = _setting(
        -1, rules.INDEX, "The marker's index, if it has no name; -1 for none."
    )
    tip_delay: float = _setting(
        0.0,
        rules.between(-MAX_TIP_DELAY_S, MAX_TIP_DELAY_S),
        "Seconds by which tip stamps are later than the measurement.",
    )
    tip_max_latency: float = _setting(
        0.15,
        rules.between(0.0, 0.8),
        "Tip stamps up to this many seconds old are late; older ones are on another clock.",
    )
    middle_topic: str = _keyword_setting(
        "", rules.TEXT, "For takes: the topic of a marker near the middle. Empty: tip.topic."
    )
    middle_name: str = _keyword_setting("", rules.TEXT, "That marker's name, as tip.name.")
    middle_index: int = _keyword_setting(-1, rules.INDEX, "That marker's index, as tip.index.")
    mount_translation: Floats = _setting(
        _NO_SHIFT,
        rules.TRANSLATION,
        "Where the rod leaves its clamp, in the frame that robot.topic reports.",
    )
    mount_rotation: Floats = _setting(
        _NO_TURN,
        rules.ROTATION,
        "The clamp's orientation in that frame. The rod lies along its +x.",
    )
    mount_direction: Floats = _keyword_setting(
        _NO_SHIFT,
        rules.TRANSLATION,
        "In place of mount.rotation: from the clamp to any point along the rod.",
    )
    mocap_up_axis: str = _setting(
        "z", rules.UP_AXIS, "The mocap's up axis. y is turned to z before the transform."
    )
    mocap_unit: str = _keyword_setting(
        "m", rules.one_of("m", "mm"), "Of a mocap type that does not fix its own."
    )
    mocap_use_tf: bool = _keyword_setting(
        True, rules.FLAG, "While the next two are at their defaults, take them from /tf_static."
    )
    mocap_translation: Floats = _setting(
        _NO_SHIFT, rules.TRANSLATION, "The mocap origin in the robot's frame."
    )
    mocap_rotation: Floats = _setting(
        _NO_TURN, rules.ROTATION, "The mocap axes in the robot's frame."
    )
    # The mount's rotation and direction in the settings that `dataclasses.replace` copies from.
    _copied_mount: InitVar[tuple[Floats, Floats] | None] = field(default=None, kw_only=True)

    def __post_init__(self, copied_mount: tuple[Floats, Floats] | None) -> None:
        for entry in fields(self):
            expected, clean = entry.metadata["rule"]
            value = getattr(self, entry.name)
            try:
                object.__setattr__(self, entry.name, clean(value))
            except (ValueError, TypeError):
                name = parameter_name(entry)
                hint = ""
                if entry.type is str and type(value) in (bool, float):
                    hint = "; put it in quotes"
                raise SettingError(f"{name} must be {expected}, not {value!r:.80}{hint}") from None
        self._require_a_gain_for_each_joint()
        if any(self.robot_stiffness) != any(self.robot_damping):
            raise SettingError("robot.stiffness and robot.damping must be given together")
        self._turn_the_mount(copied_mount)

    def _turn_the_mount(self, copied_mount: tuple[Floats, Floats] | None) -> None:
        """A direction gives the rotation, unless that is given with it or after it."""
        rotation_is_given = self.mount_rotation != _NO_TURN
        if copied_mount is not None:
            old_rotation, old_direction = copied_mount
            is_old_rotation = math.dist(self.mount_rotation, old_rotation) < _ROUNDING
            if is_old_rotation and self.mount_direction != old_direction:
                rotation_is_given = False
        if any(self.mount_direction) and not rotation_is_given:
            object.__setattr__(self, "mount_rotation", poses.x_axis_along(self.mount_direction))
        object.__setattr__(self, "_copied_mount", (self.mount_rotation, self.mount_direction))

    def _require_a_gain_for_each_joint(self) -> None:
        """Gains that are all 0 are not known, and take the arm's number of joints."""
        has_any = any(self.robot_stiffness + self.robot_damping + self.robot_feedforward)
        if self.robot_description and not has_any:
            # The file is read only when it is needed, since a later source may add robot.flange.
            return
        count = self.arm.joint_count
        for kind in ("stiffness", "damping", "feedforward"):
            gains = getattr(self, f"robot_{kind}")
            if not any(gains):
                object.__setattr__(self, f"robot_{kind}", (0.0,) * count)
            elif len(gains) != count:
                raise DescriptionError(
                    f"robot.{kind} must be a number for each joint, and the {self.arm.name} has "
                    f"{count}, not {len(gains)}{self.other_arm_hint}"
                )

    @property
    def has_marker(self) -> bool:
        """Whether motion capture measures the tip."""
        return self.tip_source == "marker"

    @property
    def has_gains(self) -> bool:
        """Whether the arm is modelled under its controller, and not taken to follow its plan."""
        return any(self.robot_stiffness)

    @property
    def floor_m(self) -> float | None:
        """The height of the floor, if one is given."""
        return None if self.scene_floor == _NO_FLOOR_M else self.scene_floor

    @property
    def scene_in_robot(self) -> Floats:
        """The frame of `scene.file` in the robot's frame."""
        return self.scene_translation + self.scene_rotation

    @property
    def roles(self) -> tuple[str, ...]:
        """The streams that are needed."""
        return ("robot", "tip") if self.has_marker else ("robot",)

    @property
    def arm(self) -> Arm:
        """The arm as far as these settings say; a message's joint names may say more."""
        if self.robot_description:
            return described_arm(self.robot_description, self.robot_flange)
        return recognise(self.robot_arm, self.robot_joint_prefix) or DEFAULT_ARM

    def arm_of(self, joint_prefix: str) -> Arm:
        """Return the arm of joints with this prefix. Raises `MessageError` if it is not known."""
        if self.robot_description:
            return self.arm
        return choose_arm(self.robot_arm, joint_prefix)

    def arm_warning(self, joint_prefix: str | None) -> str | None:
        """Return a warning if the arm of joints with this prefix is only a guess."""
        if self.robot_description:
            return None
        return unknown_arm_warning(self.robot_arm, joint_prefix)

    @property
    def names_its_arm(self) -> bool:
        """Whether these settings say which arm it is, so that no published URDF is needed."""
        return bool(self.robot_description or recognise(self.robot_arm, self.robot_joint_prefix))

    @property
    def other_arm_hint(self) -> str:
        """The end of a message about joints that do not suit an arm which is only a guess."""
        return "" if self.names_its_arm else "; for another arm, set robot.description"

    def with_published(self: "Kind", description: str | None) -> "Kind":
        """Return them with a published URDF, unless that or these settings name a known arm.

        Raises:
            DescriptionError: It is needed, and cannot be used.
        """
        if not description or self.names_its_arm or not describes_another_arm(description):
            return self
        try:
            described_arm(description, self.robot_flange)
        except DescriptionError as error:
            raise DescriptionError(f"{error}. For a Panda or an FR3, set robot.arm") from error
        return replace(self, robot_description=description)

    @property
    def given_joint_prefix(self) -> str | None:
        """`robot.joint_prefix` as joint names have it, ending in one underscore; None if unset."""
        if not self.robot_joint_prefix or self.robot_description:
            return None
        return self.robot_joint_prefix.rstrip("_") + "_"

    @property
    def mount(self) -> Floats:
        """The rod's base frame in the reported frame."""
        return self.mount_translation + self.mount_rotation

    @property
    def mocap_in_robot(self) -> Floats:
        """The frame that the mocap streams in, in the robot's frame."""
        pose = self.mocap_translation + self.mocap_rotation
        if self.mocap_up_axis == "y":
            return poses.compose(pose, _Y_UP)
        return pose

    @property
    def has_mocap(self) -> bool:
        """Whether the mocap's transform has been set."""
        return self.mocap_translation + self.mocap_rotation != poses.IDENTITY

    def with_mocap_at(self: "Kind", pose: Floats) -> "Kind":
        """Changed so that `mocap_in_robot` is `pose`."""
        if self.mocap_up_axis == "y":
            pose = poses.compose(pose, poses.inverse(_Y_UP))
        return replace(self, mocap_translation=pose[:3], mocap_rotation=pose[3:])

    def calibration(self) -> dict[str, Any]:
        """The parameters that belong in a rig file."""
        names: tuple[str, ...] = CALIBRATION if self.has_marker else _WITHOUT_A_MARKER
        if self.robot_description:
            names = (*names, "robot.description", "robot.flange")
        if self.rod_mass:
            names = (*names, "rod.mass")
        if self.rod_compensated:
            names = (*names, "rod.compensated")
        if self.has_gains:
            names = (*names, "robot.stiffness", "robot.damping")
        if any(self.robot_feedforward):
            names = (*names, "robot.feedforward")
        return {name: value for name, value in self.parameters().items() if name in names}

    def parameters(self, kind: "type[Rig] | None" = None) -> dict[str, Any]:
        """The values by ROS name, with lists for tuples; only those of `kind` if it is given."""
        values = {}
        for entry in fields(kind or self):
            value = getattr(self, entry.name)
            if isinstance(value, tuple):
                value = list(value)
            values[parameter_name(entry)] = value
        return values


def _plan_topics() -> Any:
    text = "Where plans are published; their types are discovered. Empty names are ignored."
    return _setting((*OWN_PLAN_TOPICS, "display_planned_path"), rules.TOPICS, text)


@dataclass(frozen=True)
class Settings(Rig):
    """The predictor's parameters, with `_` in place of `.`. Each field has its own description.

    Raises:
        SettingError: A value has the wrong type or is out of its range.
    """

    model: str = _setting(DEFAULT_MODEL, rules.TEXT, "A shipped model's name, a path, or auto.")
    horizon: float = _setting(1.0, rules.between(0.004, 60), "Seconds to predict.", live=True)
    rate: float = _setting(
        250.0,
        rules.between(0.1, 1000),
        "Forecasts per second, at most one per robot sample.",
        live=True,
    )
    lookahead: float = _setting(
        1.0,
        rules.between(0, 60),
        "Seconds ahead of the pose on ~/tip, at most the horizon.",
        live=True,
    )
    continuation: str = _setting(
        AUTO,
        rules.one_of(*CONTINUATIONS),
        "How the base goes on where there is no plan.",
        live=True,
    )
    display_rate: float = _setting(
        20.0, rules.between(1, 100), "Marker updates per second.", live=True
    )
    frame_id: str = _setting(
        "", rules.FRAME, "The robot's frame. Empty: as robot.topic says, or else panda_link0."
    )
    robot_timeout: float = _setting(
        0.2, rules.between(0.02, 0.5), "Seconds without a robot sample after which forecasts stop."
    )
    robot_bandwidth: float = _setting(
        ROBOT_BANDWIDTH_HZ, rules.between(2, 100), "Of the base filter, in Hz. Lower is smoother."
    )
    tip_bandwidth: float = _setting(
        TIP_BANDWIDTH_HZ, rules.between(2, 100), "Of the tip filter, in Hz. Lower is smoother."
    )
    tool_translation: Floats = _setting(
        _NO_SHIFT,
        rules.TRANSLATION,
        "For joint plans with a pose topic: the reported frame in the flange.",
    )
    tool_rotation: Floats = _setting(
        _NO_TURN, rules.ROTATION, "The reported frame's axes in the flange."
    )
    plan_topics: tuple[str, ...] = _plan_topics()
    publish_tf: bool = _setting(
        False, rules.FLAG, "Also publish the rod's base and tip as TF frames."
    )
    retime_limit_scale: float = _keyword_setting(
        1.0, rules.between(0.01, 1), "The fraction of the arm's limits that a retimed plan may use."
    )

    @classmethod
    def from_files(cls, *files: str | Path) -> "Settings":
        """Return the settings in parameter files, given by path or shipped name. The last one wins.

        Raises:
            FileError, SettingError: A file is missing, or holds a wrong name or value.
        """
        # That module needs this one.
        from prb_net_ros.settings.parameter_files import read_all

        return from_parameters(cls, read_all(files))

    @property
    def tool(self) -> Floats:
        """The reported frame in the flange, unless the robot's messages say."""
        return self.tool_translation + self.tool_rotation


@dataclass(frozen=True)
class RecorderSettings(Rig):
    """The recorder's settings."""

    directory: str = _setting(".", rules.TEXT, "Each take is a new bag folder inside this one.")
    autostart: bool = _setting(False, rules.FLAG, "Start a take at once.")
    convert: bool = _setting(True, rules.FLAG, "Convert each finished take to a dataset file.")
    plan_topics: tuple[str, ...] = _plan_topics()
    extra_topics: tuple[str, ...] = _setting(
        ("",), rules.TOPICS, "Other topics to record. Empty names are ignored."
    )


Kind = TypeVar("Kind", bound=Rig)
# The fields of both nodes, by ROS name.
FIELDS = {parameter_name(entry): entry for entry in (*fields(Settings), *fields(RecorderSettings))}


def misspelling(name: str) -> str | None:
    """Return a hint for a name that looks meant for us but is not one of ours."""
    if name in FIELDS:
        return None
    close = difflib.get_close_matches(name.lower(), FIELDS, n=1, cutoff=0.8)
    if close:
        return f"there is no parameter {name}; did you mean {close[0]}?"
    if name.startswith(tuple(f"{group}." for group in _GROUPS)):
        return f"there is no parameter {name}; see docs/interface.md"
    return None


def from_parameters(kind: type[Kind], values: Mapping[str, Any]) -> Kind:
    """Settings from ROS names. Other nodes' parameters are ignored, but not misspellings."""
    for name in values:
        problem = misspelling(name)
        if problem:
            raise SettingError(problem)
    names = {parameter_name(entry): entry.name for entry in fields(kind)}
    return kind(**{names[name]: value for name, value in values.items() if name in names})
