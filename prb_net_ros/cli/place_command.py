"""The command that puts the rod's tip at a point."""

import sys
from typing import Any

import numpy as np

from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import SettingError
from prb_net_ros.settings import Settings


def _point_m(args: Arguments) -> tuple[float, ...] | None:
    """Return X Y Z, or None if --joints is given in their place."""
    given = tuple(value for value in (args.x, args.y, args.z) if value is not None)
    if args.joints and not given:
        return None
    if args.joints or len(given) != 3:
        raise SettingError("give either the point X Y Z, or --joints")
    return given


def place(args: Arguments) -> None:
    """Write a goal that leaves the rod's tip at rest at the point X Y Z of the robot's frame.

    It looks for joint angles near the start to which the straight move is free, and retimes that
    move. With --joints in place of the point, it moves to those angles. The result keeps within the
    arm's limits, and keeps the arm and the rod clear of each other and of --scene and --floor, or
    nothing is written.

      prb-net place --model rod.onnx --params rod.rig.yaml --out goal.yaml -- 1.2 -0.3 0.4
      prb-net send goal.yaml
    """
    from prb_net_ros.evaluation.pages.motion_chapters import place_chapter
    from prb_net_ros.evaluation.pages.writing import write_page
    from prb_net_ros.messages.goals import format_goal
    from prb_net_ros.planning import placing
    from prb_net_ros.planning.problem import RetimingProblem

    point_m = _point_m(args)
    settings = options.with_motion_options(options.given_settings(Settings, args), args)
    model = found_arm.own_model(settings, args)
    found, start_rad = found_arm.arm_and_start(settings, model, args.start, args.ros_args)
    settings = found.settings
    options.require_joints("--joints", args.joints, settings)
    prefix = found.joint_prefix
    scene = options.given_scene(settings, args, prefix)

    error_text = ""
    if point_m is None:
        goal_rad = np.array(args.joints)
        result = placing.move_joints(goal_rad, start_rad, settings, model, prefix, scene=scene)
    else:
        result = placing.place(point_m, start_rad, settings, model, prefix, scene=scene)
        error_cm = 100 * result.expected_error_m
        error_text = f"expected error at rest: {error_cm:.1f} cm RMS, plus the calibration's; "
    goal = format_goal(settings.arm.joint_names(prefix), result)

    turn_rad = abs(result.positions[-1] - result.positions[0]).max()
    report_to = sys.stdout if args.out else sys.stderr
    print(
        f"the move takes {result.times_s[-1]:.2f} s, and turns a joint by up to {turn_rad:.2f} rad"
        f"\n{error_text}predicted swing: {100 * result.swing_after_m:.2f} cm"
        f"\n{found.assumptions()}",
        file=report_to,
    )
    print(result.clearance, file=report_to)
    for warning in (*found.warnings, *result.warnings):
        options.warn(warning)
    if args.html:
        problem = RetimingProblem.standing(start_rad, settings, model, prefix, scene=scene)
        write_page(args.html, [place_chapter(problem, result, point_m)])
    options.write_goal(goal, args.out)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, place, takes_ros_args=True)
    for axis in "xyz":
        coordinate = parser.add_argument(
            axis, type=options.between(-20, 20), metavar=axis.upper(), help="metres"
        )
        # With nargs="?", argparse would take the three only if they stand together.
        coordinate.required = False
    options.add_joints(parser, "--joints", "joint angles to move to, in place of X Y Z")
    found_arm.add_options(parser)
