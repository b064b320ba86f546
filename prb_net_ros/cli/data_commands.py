"""Commands that make dataset and parameter files."""

import shlex
import sys
from pathlib import Path
from typing import Any

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.cli import excite_command, options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.common.errors import NOT_CALIBRATED_EXIT_CODE, FileError, SettingError
from prb_net_ros.common.files import numbered
from prb_net_ros.fitting import conversion
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.settings import Rig, from_parameters
from prb_net_ros.settings.parameter_files import read_all

_SIMULATED_S = 30.0
_PAPER_MOUNT = "paper_mount"


def _read_bag(args: Arguments, updates_params: bool = False) -> tuple[Any, Rig]:
    options.check_outputs(args, [args.out], [args.bag], updates_params=updates_params)
    streams, rig = options.read_bag(args.bag, args)
    if not rig.has_marker:
        raise SettingError("this needs a marker, but tip.source is none; give the bag to `fit`")
    return streams, rig


def _after_a_first_take(args: Arguments) -> str:
    """Return the report's line on what to do with a take that has no calibration."""
    has_options = args.params or args.robot_topic or args.tip_topic or args.tip_name
    same_options = ", with the same --params and topics" if has_options else ""
    return (
        f"next:       run `prb-net fit {shlex.quote(str(args.bag))} --out rod.onnx`{same_options}. "
        "It writes a model, and the calibration as rod.rig.yaml; add that file to the parameters"
    )


def convert(args: Arguments) -> int:
    """Turn a bag into a dataset file and report on its quality. Needs no ROS.

    Reads rosbag2 (SQLite or MCAP; split, compressed or cut off) and ROS 1 bags. A take of our
    recorder brings its calibration along; --params overrides it. At a long occlusion the
    output is split into OUT.csv, OUT_2.csv and so on.
    """
    streams, rig = _read_bag(args)
    with streams.explained():
        recordings, report, problem = conversion.convert(streams, rig, args.cutoff, args.max_gap)
    print("\n".join(report))
    is_first_take = problem == conversion.NOT_CALIBRATED
    if is_first_take:
        print(_after_a_first_take(args))
    if is_first_take and args.strict:
        return NOT_CALIBRATED_EXIT_CODE
    if problem and args.strict:
        raise FileError(f"nothing was written: {problem}")
    paths = [numbered(args.out, number + 1) for number in range(len(recordings))]
    options.check_outputs(args, paths, [args.bag])
    for path, recording in zip(paths, recordings, strict=True):
        write_dataset(path, recording)
        print(f"wrote:      {path} ({len(recording) * STEP_S:.1f} s)")
    if is_first_take:
        print("note:       do not learn from this file; give `fit` the bag itself")
    elif problem:
        print(f"prb-net: WARNING: do not learn from this file: {problem}", file=sys.stderr)
    return 0


def calibrate(args: Arguments) -> None:
    """Find the mocap's frame and delay and the rod's mount from a bag.

    A take with the marker on the tip gives all of them for a fairly stiff rod; add --length.
    For a soft rod, or to be exact, record the marker on the clamp, then on a stiff stick in
    the clamp, and pass the first result to the second run with --params.
    """
    from prb_net_ros.fitting.calibration.calibrate import calibrate as solve
    from prb_net_ros.fitting.calibration.robot_frame import with_frame_of_take

    streams, rig = _read_bag(args, updates_params=True)
    rig, frame_notes = with_frame_of_take(rig, streams)
    write_rig = options.rig_writer(args.out, args)
    with streams.explained():
        result = solve(streams, rig, args.length)
    print("\n".join([*streams.warnings, *result.report, *frame_notes]))
    if any(name.startswith("mocap") for name in result.undetermined):
        raise FileError("this take does not determine the mocap's frame, so nothing was written")
    write_rig(result.rig)
    print(f"wrote {args.out}")


def simulate(args: Arguments) -> None:
    """Write a simulated dataset file: a rod on a Panda that runs `excite`'s motion.

    The rod is a shipped name (foam, aluminium) or a file such as `identify` writes.
    """
    from prb_net_ros.recordings.rod_file import read_rod
    from prb_net_ros.training.simulation.simulate import simulate_arm

    options.check_outputs(args, [args.out])
    mount = from_parameters(Rig, read_all(args.params or [_PAPER_MOUNT])).mount
    options.require_joints("--start", args.start, Rig(robot_arm=DEFAULT_ARM.name))
    trajectory = excite_command.tones(args, DEFAULT_ARM, STEP_S, args.start, _SIMULATED_S)
    rod = read_rod(args.rod)
    recording = simulate_arm(rod, trajectory, mount, args.elements, twist=not args.no_twist)
    write_dataset(args.out, recording)
    print(f"wrote {args.out}: {recording.time_s[-1]:g} s of simulated data")


def _add_bag(parser: Parser, output: str) -> None:
    parser.add_argument("bag", type=Path, help="a bag folder, or a .db3, .mcap or .bag file")
    options.add_out(parser, output)
    options.add_rig(parser)


def register(commands: Any) -> None:
    """Add these commands."""
    excite_command.register(commands)

    parser = options.command(commands, calibrate)
    _add_bag(parser, "the parameter file to write")
    options.add_length(parser)

    parser = options.command(commands, convert)
    _add_bag(parser, "the dataset file to write")
    options.add_number(parser, "--cutoff", conversion.CUTOFF_HZ, 1, 50, "of the low-pass, in Hz")
    options.add_number(parser, "--max-gap", conversion.MAX_GAP_S, 0.01, 1, "seconds to bridge")
    parser.add_argument(
        "--strict",
        action="store_true",
        help="write nothing if the physical check fails, or if the rig is not calibrated yet "
        f"(exit code {NOT_CALIBRATED_EXIT_CODE})",
    )

    parser = options.command(commands, simulate)
    parser.add_argument("rod", help="a shipped name or a rod file")
    options.add_out(parser, "the CSV file to write")
    excite_command.add_motion(parser, f"{_SIMULATED_S:g}", 0.3, "Franka's ready pose")
    options.add_params(parser, _PAPER_MOUNT)
    options.add_number(parser, "--elements", 7, 1, 64, "joints of the chain")
    parser.add_argument("--no-twist", action="store_true", help="the paper's two-axis joints")
