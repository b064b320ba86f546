"""The two commands that move the arm."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments, Parser
from prb_net_ros.common.errors import SettingError
from prb_net_ros.geometry import poses
from prb_net_ros.settings import AUTO, Settings, from_parameters

if TYPE_CHECKING:
    from prb_net_ros.network.model import Model
    from prb_net_ros.ros.sending.sender import Order


def _settings_and_model(args: Arguments) -> tuple[Settings, Model | None]:
    from prb_net_ros.network.model import Model

    # The default model is of somebody else's rod.
    values = {"model": AUTO} | options.read_params(args)
    if args.model is not None:
        values["model"] = args.model
    settings = options.with_motion_options(from_parameters(Settings, values), args)
    return settings, None if settings.model == AUTO else Model.load(settings.model)


def _order(args: Arguments, settings: Settings, model: Model | None) -> Order:
    from prb_net_ros.ros.sending.sender import Order

    return Order(
        settings=settings,
        model=model,
        uses_moveits_scene=args.scene == options.MOVEIT,
        controller_name=args.controller,
        asks=not args.yes,
    )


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
    settings, model = _settings_and_model(args)
    goal = None
    if args.goal:
        goal, settings = found_arm.goal_and_settings(args.goal, settings, args.ros_args)

    from prb_net_ros.ros.sending.send import send_goal

    send_goal(goal, _order(args, settings, model), args.ros_args)


def calm(args: Arguments) -> None:
    """Stop the rod's swing, and leave the arm where it is. This moves the arm.

    It watches the marker, asks once, and then makes short moves until the rod is still. Each is
    planned from the newest samples, checked as `send` checks a goal, and started exactly on time.
    One that would start late is not sent.
    """
    settings, model = _settings_and_model(args)
    if not settings.has_marker:
        raise SettingError("calm needs a marker to see the swing, but tip.source is none")
    if model is None:
        raise SettingError("give --model: the model of your rod, such as `fit` writes")
    if not model.is_tracker:
        raise SettingError(f"calm needs a tracker, such as `fit` writes, and {model.name} is none")
    if settings.mount == poses.IDENTITY:
        raise SettingError("no mount is set, so the tip's place is not known; give --params RIG")

    from prb_net_ros.ros.sending.calming import calm_the_rod

    calm_the_rod(_order(args, settings, model), args.ros_args)


def _add_options(parser: Parser, yes_text: str) -> None:
    options.add_params(parser)
    parser.add_argument("--model", help="a shipped name or a path (default: as --params says)")
    options.add_scene(parser)
    parser.add_argument(
        "--controller",
        metavar="NAME",
        help="the trajectory controller (default: the one that has the arm's joints)",
    )
    parser.add_argument("--yes", action="store_true", help=yes_text)


def register(commands: Any) -> None:
    """Add these commands."""
    parser = options.command(commands, send, takes_ros_args=True)
    parser.add_argument(
        "goal", type=Path, nargs="?", metavar="GOAL.yaml", help="as `excite` or `retime` writes it"
    )
    _add_options(parser, "do not ask; a contact that the predictor finds is refused")
    # Only the arm's own limits are checked. A described arm's include robot.limits.
    parser.set_defaults(limits=None)

    parser = options.command(commands, calm, takes_ros_args=True)
    _add_options(parser, "do not ask")
    options.add_limits(parser)
