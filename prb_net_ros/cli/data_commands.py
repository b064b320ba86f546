"""Commands that make dataset, trajectory and parameter files."""

from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.data import convert as conversion
from prb_net_ros.data import excitation
from prb_net_ros.data.dataset import write_dataset
from prb_net_ros.errors import FileError
from prb_net_ros.files import check_writable
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.settings import Rig, from_parameters, read_parameters, write_parameters


def _read_bag(args: Arguments) -> tuple[Any, Rig]:
    from prb_net_ros.bags.reader import PARAMETERS_FILE, read_streams

    options.check_output(args.out, args.bag)
    stored = (args.bag if args.bag.is_dir() else args.bag.parent) / PARAMETERS_FILE
    rig = options.given_settings(Rig, args, read_parameters(stored) if stored.is_file() else None)
    return read_streams(args.bag, rig), rig


def convert(args: Arguments) -> None:
    """Turn a bag into a dataset file and report on its quality. Needs no ROS.

    Reads rosbag2 (SQLite or MCAP; split, compressed or cut off) and ROS 1 bags. A take of our
    recorder brings its calibration along; --params overrides it. At a long occlusion the
    output is split into OUT.csv, OUT_2.csv and so on.
    """
    recordings, report = conversion.convert(*_read_bag(args), args.cutoff, args.max_gap)
    print("\n".join(report))
    for number, recording in enumerate(recordings, 1):
        path = options.numbered(args.out, number)
        write_dataset(path, recording)
        print(f"wrote:      {path} ({len(recording) * STEP_S:.1f} s)")


def calibrate(args: Arguments) -> None:
    """Find the mocap's frame and delay and the rod's mount from a bag.

    A take with the marker on the tip gives all of them for a fairly stiff rod; add --length.
    For a soft rod, or to be exact, record the marker on the clamp, then on a stiff stick in
    the clamp, and pass the first result to the second run with --params.
    """
    from prb_net_ros.data.calibrate import calibrate as solve

    streams, rig = _read_bag(args)
    result = solve(streams, rig, args.length)
    print("\n".join(result.report))
    if any(name.startswith("mocap") for name in result.undetermined):
        raise FileError("this take does not determine the mocap's frame, so nothing was written")
    found = {f"{role}.topic": topic.name for role, topic in streams.topics.items()}
    write_parameters(args.out, result.rig.parameters() | found)
    print(f"wrote {args.out}")


def _trajectory(args: Arguments, step_s: float) -> excitation.Trajectory:
    check_writable(args.out)
    start = tuple(args.start)
    return excitation.excite(args.duration, args.amplitude, step_s, args.seed, start, args.highest)


def excite(args: Arguments) -> None:
    """Write a smooth, rich joint trajectory for your own controller to run.

    The CSV has t, q_1..7, dq_1..7 and ddq_1..7. It starts and ends at rest and uses at most
    80% of the Panda's limits. It knows nothing of obstacles or of how far the rod will swing:
    begin with a small amplitude.
    """
    trajectory = _trajectory(args, 1 / args.rate)
    trajectory.write(args.out)
    reached_rad = abs(trajectory.joints[0] - args.start).max()
    usage = trajectory.limit_usage()
    print(
        f"wrote {args.out}: joints move up to {reached_rad:.2f} rad, at {usage:.0%} of the limits"
    )


def simulate(args: Arguments) -> None:
    """Write a simulated dataset file: a rod on a Panda that runs `excite`'s motion.

    The rod is a shipped name (foam, aluminium) or a file such as `identify` writes.
    """
    from prb_net_ros.learning.physical.rod import read_rod
    from prb_net_ros.learning.physical.simulate import simulate_arm

    mount = from_parameters(Rig, read_parameters(args.params)).mount
    trajectory = _trajectory(args, STEP_S)
    recording = simulate_arm(
        read_rod(args.rod), trajectory, mount, args.elements, not args.no_twist
    )
    write_dataset(args.out, recording)
    print(f"wrote {args.out}: {args.duration:g} s of simulated data")


def _add_motion(parser: Parser, duration_s: float, amplitude_rad: float) -> None:
    options.add_out(parser, "the CSV file to write")
    options.add_number(parser, "--duration", duration_s, 4, 3600, "seconds")
    options.add_number(
        parser, "--amplitude", amplitude_rad, 0.001, 1.5, "most radians from the start"
    )
    options.add_number(parser, "--highest", 1.5, 0.2, 10, "the highest frequency, in Hz")
    options.add_number(parser, "--seed", 0, 0, 2**31, "another seed gives another motion")
    parser.add_argument(
        "--start", nargs=7, type=options.between(-7, 7), default=excitation.READY_RAD, metavar="Q",
        help="joint angles to start and end at (default: Franka's ready pose)",
    )  # fmt: skip


def _add_bag(parser: Parser, output: str) -> None:
    parser.add_argument("bag", type=Path, help="a bag folder, or a .db3, .mcap or .bag file")
    options.add_out(parser, output)
    options.add_rig(parser)


def register(commands: Any) -> None:
    """Add these commands."""
    parser = options.command(commands, excite)
    _add_motion(parser, 60.0, 0.15)
    options.add_number(parser, "--rate", 1000.0, 50, 1000, "rows per second")

    parser = options.command(commands, calibrate)
    _add_bag(parser, "the parameter file to write")
    parser.add_argument(
        "--length", type=options.between(0.05, 20), help="clamp to marker, in metres"
    )

    parser = options.command(commands, convert)
    _add_bag(parser, "the dataset file to write")
    options.add_number(parser, "--cutoff", conversion.CUTOFF_HZ, 1, 50, "of the low-pass, in Hz")
    options.add_number(parser, "--max-gap", conversion.MAX_GAP_S, 0.01, 1, "seconds to bridge")

    parser = options.command(commands, simulate)
    parser.add_argument("rod", help="a shipped name or a rod file")
    _add_motion(parser, 30.0, 0.3)
    parser.add_argument(
        "--params",
        default="paper_mount",
        help="a parameter file with the mount (default %(default)s)",
    )
    options.add_number(parser, "--elements", 7, 1, 64, "joints of the chain")
    parser.add_argument("--no-twist", action="store_true", help="the paper's two-axis joints")
