"""The one command that moves the arm."""

from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.settings import Rig, from_parameters


def send(args: Arguments) -> None:
    """Run a goal on the arm, after checking it and asking. This moves the arm.

    It refuses if the arm is moving, is not commanded to the goal's first point, or would break a
    limit. It knows nothing of obstacles. It cancels the goal if the arm stops following it, and on
    Ctrl-C. The exit code is 0 only if the arm has reached the goal's end.

    Without GOAL.yaml, it runs the retimed form of the plan that the predictor is showing in RViz,
    through MoveIt: press Plan there, and not Execute.
    """
    from prb_net_ros.messages.goals import read_goal

    rig = from_parameters(Rig, options.read_params(args))
    goal = read_goal(args.goal, rig) if args.goal else None

    from prb_net_ros.ros.sending.send import send_goal

    send_goal(goal, rig, args.controller, args.yes, args.ros_args)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, send, takes_ros_args=True)
    parser.add_argument(
        "goal", type=Path, nargs="?", metavar="GOAL.yaml", help="as `excite` or `retime` writes it"
    )
    options.add_params(parser)
    parser.add_argument(
        "--controller",
        metavar="NAME",
        help="the trajectory controller (default: the one that has the goal's joints)",
    )
    parser.add_argument("--yes", action="store_true", help="do not ask")
