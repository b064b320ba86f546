"""The command that retimes a goal, so that the rod arrives at rest."""

import sys
from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.errors import FileError
from prb_net_ros.files import write_text
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.arm import choose_arm, unknown_arm_warning
from prb_net_ros.settings import Settings, from_parameters

# Of positions, velocities and accelerations. Rounding then adds under 0.01 rad/s² between points.
_DECIMALS = (8, 6, 4)


def retime(args: Arguments) -> None:
    """Retime a goal along its own path, so that the rod arrives at rest.

    The rod is taken to be at rest at the goal's first point. The result keeps within the arm's
    limits. If no timing is better, or --duration is too short, this is said and the original
    timing is written. Send the result with:

      ros2 action send_goal /CONTROLLER/follow_joint_trajectory \\
        control_msgs/action/FollowJointTrajectory "$(cat OUT.yaml)"
    """
    from prb_net_ros.evaluation import retiming_report
    from prb_net_ros.messages.goals import LONGEST_ARGUMENT, format_goal, read_goal
    from prb_net_ros.network.model import Model
    from prb_net_ros.retiming import retime as retiming
    from prb_net_ros.retiming.swing import RodOnArm

    given = {"model": args.model, "retime.limit_scale": args.limit_scale}
    values = options.read_params(args) | {name: x for name, x in given.items() if x is not None}
    settings = from_parameters(Settings, values)
    options.check_outputs(args, [args.out, args.html], [args.goal], settings.model)
    model, goal = Model.load(settings.model), read_goal(args.goal, settings)
    if settings.robot_frame != "flange" and settings.tool == poses.IDENTITY:
        raise FileError("the rig's mount is in the end effector's frame; set tool.* to that frame")
    prefix = goal.joint_names[0].removesuffix("joint1")
    arm = choose_arm(settings.robot_arm, prefix)
    mount = poses.compose(settings.tool, settings.mount)
    planned = retiming.joint_trajectory(goal.plan)
    rod = RodOnArm.at_rest(model, arm, mount, goal.plan.values[0, 0])
    result = retiming.retime(rod, goal.plan, planned, args.duration, settings.retime_limit_scale)
    columns = result.positions, result.velocities, result.accelerations
    text = format_goal(goal.joint_names, result.times_s, columns, _DECIMALS, goal.other)

    moves = retiming_report.predicted_moves(rod, planned, retiming.joint_trajectory(result))
    print(retiming_report.summary(moves), file=sys.stdout if args.out else sys.stderr)
    warnings = [
        *result.warnings,
        unknown_arm_warning(settings.robot_arm, prefix),
        settings.mount == poses.IDENTITY and "no mount is set; give the rig file with --params",
        len(text) >= LONGEST_ARGUMENT and "the goal is too long for a command line",
    ]
    for warning in filter(None, warnings):
        print(f"prb-net: WARNING: {warning}", file=sys.stderr)
    if args.html:
        retiming_report.write_page(args.html, f"{args.goal.name} with {model.name}", moves)
    if args.out:
        write_text(args.out, text)
        print(f"wrote {args.out}")
    else:
        print(text, end="")


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, retime)
    parser.add_argument("goal", type=Path, metavar="GOAL.yaml", help="a FollowJointTrajectory goal")
    parser.add_argument("--model", help="a shipped name or a path (default: as --params says)")
    options.add_params(parser)
    options.add_out(parser, "the goal to write; it is otherwise printed", required=False)
    parser.add_argument(
        "--duration", type=options.between(0.01, 120), metavar="S",
        help="seconds (default: the goal's own if that is enough, else the shortest that is)",
    )  # fmt: skip
    parser.add_argument(
        "--limit-scale", type=options.between(0.01, 1), metavar="N",
        help="the share of the arm's limits to keep within (default: retime.limit_scale, 1)",
    )  # fmt: skip
    parser.add_argument("--html", type=Path, help="save an animated report of both timings")
