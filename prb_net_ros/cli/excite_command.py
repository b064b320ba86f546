"""The command that writes the motion for a take."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.known_arms import unknown_arm_warning
from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.common.errors import SettingError
from prb_net_ros.common.files import write_text
from prb_net_ros.geometry import poses
from prb_net_ros.planning import excitation
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.excitation import JointSamples
from prb_net_ros.planning.safety.limits import Limit
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.settings import AUTO, Settings

# The default durations of a CSV, of a goal, and of moves and pauses.
_EXCITED_S = 60.0
_GOAL_S = 30.0
_MOVES_S = 42.0
_GOAL_STEP_S = 0.002


def tones(
    args: Arguments,
    arm: Arm,
    step_s: float,
    start: Any,
    duration_s: float,
    limits: Sequence[Limit] = (),
    amplitude_factor: float = 1.0,
) -> JointSamples:
    """Return the motion that the options ask for. `start` and `duration_s` may be overruled."""
    return excitation.excite(
        duration_s=args.duration or duration_s,
        amplitude_rad=amplitude_factor * args.amplitude,
        step_s=step_s,
        seed=args.seed,
        start_rad=start,
        highest_hz=args.highest,
        sweep_rad=args.sweep,
        arm=arm,
        limits=limits,
    )


def _moves(
    args: Arguments,
    arm: Arm,
    step_s: float,
    start: Any,
    limits: Sequence[Limit],
    amplitude_factor: float,
) -> JointSamples:
    """Return the short moves and pauses that the options ask for."""
    return excitation.moves_and_pauses(
        duration_s=args.duration or _MOVES_S,
        amplitude_rad=amplitude_factor * args.amplitude,
        step_s=step_s,
        seed=args.seed,
        start_rad=start,
        arm=arm,
        limits=limits,
    )


def _clear_of(
    scene: Scene, make: Callable[[float], JointSamples], settings: Settings, args: Arguments
) -> tuple[JointSamples, str]:
    """Return the liveliest motion that keeps the rod clear, and a sentence about its clearance."""
    from prb_net_ros.network.model import Model
    from prb_net_ros.planning import clear_take
    from prb_net_ros.planning.clearance.unknown_rod import RESTING_ROOM_M

    if settings.mount == poses.IDENTITY:
        raise SettingError(
            "to keep the rod clear, give its mount in --params: a rig file, or mount.translation "
            "and mount.direction"
        )
    # The default model is of somebody else's rod.
    model_name = args.model or options.read_params(args).get("model", AUTO)
    if model_name != AUTO and (args.model or args.length is None):
        judge = clear_take.judge_by_model(Model.load(model_name), settings, scene, make(1.0))
    elif args.length is not None:
        judge = clear_take.judge_by_length(args.length, settings, scene, make(1.0))
        options.warn(
            f"without a model, the rod is assumed to be nearly straight when unloaded, and to rest "
            f"{RESTING_ROOM_M:g} m or more from everything. Check that it does"
        )
    else:
        raise SettingError("to keep the rod clear, give --model, or --length if there is none yet")
    motion, clearance = clear_take.clear_take(make, judge)
    return motion, str(clearance)


def excite(args: Arguments) -> None:
    """Write a smooth, rich joint trajectory for the arm to run.

    It starts and ends at rest and uses at most 80% of the arm's limits. Where there is room, add
    --sweep 0.5, which makes the calibration and the model hold across the workspace. For a heavy or
    curled rod, add --rests 4.

    With --scene or --floor, it shrinks the motion until the rod stays clear. That needs the mount,
    and --model or --length. Otherwise it knows nothing of obstacles: begin with a small amplitude.

    The CSV has t, q_1..7, dq_1..7 and ddq_1..7. With --goal it is a goal for a joint trajectory
    controller instead, which starts where the arm is commanded. The && sends nothing on a failure:

      prb-net excite --goal --out goal.yaml && prb-net send goal.yaml
    """
    if not (args.out or args.goal):
        raise SettingError("give --out, or --goal to print a goal")
    settings = options.with_motion_options(options.given_settings(Settings, args), args)
    options.check_outputs(args, [args.out], options.motion_files(settings))
    start = args.start
    found = found_arm.arm_as_given(settings)
    if args.goal and not start:
        found = found_arm.standing_arm(settings, args.ros_args)
        start = found.start_rad().tolist()
    settings = found.settings
    prefix = found.joint_prefix
    arm, limits = arm_and_limits(settings, prefix)
    scene = options.given_scene(settings, args, prefix)
    for warning in filter(None, [unknown_arm_warning(settings.robot_arm, prefix), *scene.warnings]):
        options.warn(warning)

    step_s = _GOAL_STEP_S if args.goal else 1 / args.rate
    has_pauses = args.moves or not settings.has_marker
    if args.rests and not settings.has_marker:
        raise SettingError("--rests needs a marker: torques do not show where the tip rests")
    if has_pauses and args.sweep:
        raise SettingError("--sweep does not go with short moves, whose pauses must be still")

    def make(amplitude_factor: float) -> JointSamples:
        if has_pauses:
            lively = _moves(args, arm, step_s, start, limits, amplitude_factor)
        else:
            duration_s = _GOAL_S if args.goal else _EXCITED_S
            lively = tones(args, arm, step_s, start, duration_s, limits, amplitude_factor)
        return excitation.with_rests(lively, args.rests, args.tilt)

    clearance = ""
    if scene.obstacles:
        motion, clearance = _clear_of(scene, make, settings, args)
    else:
        motion = make(1.0)

    if args.goal:
        waypoint_step_s = 0.1 if has_pauses else min(0.1, 1 / (5 * args.highest))
        _write_goal(motion.as_goal(arm.joint_names(prefix), waypoint_step_s), args.out)
    else:
        motion.write(args.out)
    _summarise(motion, clearance, args.out)


def _write_goal(goal: str, out: Path | None) -> None:
    if out:
        write_text(out, goal)
    else:
        print(goal, end="")


def _summarise(motion: JointSamples, clearance: str, out: Path | None) -> None:
    reached_rad = abs(motion.joints[0] - motion.joints[0, 0]).max()
    summary = (
        f"joints move up to {reached_rad:.2f} rad, at {motion.limit_usage():.0%} of the limits"
    )
    if clearance:
        summary += f"; {clearance}"
    if out:
        print(f"wrote {out}: {summary}")
    else:
        print(summary, file=sys.stderr)


def add_motion(parser: Parser, durations: str, amplitude_rad: float, start: str) -> None:
    """Add the options of `tones`. The texts describe their defaults."""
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
    options.add_joints(parser, "--start", f"joint angles to start and end at (default: {start})")


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, excite, takes_ros_args=True)
    options.add_out(parser, "the file to write; a goal is otherwise printed", required=False)
    parser.add_argument("--goal", action="store_true", help="write a FollowJointTrajectory goal")
    parser.add_argument(
        "--moves",
        action="store_true",
        help="short moves and pauses (default if tip.source is none)",
    )
    add_motion(
        parser,
        f"{_EXCITED_S:g}; {_GOAL_S:g} for a goal; {_MOVES_S:g} for moves",
        0.15,
        "Franka's ready pose; for a goal, the present one",
    )
    options.add_number(parser, "--rests", 0, 0, 20, "tilted rests of 10 s each, before the motion")
    options.add_number(parser, "--tilt", 0.9, 0.2, 2.5, "most radians of a wrist joint for those")
    options.add_rig(parser)
    options.add_limits(parser)
    options.add_scene(parser)
    parser.add_argument("--model", help="the rod's model, for --scene and --floor")
    options.add_length(parser)
    options.add_number(parser, "--rate", 1000.0, 50, 1000, "rows per second")
