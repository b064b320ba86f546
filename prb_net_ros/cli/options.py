"""Arguments that several commands share."""

import argparse
import functools
import inspect
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from prb_net_ros.arm import urdf
from prb_net_ros.common.errors import FileError, SettingError
from prb_net_ros.common.files import check_writable, expand_home, find_shipped, write_text
from prb_net_ros.geometry import rotations
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.scene_file import scene_of
from prb_net_ros.settings import DEFAULT_MODEL, Kind, Rig, from_parameters
from prb_net_ros.settings.parameter_editing import updated_text
from prb_net_ros.settings.parameter_files import (
    PREDICTOR,
    file_names,
    overridden,
    read_all,
    read_parameters,
    spellings,
    write_parameters,
)

Arguments = argparse.Namespace
Parser = argparse.ArgumentParser
# The value of --scene that stands for the scene of a running move_group.
MOVEIT = "moveit"
# A larger angle was probably given in degrees.
_MAX_ANGLE_RAD = 7
_POINT_SIZE = 3
# No option starts like this, so it is a value: -1e-05, -.5, -1., -inf, or YAML's -.inf.
_NEGATIVE_NUMBER = re.compile(r"-\.?(\d.*|inf|infinity|nan)$", re.IGNORECASE)
# How Python, numpy and rclpy print a list or a tuple, and how numpy prints one of its entries.
_PRINTED_LIST = re.compile(r"(?:array\((?:'d', *)?\[(.*)\]\)|\[(.*)\]|\((.*)\))", re.DOTALL)
_NUMPY_NUMBER = re.compile(r"np\.(?:float|int)\d+\((.*)\)")


def _number(text: str) -> float:
    """Return the number that a text spells, or NaN."""
    wrapped = _NUMPY_NUMBER.fullmatch(text)
    try:
        return float(wrapped[1] if wrapped else text)
    except ValueError:
        return math.nan


def _list_entries(text: str) -> list[str]:
    """Split a printed list at its commas, or else at its spaces.

    It is never split at both, so that a decimal comma cannot pass for two numbers.
    """
    if printed := _PRINTED_LIST.fullmatch(text):
        text = "".join(filter(None, printed.groups()))
    return [entry.strip() for entry in text.split("," if "," in text else None)]


def _leading_lists(words: list[str]) -> dict[int, tuple[list[str], list[str]]]:
    """Return, by its length, each list of numbers that the first words hold, with the rest."""
    found: dict[int, tuple[list[str], list[str]]] = {}
    # The shell has split a list without quotes at its spaces.
    for used in range(1, len(words) + 1):
        entries = _list_entries(" ".join(words[:used]).strip())
        if all(math.isfinite(_number(entry)) for entry in entries):
            found.setdefault(len(entries), (entries, words[used:]))
    return found


class _Joints(argparse.Action):
    """Stores the angles that `NumberParser` has joined into one word."""

    def __call__(self, parser: Any, args: Any, values: Any, option_string: Any = None) -> None:
        angle = between(-_MAX_ANGLE_RAD, _MAX_ANGLE_RAD)
        try:
            setattr(args, self.dest, [angle(word) for word in values.split()])
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, str(error)) from error


class NumberParser(argparse.ArgumentParser):
    """A parser that takes numbers, and lists of them, as ROS and Python print them.

    The parsers of its commands are of this class too.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # argparse takes -1e-05 for an option, and has no public way to change that.
        self._negative_number_matcher = _NEGATIVE_NUMBER

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse, with each list after an option such as --start split into its numbers."""
        remaining = list(sys.argv[1:] if args is None else args)
        words = []
        while remaining and remaining[0] != "--":
            word = remaining.pop(0)
            flag, _, attached = word.partition("=")
            action = self._option_string_actions.get(flag)
            count = action.nargs if action and action.type is not Path else None
            following = [attached, *remaining] if attached else remaining
            if isinstance(action, _Joints):
                numbers, remaining = self._take_joints(flag, following)
                words.append(f"{flag}={' '.join(numbers)}")
            elif isinstance(count, int) and count > 1:
                numbers, remaining = self._take_list(flag, count, following)
                words += [flag, *numbers]
            else:
                words.append(word)
        return super().parse_known_args([*words, *remaining], namespace)

    def _take_list(self, flag: str, count: int, words: list[str]) -> tuple[list[str], list[str]]:
        """Return the `count` numbers that the first words hold, and the words after them."""
        return _leading_lists(words).get(count) or self._refuse_list(flag, str(count))

    def _take_joints(self, flag: str, words: list[str]) -> tuple[list[str], list[str]]:
        """Return the same for an arm's angles, after which the three of a point may follow."""
        found = _leading_lists(words)
        counts = [count for count in found if count in urdf.JOINT_COUNTS]
        if not counts:
            self._refuse_list(flag, "7, or for another arm 5 to 7,")
        before_a_point = max(found) - _POINT_SIZE
        return found[before_a_point if before_a_point in counts else max(counts)]

    def _refuse_list(self, flag: str, count: str) -> NoReturn:
        self.error(
            f"argument {flag}: expected {count} finite numbers with decimal points, separated "
            "either by spaces or by commas"
        )


def _with_home_expanded(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_home_expanded(item) for item in value]
    if isinstance(value, Path):
        return expand_home(value)
    return value


def command(commands: Any, run: Callable[[Arguments], Any], takes_ros_args: bool = False) -> Parser:
    """Add the command named after `run`, with its docstring as the help.

    Every argument of type `Path` reaches `run` with a leading `~` expanded.
    """

    @functools.wraps(run)
    def run_with_paths(args: Arguments) -> Any:
        for name, value in vars(args).items():
            setattr(args, name, _with_home_expanded(value))
        return run(args)

    text = inspect.cleandoc(run.__doc__ or "")
    parser: Parser = commands.add_parser(
        run.__name__,
        help=text.splitlines()[0],
        description=text,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="Arguments after --ros-args go to ROS." if takes_ros_args else None,
    )
    parser.set_defaults(run=run_with_paths, takes_ros_args=takes_ros_args)
    return parser


def between(low: float, high: float, kind: type = float) -> Callable[[str], Any]:
    """An argument type for numbers in a range."""

    def parse(text: str) -> Any:
        value = _number(text)
        if not low <= value <= high or (kind is int and not value.is_integer()):
            whole = "whole " if kind is int else ""
            raise argparse.ArgumentTypeError(
                f"'{text}' is not a {whole}number from {low:g} to {high:g}"
            )
        return kind(value)

    return parse


def add_number(
    parser: Parser, flag: str, default: float, low: float, high: float, text: str
) -> None:
    """An option with a range and a default, of the default's type."""
    kind = between(low, high, type(default))
    parser.add_argument(
        flag, type=kind, default=default, metavar="N", help=f"{text} (default {default:g})"
    )


def add_model(parser: Parser) -> None:
    """--model."""
    parser.add_argument(
        "--model", default=DEFAULT_MODEL, help="a shipped name or a path (default %(default)s)"
    )


def add_out(parser: Parser, text: str, required: bool = True) -> None:
    """--out."""
    parser.add_argument("--out", type=Path, required=required, help=text)


def add_html(parser: Parser) -> None:
    """Add --html."""
    parser.add_argument("--html", type=Path, help="save a report with a 3-D view, as one file")


def add_length(parser: Parser) -> None:
    """--length."""
    parser.add_argument("--length", type=between(0.05, 20), help="clamp to marker, in metres")


def _is_within(out: Path, given: Path) -> bool:
    """Whether `out` is the file `given`, under any name, or an existing part of that bag."""
    if os.path.realpath(out) == os.path.realpath(given):
        return True
    if not (out.exists() and given.exists()):
        return False
    if out.samefile(given):
        return True
    out = out.resolve()
    given = given.resolve()
    # One file of a bag stands for the others beside it.
    folder = given if given.is_dir() else given.parent
    of_a_bag = given.is_dir() or (folder / "metadata.yaml").exists()
    beside = folder == out.parent
    return of_a_bag and beside and out.suffix.lower() != ".csv"


def check_outputs(
    args: Arguments,
    outputs: Iterable[Path | None],
    inputs: Iterable[Path | None] = (),
    model: str | None = None,
    updates_params: bool = False,
) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input.

    The command's model, rod and parameter files are inputs too. A command that `updates_params`
    keeps a parameter file's other entries, and so may write to one.
    """
    named = [
        (model or getattr(args, "model", None), "models", ".onnx"),
        (getattr(args, "rod", None), "config/rods", ".yaml"),
    ]
    if not updates_params:
        for file_name in file_names(getattr(args, "params", ())):
            named.append((file_name, "config", ".yaml"))
    given = list(filter(None, inputs))
    for name, folder, suffix in named:
        if name:
            # A missing input gets its own message when it is read.
            with suppress(FileError):
                given.append(find_shipped(name, folder, suffix))
    written: list[Path] = []
    for out in filter(None, outputs):
        check_writable(out)
        if any(_is_within(out, path) for path in given):
            raise FileError(f"{out} is an input; choose another output")
        if out.resolve() in written:
            raise FileError(f"{out} is named for two outputs; choose another")
        written.append(out.resolve())


def add_params(parser: Parser, default: str = "") -> None:
    """--params, spelt as the launch argument is."""
    text = "parameter files or shipped names such as vicon_bridge, separated by commas or repeated"
    parser.add_argument(
        "--params",
        action="append",
        default=[],
        metavar="FILE",
        help=f"{text} (default {default})" if default else text,
    )


def add_rig(parser: Parser) -> None:
    """The options that say which topics to read and how."""
    add_params(parser)
    parser.add_argument("--robot-topic", help="needed only if several topics could be the robot")
    parser.add_argument("--tip-topic", help="needed only if several topics could be the tip")
    parser.add_argument("--tip-name", help="the marker, body or frame on a topic with several")


def read_params(args: Arguments, node: str = PREDICTOR) -> dict[str, Any]:
    """The values in the files of --params, for the namespace among the ROS arguments."""
    spaces = [text.partition(":=")[2] for text in args.ros_args if text.startswith("__ns:=")]
    return read_all(args.params, node, spaces[-1] if spaces else "")


def rig_of(bag: Path | None, args: Arguments) -> Rig:
    """Return the rig that our recorder stored with a take, overridden by the options."""
    from prb_net_ros.recordings.bags.reader import PARAMETERS_FILE, is_bag, recorded_description

    stored = None
    if bag is not None:
        folder = bag if bag.is_dir() else bag.parent
        if (folder / PARAMETERS_FILE).is_file():
            stored = read_parameters(folder / PARAMETERS_FILE)
    rig = given_settings(Rig, args, stored)
    if bag is None or rig.names_its_arm or not is_bag(bag):
        return rig
    return rig.with_published(recorded_description(bag, rig.robot_topic))


def read_bag(path: Path, args: Arguments) -> tuple[Any, Rig]:
    """Return a bag's streams and its rig."""
    from prb_net_ros.recordings.bags.reader import read_streams

    rig = rig_of(path, args)
    return read_streams(path, rig), rig


def add_limits(parser: Parser) -> None:
    """Add --limits."""
    parser.add_argument(
        "--limits",
        type=Path,
        metavar="FILE",
        help="a joint_limits.yaml of MoveIt, to keep as well (default: robot.limits)",
    )


def warn(text: str) -> None:
    """Print a warning."""
    print(f"prb-net: WARNING: {text}", file=sys.stderr)


def write_goal(goal: str, out: Path | None) -> None:
    """Write a goal's text to a file, or else print it."""
    if out is None:
        print(goal, end="")
        return
    write_text(out, goal)
    print(f"wrote {out}")


def add_joints(parser: Parser, flag: str, text: str) -> None:
    """Add an option that takes all joints' angles."""
    parser.add_argument(flag, action=_Joints, metavar="Q ...", help=text)


def require_joints(flag: str, angles_rad: Sequence[float] | None, rig: Rig) -> None:
    """Raise `SettingError` if an option has angles, and not one for each of the arm's joints."""
    arm = rig.arm
    if angles_rad and len(angles_rad) != arm.joint_count:
        raise SettingError(
            f"{flag}: expected {arm.joint_count} finite numbers for the {arm.name}, not "
            f"{len(angles_rad)}{rig.other_arm_hint}"
        )


def add_scene(parser: Parser) -> None:
    """Add --scene and --floor."""
    parser.add_argument(
        "--scene",
        metavar="FILE",
        help=f"a .scene file to stay clear of, or '{MOVEIT}' to ask move_group for its "
        "scene (default: scene.file)",
    )
    parser.add_argument(
        "--floor",
        type=between(-9, 3),
        metavar="Z",
        help="the floor's height in the robot's frame, in metres (default: scene.floor)",
    )


def with_motion_options(rig: Kind, args: Arguments) -> Kind:
    """Return the settings with --limits, --scene and --floor in place of their parameters."""
    if args.limits is not None:
        rig = replace(rig, robot_limits=args.limits)
    if args.scene is not None:
        if not args.scene.strip():
            raise SettingError(f"--scene needs a file, or '{MOVEIT}'")
        rig = replace(rig, scene_file="" if args.scene == MOVEIT else args.scene)
    if args.floor is not None:
        rig = replace(rig, scene_floor=args.floor)
    return rig


def given_scene(rig: Rig, args: Arguments, joint_prefix: str) -> Scene:
    """Return the scene that the options name, for the arm whose joints have this prefix."""
    if args.scene != MOVEIT:
        return scene_of(rig)
    from prb_net_ros.ros.planning_scene import ask_move_group

    return ask_move_group(rig, rig.arm.root_frame(joint_prefix), args.ros_args).with_floor(
        rig.floor_m
    )


def motion_files(rig: Rig) -> list[Path]:
    """Return the files that the settings name, as inputs that must not be replaced."""
    names = rig.robot_limits, rig.scene_file, rig.robot_description
    return [expand_home(name) for name in names if name and not urdf.is_text(name)]


def given_settings(kind: type[Kind], args: Arguments, stored: dict[str, Any] | None = None) -> Kind:
    """Return `stored`, overridden by the parameter files and then by the options."""
    values = overridden(stored or {}, read_params(args))
    flags = {
        "robot.topic": args.robot_topic,
        "tip.topic": args.tip_topic,
        "tip.name": args.tip_name,
    }
    given = {name: value for name, value in flags.items() if value is not None}
    return from_parameters(kind, overridden(values, given))


def _calibration_for(out: Path, rig: Rig) -> dict[str, Any]:
    """Return a rig file's values. A take's URDF is copied beside it, so that the take may go."""
    from prb_net_ros.recordings.bags.reader import PARAMETERS_FILE

    values = rig.calibration()
    description = rig.arm.description
    if description is None:
        return values
    if description.folder is None or (description.folder / PARAMETERS_FILE).exists():
        copy = out.with_name(f"{out.name}.urdf")
        write_text(copy, description.portable_text())
        return values | {"robot.description": copy.name}
    return values | {"robot.description": str(expand_home(rig.robot_description).absolute())}


def rig_writer(out: Path, args: Arguments) -> Callable[[Rig], None]:
    """Return a function that writes a calibration. A file of --params keeps its other entries.

    Raises now, before the work, if that cannot be done.
    """
    given = [expand_home(name) for name in file_names(args.params)]
    is_given = out.exists() and any(path.exists() and out.samefile(path) for path in given)
    if not is_given:
        return lambda rig: write_parameters(out, _calibration_for(out, rig))

    def updated(rig: Rig, values: dict[str, Any]) -> str:
        if any(rig.mount_direction) and spellings(out, "mount.direction"):
            # The file must not be left with a direction that its new rotation contradicts.
            rod_axis = rotations.to_matrix(np.array(rig.mount_rotation))[:, 0]
            values["mount.direction"] = rod_axis.round(6).tolist()
        return updated_text(out, values)

    before = given_settings(Rig, args)
    updated(before, before.calibration())
    return lambda rig: write_text(out, updated(rig, _calibration_for(out, rig)))
