"""The command that writes the motion for a take."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prb_net_ros.arm.arm import Arm
from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.common.errors import SettingError
from prb_net_ros.common.files import write_text
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.planning import excitation
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.excitation import JointSamples
from prb_net_ros.planning.safety.limits import Limit
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.settings import AUTO, Settings

if TYPE_CHECKING:
    from prb_net_ros.planning.clear_take import Judge

# The default durations of a CSV, of a goal, and of moves and pauses.
_EXCITED_S = 60.0
_GOAL_S = 30.0
_MOVES_S = 42.0
_GOAL_STEP_S = 0.002
# Where a clamp that has not been measured is taken to be, in the flange.
_USUAL_CLAMP_M = (0.0, 0.0, 0.1)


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


def _mount(settings: Settings, args: Arguments, first: JointSamples) -> Floats:
    """Return the mount in the flange: as --direction has it, or else as the settings do."""
    from prb_net_ros.planning.problem import mount_on_flange

    start_rad = first.joints[0, 0]
    if args.direction is None:
        mount = mount_on_flange(settings, first.arm, start_rad, None)
        if args.length is not None and not any(mount[:3]):
            return (*_USUAL_CLAMP_M, *mount[3:])
        return mount
    if not any(args.direction):
        raise SettingError("--direction must not be zero; 1 0 0 is level and straight ahead")
    to_flange = poses.inverse((0.0, 0.0, 0.0, *first.arm.flange_pose(start_rad)[3:]))
    return (*_USUAL_CLAMP_M, *poses.x_axis_along(poses.apply(to_flange, tuple(args.direction))))


def _judge(scene: Scene, settings: Settings, args: Arguments, first: JointSamples) -> Judge:
    """Return the judge for as much as is known of the rod."""
    from prb_net_ros.network.model import Model
    from prb_net_ros.planning import clear_take
    from prb_net_ros.planning.clearance.unknown_rod import RESTING_ROOM_M, ROUGH_AIM_RAD

    # The default model is of somebody else's rod.
    model_name = args.model or options.read_params(args).get("model", AUTO)
    has_model = model_name != AUTO and bool(args.model or args.length is None)
    if args.direction is not None and (args.model or args.length is None):
        raise SettingError("--direction goes with --length; a model needs its own rig file")
    missing = None
    if not has_model and args.length is None:
        missing = "give --model, or --length if there is none yet"
    elif settings.mount == poses.IDENTITY and args.direction is None:
        missing = "give its rig file in --params, or --length and its --direction"
    if missing and scene.obstacles:
        raise SettingError(f"to keep the rod clear, {missing}")
    if missing:
        options.warn(
            "the rod is not checked, and may swing far above and below the robot. To keep it "
            "clear, give --length, --direction and --floor"
        )
        return clear_take.Judge(settings, scene, poses.IDENTITY, first)

    mount = _mount(settings, args, first)
    if has_model:
        return clear_take.JudgeByModel(Model.load(model_name), settings, scene, mount, first)
    is_rough = args.direction is not None or not any(settings.mount_translation)
    aim = ""
    if is_rough:
        aim = f"to point within {math.degrees(ROUGH_AIM_RAD):.0f}° of its direction, "
    options.warn(
        f"without a model, the rod is assumed to be nearly straight when unloaded, {aim}and to "
        f"rest {RESTING_ROOM_M:g} m or more from everything but the arm. Check that it does"
    )
    return clear_take.JudgeByLength(args.length, is_rough, settings, scene, mount, first)


def _clear_of(
    scene: Scene, make: Callable[[float], JointSamples], settings: Settings, args: Arguments
) -> tuple[JointSamples, str]:
    """Return the liveliest motion in which nothing touches, and sentences about its clearance."""
    from prb_net_ros.planning import clear_take

    judge = _judge(scene, settings, args, make(1.0))
    motion, clearances = clear_take.clear_take(make, judge)
    for warning in clearances.warnings:
        options.warn(warning)
    text = str(clearances)
    if isinstance(judge, clear_take.JudgeByLength):
        lowest_m, highest_m = judge.tip_heights_m(motion)
        text += f"\nthe tip may go as low as z = {lowest_m:.2f} m, and as high as {highest_m:.2f}"
    return motion, text


def _arm_and_start(
    settings: Settings, args: Arguments
) -> tuple[found_arm.FoundArm, list[float] | None]:
    """Return the arm, and the pose to start from unless that is its ready pose."""
    if args.goal and not args.start:
        found = found_arm.standing_arm(settings, args.ros_args)
        return found, found.start_rad().tolist()
    if args.start and len(args.start) != settings.arm.joint_count:
        settings = found_arm.described(settings, args.ros_args)
    options.require_joints("--start", args.start, settings)
    if settings.arm.description and not args.start:
        raise SettingError("a URDF names no pose to start from; give --start, or --goal")
    return found_arm.arm_as_given(settings), args.start


def excite(args: Arguments) -> None:
    """Write a smooth, rich joint trajectory for the arm to run.

    It starts and ends at rest and uses at most 80% of the arm's limits. Where there is room, add
    --sweep 0.5, which makes the calibration and the model hold across the workspace. For a heavy or
    curled rod, add --rests 4.

    It shrinks the motion until the arm and the rod stay clear of each other, and of --scene and
    --floor. For a first take, give the rod's --length and roughly its --direction. Later, give
    --model and the rig file. Without either, only the arm is checked.

    The CSV has t, q_1..n, dq_1..n and ddq_1..n. With --goal it is a goal for a joint trajectory
    controller instead, which starts where the arm is commanded. The && sends nothing on a failure:

      prb-net excite --goal --out goal.yaml && prb-net send goal.yaml
    """
    if not (args.out or args.goal):
        raise SettingError("give --out, or --goal to print a goal")
    settings = options.with_motion_options(options.given_settings(Settings, args), args)
    options.check_outputs(args, [args.out], options.motion_files(settings))
    found, start = _arm_and_start(settings, args)
    settings = found.settings
    prefix = found.joint_prefix
    arm, limits = arm_and_limits(settings, prefix)
    scene = options.given_scene(settings, args, prefix)
    for warning in filter(None, [settings.arm_warning(prefix), *scene.warnings]):
        options.warn(warning)

    step_s = _GOAL_STEP_S if args.goal else 1 / args.rate
    has_pauses = args.moves or not settings.has_marker
    if args.rests and not settings.has_marker:
        raise SettingError("--rests needs a marker: torques do not show where the tip rests")
    if has_pauses and args.sweep:
        raise SettingError("--sweep does not go with short moves, whose pauses must be still")

    @lru_cache(maxsize=1)
    def make(amplitude_factor: float) -> JointSamples:
        if has_pauses:
            lively = _moves(args, arm, step_s, start, limits, amplitude_factor)
        else:
            duration_s = _GOAL_S if args.goal else _EXCITED_S
            lively = tones(args, arm, step_s, start, duration_s, limits, amplitude_factor)
        return excitation.with_rests(lively, args.rests, args.tilt)

    motion, clearance = _clear_of(scene, make, settings, args)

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
        f"\n{clearance}"
    )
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
    parser.add_argument("--model", help="the rod's model, to keep it clear")
    options.add_length(parser)
    parser.add_argument(
        "--direction",
        type=options.between(-100, 100),
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="roughly where the rod points as it leaves its clamp, in the robot's frame and at the "
        "start pose; 1 0 0 is level and straight ahead",
    )
    options.add_number(parser, "--rate", 1000.0, 50, 1000, "rows per second")
