"""Arguments that several commands share."""

import argparse
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prb_net_ros.errors import FileError
from prb_net_ros.files import check_writable
from prb_net_ros.parameter_files import PREDICTOR, read_all, read_parameters
from prb_net_ros.settings import DEFAULT_MODEL, Kind, Rig, from_parameters

Arguments = argparse.Namespace
Parser = argparse.ArgumentParser


def command(commands: Any, run: Callable[[Arguments], Any], takes_ros_args: bool = False) -> Parser:
    """Add the command named after `run`, with its docstring as the help."""
    text = inspect.cleandoc(run.__doc__ or "")
    parser: Parser = commands.add_parser(
        run.__name__,
        help=text.splitlines()[0],
        description=text,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="Arguments after --ros-args go to ROS." if takes_ros_args else None,
    )
    parser.set_defaults(run=run, takes_ros_args=takes_ros_args)
    return parser


def between(low: float, high: float, kind: type = float) -> Callable[[str], Any]:
    """An argument type for numbers in a range."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            whole = "whole " * (kind is int)
            raise argparse.ArgumentTypeError(
                f"'{text}' is not a {whole}number from {low:g} to {high:g}"
            )
        return value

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


def add_length(parser: Parser) -> None:
    """--length."""
    parser.add_argument("--length", type=between(0.05, 20), help="clamp to marker, in metres")


def check_output(out: Path, *inputs: Path) -> None:
    """Refuse an output that cannot be written or that would replace an input."""
    for path in inputs:
        inside_bag = path.resolve() == out.resolve().parent and out.exists()
        if out.resolve() == path.resolve() or (inside_bag and out.suffix.lower() != ".csv"):
            raise FileError(f"{out} is an input; choose another output")
    check_writable(out)


def add_params(parser: Parser, default: str = "") -> None:
    """--params, spelt as the launch argument is."""
    text = "parameter files or shipped names such as vicon_bridge, separated by commas or repeated"
    parser.add_argument(
        "--params",
        action="append",
        default=[],
        metavar="FILE",
        help=text + f" (default {default})" * bool(default),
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


def read_bag(path: Path, args: Arguments) -> tuple[Any, Rig]:
    """A bag's streams, and the rig: that of a take of our recorder, overridden by the options."""
    from prb_net_ros.recordings.bags.reader import PARAMETERS_FILE, read_streams

    stored = (path if path.is_dir() else path.parent) / PARAMETERS_FILE
    rig = given_settings(Rig, args, read_parameters(stored) if stored.is_file() else None)
    return read_streams(path, rig), rig


def given_settings(kind: type[Kind], args: Arguments, stored: dict[str, Any] | None = None) -> Kind:
    """From `stored`, overridden by the parameter files, overridden by the options."""
    values = {**(stored or {}), **read_params(args)}
    flags = {
        "robot.topic": args.robot_topic,
        "tip.topic": args.tip_topic,
        "tip.name": args.tip_name,
    }
    return from_parameters(kind, values | {name: x for name, x in flags.items() if x is not None})
