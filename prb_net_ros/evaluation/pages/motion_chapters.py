"""The chapters of the motions that we write: a retimed move, a placed tip and a steered one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.evaluation import moves as timings
from prb_net_ros.evaluation.moves import Move
from prb_net_ros.evaluation.pages import solids
from prb_net_ros.evaluation.pages.content import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    Chapter,
    Curve,
    Line,
    Plot,
    Span,
    Table,
    View,
    centimetres,
    liveliest_axes,
)
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.checked_plan import CheckedPlan
from prb_net_ros.planning.gentle_move import gentle_move
from prb_net_ros.planning.preview import Preview
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import RetimedPlan
from prb_net_ros.planning.steering.runs import Run
from prb_net_ros.planning.steering.steer import SteeredPlan
from prb_net_ros.planning.steering.tip_path import TipPath
from prb_net_ros.planning.swing import SWING_S, held, joint_trajectory

# The arm as it was planned is a ghost beside the one that will run.
_GHOST_OPACITY = 0.25
_SHOWN_AFTER_STEERING_S = 1.5
_MAX_PATH_POINTS = 2000


def _resampled(times_s: Array, values: Array, at_s: Array) -> Array:
    """Return `values[time, ...]` at other times. They stay as they are beyond their end."""
    columns = values.reshape(len(values), -1).T
    resampled = np.column_stack([np.interp(at_s, times_s, column) for column in columns])
    return resampled.reshape(len(at_s), *values.shape[1:])


def _joints_rad(problem: RetimingProblem, plan: JointPlan, times_s: Array) -> Array:
    return problem.rod.joints_as_run(held(joint_trajectory(plan)), times_s)


def _notes(problem: RetimingProblem, plan: CheckedPlan, is_simulated: bool) -> list[str]:
    model = problem.rod.model
    notes = [f"The model {model.name} is a {model.card.summary()}."]
    if is_simulated:
        notes.append("The rod is drawn as the model predicts it, and its tip as MuJoCo moves it.")
    else:
        notes.append("The motion is the model's prediction, for a rod that starts at rest.")
    notes.append(f"The swing is the tip's RMS motion over the {SWING_S:g} s after the move.")
    if plan.clearance is not None:
        notes += [f"Contacts: {line}" for line in str(plan.clearance).splitlines()]
    return notes


def _timings_view(problem: RetimingProblem, moves: Sequence[Move]) -> tuple[View, list[str]]:
    before, after = moves
    times_s = max((move.preview.times_s for move in moves), key=lambda each: each[-1])
    rods_m = np.vstack([move.preview.shapes for move in moves])
    body, notes = solids.scene_solids(problem.room.scene, rods_m)
    lines = []
    for move, colour in (before, RED), (after, GREEN):
        joints_rad = _joints_rad(problem, move.plan, times_s)
        arm = solids.arm_solid(problem.rod.arm, problem.room.body.shapes, joints_rad)
        body.append(arm if move is after else arm._replace(colour=RED, opacity=_GHOST_OPACITY))
        tips_m = _resampled(move.preview.times_s, move.tips_m, times_s)[:, None]
        rod_m = _resampled(move.preview.times_s, move.preview.shapes, times_s)
        lines.append(Line(move.name, colour, rod_m, "rod"))
        lines.append(Line("", colour, tips_m, "trail"))
        lines.append(Line("", colour, tips_m, "dot"))
    # It opens where the rods are furthest apart once both arms have stopped.
    apart_m = np.linalg.norm(lines[1].points_m - lines[-1].points_m, axis=-1)[:, 0]
    have_stopped = times_s > max(move.preview.end_s for move in moves)
    return View(times_s, body, lines, times_s[np.argmax(apart_m * have_stopped)]), notes


def _timings_plots(moves: Sequence[Move]) -> list[Plot]:
    before = moves[0]
    swinging_m = before.tips_m[before.preview.times_s >= before.preview.end_s]
    plots = []
    for axis in liveliest_axes(swinging_m):
        curves = []
        for move, colour in zip(moves, (RED, GREEN), strict=True):
            curves.append(Curve(move.name, colour, move.preview.times_s, move.tips_m[:, axis]))
        plots.append(Plot(f"tip {'xyz'[axis]} (m)", curves))
    curves = []
    for move, colour in zip(moves, (RED, GREEN), strict=True):
        times_s = move.preview.times_s
        rates_rad_s = held(joint_trajectory(move.plan))(times_s)[1, :, 0]
        curves.append(
            Curve(f"fastest joint, {move.name}", colour, times_s, abs(rates_rad_s).max(1))
        )
    return [*plots, Plot("speed (rad/s)", curves)]


def retime_chapter(problem: RetimingProblem, plan: RetimedPlan, moves: Sequence[Move]) -> Chapter:
    """Return the chapter of a move as it was planned and as `plan` has it."""
    before, after = moves
    is_simulated = after.simulated_m is not None
    swings = [centimetres(move.simulated_swing_m or move.swing_m) for move in moves]
    durations = [f"{move.preview.end_s:.2f} s" for move in moves]
    kind = "simulated" if is_simulated else "predicted"
    if plan.retimed:
        change = "in the same time" if durations[0] == durations[1] else f"to take {durations[1]}"
        lead = (
            f"A move of {durations[0]} was retimed along its own path, {change}, and its {kind} "
            f"swing went from {swings[0]} to {swings[1]}."
        )
    else:
        lead = (
            f"A move of {durations[0]} kept its timing, and leaves a {kind} swing of {swings[0]}."
        )
    view, scene_notes = _timings_view(problem, moves)
    spans = []
    for move, colour in (before, RED), (after, GREEN):
        spans.append(Span(move.name, colour, 0.0, float(move.preview.end_s)))
    return Chapter(
        title="A move, retimed so that the rod arrives at rest",
        lead=lead,
        view=view,
        plots=_timings_plots(moves),
        spans=spans,
        key_figures=[
            (swings[0], f"{kind} swing, {before.name}"),
            (swings[1], after.name),
            (durations[1], "for the move"),
        ],
        tables=[Table("Timings", timings.cells(moves))],
        warnings=plan.warnings,
        notes=[*_notes(problem, plan, is_simulated), *scene_notes],
    )


def place_chapter(
    problem: RetimingProblem, plan: RetimedPlan, point_m: Sequence[float] | None
) -> Chapter:
    """Return the chapter of a move from the problem's start to a point, or else to some angles."""
    rod = problem.rod
    plain = gentle_move(rod.model, rod.arm, plan.positions[0], plan.positions[-1])
    before, after = timings.predicted_moves(rod, plain, plan)
    moves = [before._replace(name="plainly timed"), after._replace(name="as written")]
    chapter = retime_chapter(problem, plan, moves)
    view = chapter.view
    if point_m is None:
        what = "the arm to the given angles"
    else:
        what = f"the tip to ({', '.join(f'{value:g}' for value in point_m)}) m"
        goal = Line("the point", INK, np.array([[point_m]]), "goal")
        view = replace(view, lines=[*view.lines, goal])
    lead = (
        f"A move of {after.preview.end_s:.2f} s takes {what}, and leaves a predicted swing of "
        f"{centimetres(after.swing_m)}, against {centimetres(before.swing_m)} if plainly timed."
    )
    notes = [*chapter.notes, "The plain timing is a minimum-jerk move along the same path."]
    return replace(chapter, title="Placing the rod's tip", lead=lead, view=view, notes=notes)


class _Tip(NamedTuple):
    """One source's tip, at the view's times and at the path's."""

    name: str
    colour: str
    points_m: Array
    on_path_m: Array


def _steering_plots(path: TipPath, due_s: Array, times_s: Array, tips: list[_Tip]) -> list[Plot]:
    plots = []
    for axis in liveliest_axes(tips[-1].points_m):
        curves = [Curve(tip.name, tip.colour, times_s, tip.points_m[:, axis]) for tip in tips]
        wanted = Curve("wanted", INK, due_s, path.points_m[:, axis], is_dashed=True)
        plots.append(Plot(f"tip {'xyz'[axis]} (m)", [*curves, wanted]))
    # After a run, the model's tip leaves the path on purpose, so only that run's distance counts.
    first = tips[0]
    misses_cm = 100 * np.linalg.norm(first.on_path_m - path.points_m, axis=1)
    misses = Curve(f"{first.name} from the path", first.colour, due_s, misses_cm)
    return [*plots, Plot("distance (cm)", [misses], from_zero=True)]


def _steering_lines(path: TipPath, due_s: Array, preview: Preview, tips: list[_Tip]) -> list[Line]:
    times_s = preview.times_s
    half_step_s = times_s[1] / 2
    is_on_path = (due_s[0] - half_step_s <= times_s) & (times_s <= due_s[-1] + half_step_s)
    wanted_m = path.points_m[None, :: 1 + len(due_s) // _MAX_PATH_POINTS]
    lines = [
        Line("rod", ORANGE, preview.shapes, "rod"),
        Line("wanted", INK, wanted_m, "dashed" if len(due_s) > 1 else "goal"),
    ]
    for tip in tips:
        drawn_m = np.where(is_on_path[:, None], tip.points_m, np.nan)
        lines.append(Line(tip.name, tip.colour, drawn_m[:, None], "drawing"))
        lines.append(Line("", tip.colour, tip.points_m[:, None], "dot"))
    beside_m = np.where(is_on_path[:, None], np.nan, tips[-1].points_m)
    return [*lines, Line("to and from the path", GREY, beside_m[:, None], "trail")]


def steer_chapter(
    problem: RetimingProblem,
    plan: SteeredPlan,
    path: TipPath,
    last_run: Run | None = None,
    simulated_at: Callable[[Array], Array] | None = None,
) -> Chapter:
    """Return the chapter of a steered tip, beside any `last_run` that the plan has learned from.

    `simulated_at` gives a simulator's tip at the plan's times, to show in place of the model's.
    """
    rod = problem.rod
    trajectory = joint_trajectory(plan)
    preview = Preview.of(rod, trajectory, _SHOWN_AFTER_STEERING_S)
    times_s = preview.times_s
    due_s = plan.lead_in_s + path.times_s
    what = "through one point"
    if len(due_s) > 1:
        length_m = np.linalg.norm(np.diff(path.points_m, axis=0), axis=1).sum()
        what = f"along a path of {length_m:.2f} m in {np.ptp(due_s):.3g} s"

    if simulated_at is None:
        on_path_m = rod.roll_out(held(trajectory), due_s).position[:, 0]
        tips = [_Tip("model's tip", BLUE, preview.tip_poses[:, :3], on_path_m)]
        kind = "expected"
        error = centimetres(plan.expected_error_m)
    else:
        tips = [_Tip("simulated tip", BLUE, simulated_at(times_s), simulated_at(due_s))]
        kind = "simulated"
        error = centimetres(float(rms(tips[0].on_path_m - path.points_m)))
    lead = f"The arm steers the tip {what}, and the {kind} error is {error} RMS."
    notes = _notes(problem, plan, simulated_at is not None)
    if simulated_at is None:
        notes.append("The expected error includes the model's own, which the plots cannot show.")
    if last_run is not None:
        was_recorded = (last_run.tip.x[0] <= times_s) & (times_s <= last_run.last_s)
        measured_m = np.where(was_recorded[:, None], last_run.tip(times_s), np.nan)
        tips.insert(0, _Tip("last run's tip", RED, measured_m, last_run.tip(due_s)))
        measured = centimetres(float(rms(tips[0].on_path_m - path.points_m)))
        lead += f" The last run missed by {measured}."
        notes.append(
            "The last run was measured. The model's tip leaves the path to cancel its error."
        )

    body, scene_notes = solids.scene_solids(problem.room.scene, preview.shapes)
    joints_rad = _joints_rad(problem, plan, times_s)
    body.append(solids.arm_solid(rod.arm, problem.room.body.shapes, joints_rad))
    return Chapter(
        title="Steering the rod's tip",
        lead=lead,
        view=View(times_s, body, _steering_lines(path, due_s, preview, tips), float(due_s[-1])),
        plots=_steering_plots(path, due_s, times_s, tips),
        spans=[
            Span("the arm moves", GREY, 0.0, float(preview.end_s)),
            Span("on the path", BLUE, float(due_s[0]), float(due_s[-1])),
        ],
        key_figures=[
            (error, f"{kind} RMS error"),
            (centimetres(plan.swing_after_m), "predicted swing afterwards"),
            (f"{preview.end_s:.2f} s", "from rest to rest"),
        ],
        warnings=plan.warnings,
        notes=[*notes, *scene_notes],
    )
