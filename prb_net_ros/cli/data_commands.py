"""Commands that make dataset, trajectory and parameter files."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from prb_net_ros import conversion as conversion
from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.errors import FileError, SettingError
from prb_net_ros.files import numbered, write_text
from prb_net_ros.geometry.arm import DEFAULT_ARM, Arm, joint_names, unknown_arm_warning
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.parameter_files import read_all
from prb_net_ros.recordings import excitation
from prb_net_ros.recordings.dataset import write_dataset
from prb_net_ros.safety.limits import Limit
from prb_net_ros.safety.rig_limits import arm_and_limits
from prb_net_ros.settings import Rig, from_parameters

# Default durations: of a CSV, of a goal (which must fit on a command line), of moves and pauses,
# and of a simulation.
_EXCITED_S, _GOAL_S, _MOVES_S, _SIMULATED_S = 60.0, 30.0, 42.0, 30.0
_PAPER_MOUNT = "paper_mount"


def _read_bag(args: Arguments, updates_params: bool = False) -> tuple[Any, Rig]:
    options.check_outputs(args, [args.out], [args.bag], updates_params=updates_params)
    streams, rig = options.read_bag(args.bag, args)
    if not rig.has_marker:
        raise SettingError("this needs a marker, but tip.source is none; give the bag to `fit`")
    return streams, rig


def convert(args: Arguments) -> None:
    """Turn a bag into a dataset file and report on its quality. Needs no ROS.

    Reads rosbag2 (SQLite or MCAP; split, compressed or cut off) and ROS 1 bags. A take of our
    recorder brings its calibration along; --params overrides it. At a long occlusion the
    output is split into OUT.csv, OUT_2.csv and so on.
    """
    streams, rig = _read_bag(args)
    with streams.explained():
        recordings, report, problem = conversion.convert(streams, rig, args.cutoff, args.max_gap)
    print("\n".join(report))
    if problem and args.strict:
        raise FileError(f"nothing was written: {problem}")
    paths = [numbered(args.out, number + 1) for number in range(len(recordings))]
    options.check_outputs(args, paths, [args.bag])
    for path, recording in zip(paths, recordings, strict=True):
        write_dataset(path, recording)
        print(f"wrote:      {path} ({len(recording) * STEP_S:.1f} s)")
    if problem:
        print(f"prb-net: WARNING: do not learn from this file: {problem}", file=sys.stderr)


def calibrate(args: Arguments) -> None:
    """Find the mocap's frame and delay and the rod's mount from a bag.

    A take with the marker on the tip gives all of them for a fairly stiff rod; add --length.
    For a soft rod, or to be exact, record the marker on the clamp, then on a stiff stick in
    the clamp, and pass the first result to the second run with --params.
    """
    from prb_net_ros.calibration.calibrate import calibrate as solve
    from prb_net_ros.calibration.robot_frame import with_frame_of_take
    from prb_net_ros.fitting.extrinsics import given_rig_fits

    streams, rig = _read_bag(args, updates_params=True)
    rig, frame_notes = with_frame_of_take(rig, streams)
    write_rig = options.rig_writer(args.out, args)
    with streams.explained():
        result = solve(streams, rig, args.length, partial(given_rig_fits, streams, args.length))
    print("\n".join([*streams.warnings, *result.report, *frame_notes]))
    if any(name.startswith("mocap") for name in result.undetermined):
        raise FileError("this take does not determine the mocap's frame, so nothing was written")
    write_rig(result.rig)
    print(f"wrote {args.out}")


def _trajectory(
    args: Arguments,
    arm: Arm,
    step_s: float,
    start: Any,
    duration_s: float,
    limits: Sequence[Limit] = (),
) -> excitation.JointSamples:
    return excitation.excite(
        duration_s=args.duration or duration_s,
        amplitude_rad=args.amplitude,
        step_s=step_s,
        seed=args.seed,
        start_rad=tuple(start or excitation.READY_RAD),
        highest_hz=args.highest,
        sweep_rad=args.sweep,
        arm=arm,
        limits=limits,
    )


def _present_pose(args: Arguments, rig: Rig) -> tuple[Any, str]:
    """Return the joints' angles, if they are needed or given, and the prefix of their names."""
    prefix = rig.given_joint_prefix or rig.arm.joint_prefix
    if args.start or not args.goal:
        return args.start, prefix
    from prb_net_ros.ros.tools.listening import present_joints

    angles, heard = present_joints(rig, args.ros_args)
    return angles, prefix if heard is None else heard


def excite(args: Arguments) -> None:
    """Write a smooth, rich joint trajectory for the arm to run.

    It starts and ends at rest and uses at most 80% of the arm's limits. It knows nothing of
    obstacles or of how far the rod will swing: begin with a small amplitude. Where there is room,
    add --sweep 0.5, which makes the calibration and the model hold across the workspace.

    The CSV has t, q_1..7, dq_1..7 and ddq_1..7. With --goal it is a goal for a joint trajectory
    controller instead, which starts where the arm now stands. The && sends nothing on a failure:

      prb-net excite --goal --out goal.yaml && prb-net send goal.yaml
    """
    if not (args.out or args.goal):
        raise SettingError("give --out, or --goal to print a goal")
    rig = options.given_settings(Rig, args)
    if args.limits:
        rig = replace(rig, robot_limits=args.limits)
    options.check_outputs(args, [args.out], options.limits_file(rig))
    start, prefix = _present_pose(args, rig)
    arm, limits = arm_and_limits(rig, prefix)
    if warning := unknown_arm_warning(rig.robot_arm, prefix):
        print(f"prb-net: WARNING: {warning}", file=sys.stderr)

    step_s = 0.002 if args.goal else 1 / args.rate
    if args.moves or not rig.has_marker:
        if args.sweep:
            raise SettingError("--sweep does not go with short moves, whose pauses must be still")
        start_rad = tuple(start or excitation.READY_RAD)
        trajectory = excitation.moves_and_pauses(
            args.duration or _MOVES_S, args.amplitude, step_s, args.seed, start_rad, arm, limits
        )
        waypoint_step_s = 0.1
    else:
        duration_s = _GOAL_S if args.goal else _EXCITED_S
        trajectory = _trajectory(args, arm, step_s, start, duration_s, limits)
        waypoint_step_s = min(0.1, 1 / (5 * args.highest))

    if args.goal:
        goal = trajectory.as_goal(joint_names(prefix), waypoint_step_s)
        if args.out:
            write_text(args.out, goal)
        else:
            print(goal, end="")
    else:
        trajectory.write(args.out)
    reached_rad = abs(trajectory.joints[0] - trajectory.joints[0, 0]).max()
    usage = trajectory.limit_usage()
    summary = f"joints move up to {reached_rad:.2f} rad, at {usage:.0%} of the limits"
    print(
        f"wrote {args.out}: {summary}" if args.out else summary,
        file=sys.stdout if args.out else sys.stderr,
    )


def simulate(args: Arguments) -> None:
    """Write a simulated dataset file: a rod on a Panda that runs `excite`'s motion.

    The rod is a shipped name (foam, aluminium) or a file such as `identify` writes.
    """
    from prb_net_ros.simulation.rod import read_rod
    from prb_net_ros.simulation.simulate import simulate_arm

    options.check_outputs(args, [args.out])
    mount = from_parameters(Rig, read_all(args.params or [_PAPER_MOUNT])).mount
    trajectory = _trajectory(args, DEFAULT_ARM, STEP_S, args.start, _SIMULATED_S)
    recording = simulate_arm(
        read_rod(args.rod), trajectory, mount, args.elements, not args.no_twist
    )
    write_dataset(args.out, recording)
    print(f"wrote {args.out}: {recording.time_s[-1]:g} s of simulated data")


def _add_motion(parser: Parser, durations: str, amplitude_rad: float, start: str) -> None:
    parser.add_argument(
        "--duration",
        type=options.between(4, 3600),
        metavar="N",
        help=f"seconds (default {durations})",
    )
    options.add_number(
        parser, "--amplitude", amplitude_rad, 0.001, 1.5, "most radians from the start"
    )
    options.add_number(parser, "--highest", 1.5, 0.2, 10, "the highest frequency, in Hz")
    options.add_number(parser, "--sweep", 0.0, 0, 1.5, "most radians of slow reorientation on top")
    options.add_number(parser, "--seed", 0, 0, 2**31, "another seed gives another motion")
    parser.add_argument(
        "--start", nargs=7, type=options.between(-7, 7), metavar="Q",
        help=f"joint angles to start and end at (default: {start})",
    )  # fmt: skip


def _add_bag(parser: Parser, output: str) -> None:
    parser.add_argument("bag", type=Path, help="a bag folder, or a .db3, .mcap or .bag file")
    options.add_out(parser, output)
    options.add_rig(parser)


def register(commands: Any) -> None:
    """Add these commands."""
    parser = options.command(commands, excite, takes_ros_args=True)
    options.add_out(parser, "the file to write; a goal is otherwise printed", required=False)
    parser.add_argument("--goal", action="store_true", help="write a FollowJointTrajectory goal")
    parser.add_argument(
        "--moves",
        action="store_true",
        help="short moves and pauses (default if tip.source is none)",
    )
    _add_motion(
        parser,
        f"{_EXCITED_S:g}; {_GOAL_S:g} for a goal; {_MOVES_S:g} for moves",
        0.15,
        "Franka's ready pose; for a goal, the present one",
    )
    options.add_rig(parser)
    options.add_limits(parser)
    options.add_number(parser, "--rate", 1000.0, 50, 1000, "rows per second")

    parser = options.command(commands, calibrate)
    _add_bag(parser, "the parameter file to write")
    options.add_length(parser)

    parser = options.command(commands, convert)
    _add_bag(parser, "the dataset file to write")
    options.add_number(parser, "--cutoff", conversion.CUTOFF_HZ, 1, 50, "of the low-pass, in Hz")
    options.add_number(parser, "--max-gap", conversion.MAX_GAP_S, 0.01, 1, "seconds to bridge")
    parser.add_argument(
        "--strict", action="store_true", help="write nothing if the physical check fails"
    )

    parser = options.command(commands, simulate)
    parser.add_argument("rod", help="a shipped name or a rod file")
    options.add_out(parser, "the CSV file to write")
    _add_motion(parser, f"{_SIMULATED_S:g}", 0.3, "Franka's ready pose")
    options.add_params(parser, _PAPER_MOUNT)
    options.add_number(parser, "--elements", 7, 1, 64, "joints of the chain")
    parser.add_argument("--no-twist", action="store_true", help="the paper's two-axis joints")
