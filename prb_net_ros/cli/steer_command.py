"""The command that takes the rod's tip along a path."""

from __future__ import annotations

import math
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from prb_net_ros.cli import found_arm, options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import FileError, PlanError, PrbNetError, SettingError
from prb_net_ros.messages.goals import Goal, format_goal
from prb_net_ros.settings import Settings

if TYPE_CHECKING:
    from prb_net_ros.network.model import Model
    from prb_net_ros.planning.problem import RetimingProblem
    from prb_net_ros.planning.steering.runs import Run
    from prb_net_ros.planning.steering.steer import Errors, SteeredPlan
    from prb_net_ros.planning.steering.tip_path import TipPath

_NOTE = re.compile(r"# steered with a lead-in of ([\d.e+-]+) s; learned from the runs:(.*)")
# A start that is given with a goal must be the goal's to this.
_SAME_START_RAD = 0.01


class _Note(NamedTuple):
    """The comment in a steered goal's first line: its lead-in, and the runs that it has learned."""

    lead_in_s: float
    runs: tuple[str, ...] = ()

    @classmethod
    def of(cls, goal: Path, lead_in_s: float | None) -> _Note:
        """Return a goal's note. A lead-in that is given must agree with it."""
        with goal.open(encoding="utf-8-sig", errors="replace") as file:
            match = _NOTE.match(file.readline(1 << 16))
        if match is None:
            if lead_in_s is None:
                raise SettingError(f"{goal} does not say what its lead-in is; give --lead-in")
            return cls(lead_in_s)
        note = cls(float(match[1]), tuple(match[2].split()))
        if lead_in_s is not None and not math.isclose(lead_in_s, note.lead_in_s, abs_tol=1e-4):
            raise SettingError(f"{goal} has a lead-in of {note.lead_in_s:g} s, not {lead_in_s:g}")
        return note

    def __str__(self) -> str:
        runs = "".join(f" {digest}" for digest in self.runs)
        return f"# steered with a lead-in of {self.lead_in_s} s; learned from the runs:{runs}"


class _Result(NamedTuple):
    plan: SteeredPlan
    note: _Note
    found: found_arm.FoundArm
    problem: RetimingProblem
    first_lines: tuple[str, ...] = ()
    last_run: Run | None = None


def _first_goal(args: Arguments, settings: Settings, model: Model, path: TipPath) -> _Result:
    from prb_net_ros.planning.problem import RetimingProblem
    from prb_net_ros.planning.steering.steer import steer as steered

    found, start_rad = found_arm.arm_and_start(settings, model, args.start, args.ros_args)
    scene = options.given_scene(found.settings, args, found.joint_prefix)
    problem = RetimingProblem.standing(
        start_rad, found.settings, model, found.joint_prefix, scene=scene
    )
    plan = steered(problem, path, args.lead_in)
    return _Result(plan, _Note(plan.lead_in_s), found, problem)


def _measured_text(errors: Errors, path: TipPath) -> str:
    text = (
        f"the last run's measured error: {100 * errors.rms_m:.2f} cm RMS, at worst "
        f"{100 * errors.worst_m:.2f}"
    )
    if path.velocities_m_s is not None:
        text += f"; velocity off by {errors.speed_m_s:.3f} m/s"
    if math.isnan(errors.swing_m):
        return f"{text}; the take ends too soon to show the swing that was left"
    return f"{text}; swing left: {100 * errors.swing_m:.2f} cm"


def _improved_goal(args: Arguments, settings: Settings, model: Model, path: TipPath) -> _Result:
    from prb_net_ros.planning.problem import RetimingProblem
    from prb_net_ros.planning.steering import improve, runs
    from prb_net_ros.planning.steering.spline import JointSpline
    from prb_net_ros.recordings.cleaning import clean
    from prb_net_ros.recordings.resampling import tip_recordings, with_tf

    goal_file, take = args.improve
    goal, settings = found_arm.goal_and_settings(goal_file, settings, args.ros_args)
    options.require_joints("--start", args.start, settings)
    spline = JointSpline.of(goal.plan)
    if spline is None:
        raise FileError(f"{goal_file} is not a goal as `steer` writes it")
    note = _Note.of(goal_file, args.lead_in)
    start_rad = spline.controls_rad[0]
    if args.start and abs(start_rad - args.start).max() > _SAME_START_RAD:
        raise SettingError(f"{goal_file} does not begin at --start; an improved goal keeps its own")
    streams, rig = options.read_bag(take, args)
    if not rig.has_marker:
        raise SettingError("--improve needs a marker on the tip, but tip.source is none")

    prefix = settings.arm.prefix_of(goal.joint_names)
    found = found_arm.arm_with_gains(settings, prefix, args.ros_args)
    scene = options.given_scene(settings, args, prefix)
    problem = RetimingProblem.standing(start_rad, found.settings, model, prefix, scene=scene)
    improve.require_same_path(problem, spline, path, note.lead_in_s)
    try:
        with streams.explained():
            rig = with_tf(streams, rig)
            run = runs.last_run(tip_recordings(clean(streams, rig), rig), problem.rod, spline)
        if run.digest in note.runs:
            raise FileError(f"its run is of another goal: {goal_file} has already learned from it")
    except PrbNetError as error:
        raise FileError(f"{take}: {error}") from error
    plan, measured = improve.improve(problem, spline, path, note.lead_in_s, run)
    note = note._replace(runs=(*note.runs, run.digest))
    return _Result(plan, note, found, problem, (_measured_text(measured, path),), run)


def steer(args: Arguments) -> None:
    """Write a goal that takes the rod's tip through the points of PATH.csv at their times.

    The columns are t, x, y and z, and optionally vx, vy and vz, in seconds and metres in the
    robot's frame. Many rows make a path, and one row with a velocity makes a strike. The tip is at
    each point at the goal's time lead-in + t. The goal ends at rest where it starts, so it can be
    run again. If a limit or a contact stops the path, that is said and nothing is written.

    With --improve, it corrects an earlier goal by a bag of its last run.

      prb-net steer circle.csv --model rod.onnx --params rod.rig.yaml --out goal.yaml
    """
    from prb_net_ros.evaluation.pages.motion_chapters import steer_chapter
    from prb_net_ros.evaluation.pages.writing import write_page
    from prb_net_ros.planning.steering.tip_path import read_path

    path = read_path(args.path)
    settings = options.with_motion_options(options.given_settings(Settings, args), args)
    goal_file, take = args.improve or (None, None)
    options.check_outputs(args, [args.html], [goal_file])
    # The improved goal may replace the one that it comes from.
    model = found_arm.own_model(settings, args, [args.path, take])
    try:
        make = _improved_goal if goal_file else _first_goal
        plan, note, found, problem, first_lines, last_run = make(args, settings, model, path)
    except PlanError as error:
        raise FileError(f"{args.path}: {error}") from error
    joint_names = found.settings.arm.joint_names(found.joint_prefix)

    turn_rad = abs(plan.positions - plan.positions[0]).max()
    lines = [
        *first_lines,
        f"the goal takes {plan.times_s[-1]:.2f} s with a lead-in of {plan.lead_in_s:g} s, and "
        f"turns a joint by up to {turn_rad:.2f} rad",
        f"expected error against the marker: {100 * plan.expected_error_m:.2f} cm RMS; predicted "
        f"swing: {100 * plan.swing_after_m:.2f} cm",
        found.assumptions(),
        str(plan.clearance),
    ]
    print("\n".join(lines), file=sys.stdout if args.out else sys.stderr)
    for warning in (*found.warnings, *plan.warnings):
        options.warn(warning)
    if args.html:
        write_page(args.html, [steer_chapter(problem, plan, path, last_run)])
    options.write_goal(f"{note}\n{format_goal(joint_names, plan)}", args.out)
    if found.has_predictor:
        from prb_net_ros.ros.sending.predictor_link import show_steered

        show_steered(Goal(plan, joint_names, {}), path.thinned().points_m, args.ros_args)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, steer, takes_ros_args=True)
    parser.add_argument("path", type=Path, metavar="PATH.csv", help="where the tip is to be, when")
    parser.add_argument(
        "--lead-in",
        type=options.between(0, 60),
        metavar="S",
        help="the goal's time at t = 0, in seconds (default: as long as the rod needs)",
    )
    parser.add_argument(
        "--improve",
        type=Path,
        nargs=2,
        metavar=("GOAL.yaml", "TAKE"),
        help="an earlier goal for this path, and a bag in which the arm ran it",
    )
    found_arm.add_options(parser)
