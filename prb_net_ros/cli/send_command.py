"""The one command that moves the arm."""

from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.settings import AUTO, Settings, from_parameters


def send(args: Arguments) -> None:
    """Run a goal on the arm, after checking it and asking. This moves the arm.

    It refuses if the arm is moving, is not commanded to the goal's first point, or would break a
    limit. It cancels the goal if the arm stops following it, and on Ctrl-C. The exit code is 0
    only if the arm has reached the goal's end.

    It refuses if the arm would touch itself, --scene or --floor. With --model and the mount, it
    checks the rod too, and says where the tip will go. It also shows a running predictor's verdict,
    and says what is not checked.

    Without GOAL.yaml, it runs the retimed form of the plan that the predictor is showing in RViz,
    through MoveIt: press Plan there, and not Execute.
    """
    from prb_net_ros.messages.goals import read_goal
    from prb_net_ros.network.model import Model

    # The default model is of somebody else's rod.
    values = {"model": AUTO} | options.read_params(args)
    if args.model is not None:
        values["model"] = args.model
    settings = options.with_motion_options(from_parameters(Settings, values), args)
    model = None if settings.model == AUTO else Model.load(settings.model)
    goal = read_goal(args.goal, settings) if args.goal else None

    from prb_net_ros.ros.sending.send import Order, send_goal

    order = Order(
        goal=goal,
        settings=settings,
        model=model,
        uses_moveits_scene=args.scene == options.MOVEIT,
        controller_name=args.controller,
        asks=not args.yes,
    )
    send_goal(order, args.ros_args)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, send, takes_ros_args=True)
    parser.add_argument(
        "goal", type=Path, nargs="?", metavar="GOAL.yaml", help="as `excite` or `retime` writes it"
    )
    options.add_params(parser)
    parser.add_argument("--model", help="a shipped name or a path (default: as --params says)")
    options.add_scene(parser)
    # Only the arm's own limits are checked.
    parser.set_defaults(limits=None)
    parser.add_argument(
        "--controller",
        metavar="NAME",
        help="the trajectory controller (default: the one that has the goal's joints)",
    )
    parser.add_argument(
        "--yes",
        action="store_true",
        help="do not ask; a contact that the predictor finds is refused",
    )
