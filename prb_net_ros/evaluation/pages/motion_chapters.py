"""The chapters of the motions that we write: a retimed move, a placed tip and a steered one."""

from collections.abc import Sequence
from dataclasses import replace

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
)
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.checked_plan import CheckedPlan
from prb_net_ros.planning.gentle_move import gentle_move
from prb_net_ros.planning.preview import Preview
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import RetimedPlan
from prb_net_ros.planning.steering.steer import SteeredPlan, rms_length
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
        notes.append("All motion is the model's prediction, for a rod that starts at rest.")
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
    for axis in sorted(np.argsort(swinging_m.std(0))[1:].tolist()):
        curves = []
        for move, colour in zip(moves, (RED, GREEN), strict=True):
            curves.append(Curve(move.name, colour, move.preview.times_s, move.tips_m[:, axis]))
        plots.append(Plot(f"tip {'xyz'[axis]} (m)", curves))
    curves = []
    for move, colour in zip(moves, (RED, GREEN), strict=True):
        times_s = move.preview.times_s
        rates_rad_s = held(joint_trajectory(move.plan))(times_s)[1, :, 0]
        curves.append(Curve(move.name, colour, times_s, abs(rates_rad_s).max(1)))
    return [*plots, Plot("fastest joint (rad/s)", curves)]


def retime_chapter(problem: RetimingProblem, plan: RetimedPlan, moves: Sequence[Move]) -> Chapter:
    """Return the chapter of a move as it was planned and as `plan` has it."""
    before, after = moves
    is_simulated = after.simulated_m is not None
    swings = [centimetres(move.simulated_swing_m or move.swing_m) for move in moves]
    durations = [f"{move.preview.end_s:.2f} s" for move in moves]
    kind = "simulated" if is_simulated else "predicted"
    if plan.retimed:
        lead = (
            f"A move of {durations[0]} was retimed along its own path, to {durations[1]}, and the "
            f"{kind} swing that it leaves went from {swings[0]} to {swings[1]}."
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
            (swings[0], f"{kind} swing {before.name}"),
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


def _steering_plots(
    path: TipPath, due_s: Array, times_s: Array, tips_m: Array, name: str
) -> list[Plot]:
    plots = []
    for axis, letter in enumerate("xyz"):
        tip = Curve(name, BLUE, times_s, tips_m[:, axis])
        wanted = Curve("wanted", INK, due_s, path.points_m[:, axis], is_dashed=True)
        plots.append(Plot(f"tip {letter} (m)", [tip, wanted]))
    return plots


def steer_chapter(
    problem: RetimingProblem, plan: SteeredPlan, path: TipPath, simulated: TipPath | None = None
) -> Chapter:
    """Return the chapter of a steered tip. `simulated` is a simulator's tip under the plan."""
    rod = problem.rod
    trajectory = joint_trajectory(plan)
    preview = Preview.of(rod, trajectory, _SHOWN_AFTER_STEERING_S)
    times_s = preview.times_s
    due_s = plan.lead_in_s + path.times_s
    tips_m = preview.tip_poses[:, :3]
    error_m = plan.expected_error_m
    kind = "expected"
    tip_name = "predicted tip"
    if simulated is not None:
        tips_m = _resampled(simulated.times_s, simulated.points_m, times_s)
        error_m = rms_length(
            _resampled(simulated.times_s, simulated.points_m, due_s) - path.points_m
        )
        kind = "simulated"
        tip_name = "simulated tip"

    body, scene_notes = solids.scene_solids(problem.room.scene, preview.shapes)
    joints_rad = _joints_rad(problem, plan, times_s)
    body.append(solids.arm_solid(rod.arm, problem.room.body.shapes, joints_rad))
    is_drawing = (due_s[0] <= times_s + times_s[1] / 2) & (times_s - times_s[1] / 2 <= due_s[-1])
    drawn_m = np.where(is_drawing[:, None], tips_m, np.nan)
    wanted_m = path.points_m[None, :: 1 + len(due_s) // _MAX_PATH_POINTS]
    lines = [
        Line("rod", ORANGE, preview.shapes, "rod"),
        Line("wanted", INK, wanted_m, "dashed" if len(due_s) > 1 else "goal"),
        Line("to and from the path", GREY, tips_m[:, None], "trail"),
        Line("", BLUE, drawn_m[:, None], "drawing"),
        Line(tip_name, BLUE, tips_m[:, None], "dot"),
    ]

    what = "through one point"
    if len(due_s) > 1:
        length_m = np.linalg.norm(np.diff(path.points_m, axis=0), axis=1).sum()
        what = f"along a path of {length_m:.2f} m in {np.ptp(due_s):.3g} s"
    return Chapter(
        title="Steering the rod's tip",
        lead=f"The arm steers the tip {what}, and the {kind} error is {centimetres(error_m)} RMS.",
        view=View(times_s, body, lines, float(due_s[-1] + times_s[1])),
        plots=_steering_plots(path, due_s, times_s, tips_m, tip_name),
        spans=[
            Span("the arm moves", GREY, 0.0, float(preview.end_s)),
            Span("on the path", BLUE, float(due_s[0]), float(due_s[-1])),
        ],
        key_figures=[
            (centimetres(error_m), f"{kind} RMS error"),
            (centimetres(plan.swing_after_m), "predicted swing afterwards"),
            (f"{preview.end_s:.2f} s", "from rest to rest"),
        ],
        warnings=plan.warnings,
        notes=[*_notes(problem, plan, simulated is not None), *scene_notes],
    )
