"""The command that retimes a goal, so that the rod arrives at rest."""

import sys
from pathlib import Path
from typing import Any

from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import FileError, PlanError
from prb_net_ros.geometry import poses
from prb_net_ros.settings import Settings, from_parameters


def retime(args: Arguments) -> None:
    """Retime a goal along its own path, so that the rod arrives at rest.

    The rod is taken to be at rest at the goal's first point. The result keeps within the arm's
    limits, and keeps the arm and the rod clear of each other and of --scene and --floor, or nothing
    is written. Unless the arm's gains are given, they are taken from its running controller.

    If no timing is better, or --duration is too short, this is said and the original timing is
    written. Run the result with `prb-net send OUT.yaml`.
    """
    from prb_net_ros.evaluation import moves as timings
    from prb_net_ros.evaluation.pages.motion_chapters import retime_chapter
    from prb_net_ros.evaluation.pages.writing import write_page
    from prb_net_ros.messages.goals import format_goal
    from prb_net_ros.network.model import Model
    from prb_net_ros.planning.problem import RetimingProblem
    from prb_net_ros.planning.retiming import retime as retiming

    flags = {
        "model": args.model,
        "retime.limit_scale": args.limit_scale,
    }
    given = {name: value for name, value in flags.items() if value is not None}
    settings = from_parameters(Settings, options.read_params(args) | given)
    settings = options.with_motion_options(settings, args)
    inputs = [args.goal, *options.motion_files(settings)]
    options.check_outputs(args, [args.out, args.html], inputs, settings.model)
    model = Model.load(settings.model)
    goal, settings = found_arm.goal_and_settings(args.goal, settings, args.ros_args)
    prefix = settings.arm.prefix_of(goal.joint_names)
    scene = options.given_scene(settings, args, prefix)
    found = found_arm.arm_with_gains(settings, prefix, args.ros_args)
    try:
        problem = RetimingProblem.of(goal.plan, found.settings, model, prefix, scene=scene)
        result = retiming.retime(problem, args.duration)
    except PlanError as error:
        raise FileError(f"{args.goal}: {error}") from error
    text = format_goal(goal.joint_names, result, goal.other)

    moves = timings.predicted_moves(problem.rod, problem.plan, result)
    report_to = sys.stdout if args.out else sys.stderr
    print(timings.summary(moves), file=report_to)
    print(found.assumptions(), file=report_to)
    print(result.clearance, file=report_to)
    warnings = list(result.warnings)
    if settings.mount == poses.IDENTITY:
        warnings.append("no mount is set; give the rig file with --params")
    for warning in warnings:
        options.warn(warning)
    if args.html:
        write_page(args.html, [retime_chapter(problem, result, moves)])
    options.write_goal(text, args.out)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, retime, takes_ros_args=True)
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
        help="the fraction of the limits to keep within (default: retime.limit_scale, 1)",
    )  # fmt: skip
    options.add_limits(parser)
    options.add_scene(parser)
    options.add_html(parser)
