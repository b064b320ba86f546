"""The command that puts the rod's tip at a point."""

import sys
from typing import Any

import numpy as np

from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import SettingError
from prb_net_ros.geometry import poses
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
    nothing is written. Put -- before a negative X.

      prb-net place --model rod.onnx --params rod.rig.yaml --out goal.yaml -- 1.2 -0.3 0.4
      prb-net send goal.yaml
    """
    from prb_net_ros.messages.goals import format_goal
    from prb_net_ros.network.model import Model
    from prb_net_ros.planning import placing

    point_m = _point_m(args)
    settings = options.with_motion_options(options.given_settings(Settings, args), args)
    model_name = args.model or options.read_params(args).get("model")
    if model_name is None:
        raise SettingError("give --model: the model of your rod, such as `fit` writes")
    if settings.mount == poses.IDENTITY:
        raise SettingError("no mount is set, so the tip's place is not known; give --params RIG")
    options.check_outputs(args, [args.out], options.motion_files(settings), model_name)
    model = Model.load(model_name)

    if args.start:
        found = found_arm.arm_with_gains(settings, None, args.ros_args)
        start_rad = np.array(args.start)
        arm_warnings = []
    else:
        found = found_arm.standing_arm(settings, args.ros_args)
        assert found.state is not None
        loaded = placing.loaded_arm(found.settings, model, found.start_rad(), found.joint_prefix)
        start_rad = found.start_rad(loaded)
        arm_warnings = [*found.warnings, found.state.swing_warning, found.sag_warning(loaded)]
    settings = found.settings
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
    for warning in filter(None, [*arm_warnings, *result.warnings]):
        options.warn(warning)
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
    parser.add_argument("--model", help="a shipped name or a path (default: as --params says)")
    options.add_joints(
        parser, "--start", "commanded joint angles to start at (default: the running arm's)"
    )
    options.add_out(parser, "the goal to write; it is otherwise printed", required=False)
    options.add_rig(parser)
    options.add_limits(parser)
    options.add_scene(parser)
