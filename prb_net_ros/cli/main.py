"""Entry points: one clear message and a non-zero exit for whatever the user can fix."""

import argparse
import logging
import os
import shlex
import signal
import sys
import textwrap
from collections.abc import Mapping, Sequence

from prb_net_ros.common.errors import PrbNetError

_TRAINING_MODULES = ("jax", "jaxlib", "equinox", "optax", "tqdm")
_GROUPS = {
    "Try it without a robot": ("demo", "sim", "replay"),
    "Make a model of your rod": ("doctor", "recorder", "excite", "fit", "calibrate"),
    "Forecast, and review forecasts": ("predictor", "evaluate", "predict"),
    "Plan a motion": ("retime", "place", "steer"),
    "Move the arm": ("send", "calm"),
    "Train on more data": ("convert", "train", "identify", "simulate"),
    "Measure and develop": ("bench", "compare", "pretrain"),
}
_HELP_WIDTH = 80
_HELP_INDENT = 13


def _overview(commands: Mapping[str, argparse.ArgumentParser]) -> str:
    """Return each command's first line, under what a user wants to do."""
    lines = []
    for title, names in _GROUPS.items():
        lines.append(f"\n{title}:")
        for name in names:
            summary = str(commands[name].description).splitlines()[0]
            lines += textwrap.wrap(
                summary,
                _HELP_WIDTH,
                initial_indent=f"  {name}".ljust(_HELP_INDENT),
                subsequent_indent=" " * _HELP_INDENT,
            )
    return "\n".join(lines)


def build_parser() -> argparse.ArgumentParser:
    """Every command."""
    from prb_net_ros import __version__
    from prb_net_ros.cli import (
        data_commands,
        fit_command,
        model_commands,
        options,
        place_command,
        retime_command,
        ros_commands,
        send_command,
        sim_command,
        steer_command,
    )

    parser = options.NumberParser(
        prog="prb-net",
        usage="%(prog)s [-h] [--version] COMMAND ...",
        epilog="New here? Run `prb-net demo`, and then follow docs/tutorial.md.\n"
        "`prb-net COMMAND --help` explains each command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(
        prog=parser.prog, metavar="COMMAND", required=True, help=argparse.SUPPRESS
    )
    modules = (
        ros_commands,
        fit_command,
        retime_command,
        place_command,
        steer_command,
        send_command,
        sim_command,
        data_commands,
        model_commands,
    )
    for module in modules:
        module.register(commands)
    purpose = "Forecast and steer the tip of a flexible rod that a robot arm holds."
    parser.description = f"{purpose}\n{_overview(commands.choices)}"
    return parser


def _advice_on_missing(module: str) -> str:
    """Say how to get a package for this interpreter, which is often not the shell's `python3`."""
    missing = f"{module} is missing from {sys.executable}"
    install = f"{shlex.quote(sys.executable)} -m pip install"
    if module in _TRAINING_MODULES:
        return f"this command needs the `train` extra ({missing}): {install} '.[train]'"
    if module == "mujoco":
        return f"this command needs MuJoCo ({missing}): {install} mujoco"
    if module == "rclpy" or module.endswith(("_msgs", "_srvs", "_interfaces")):
        return (
            f"this command needs ROS 2 ({missing}): source its setup file, or in the checkout "
            f"run {install} '.[standalone]'"
        )
    return (
        f"the Python package {missing}. In the checkout, run {install} -r requirements-ros.txt. "
        "If it is in a virtual environment, build with that one's `python -m colcon build`"
    )


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code."""
    split = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
    log = logging.getLogger("prb_net_ros")
    handler = logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        parser = build_parser()
        args = parser.parse_args(arguments[:split] or ["--help"])
        args.ros_args = list(arguments[split:])
        if args.ros_args and not args.takes_ros_args:
            parser.error("this command takes no --ros-args")
        return int(args.run(args) or 0)
    except PrbNetError as error:
        print(f"prb-net: {error}", file=sys.stderr)
    except MemoryError:
        print("prb-net: out of memory; split the input into shorter files", file=sys.stderr)
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        print(f"prb-net: {_advice_on_missing(package)}", file=sys.stderr)
    finally:
        log.removeHandler(handler)
    return 1


def main(command: Sequence[str] = ()) -> None:
    """`prb-net`."""
    signals = []
    # Our matrices are small: more threads would only spin, on cores that a controller needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    def interrupt(number: int, _: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    # SIGTERM unwinds like Ctrl-C, so that partial files and child processes are cleared away.
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    try:
        code = run([*command, *sys.argv[1:]])
        sys.stdout.flush()
    except KeyboardInterrupt:
        code = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141
    except Exception:
        # An extension module that is interrupted while loading raises an error of its own.
        if not signals:
            raise
        code = 130
    sys.exit(code)


def predictor() -> None:
    """`ros2 run prb_net_ros predictor`."""
    main(["predictor"])


def recorder() -> None:
    """`ros2 run prb_net_ros recorder`."""
    main(["recorder"])
