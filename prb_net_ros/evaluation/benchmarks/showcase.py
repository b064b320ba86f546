"""The demo's two motions of the aluminium rod. If `in_mujoco`, MuJoCo runs what was planned."""

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM
from prb_net_ros.evaluation.benchmarks.settling import LEVEL_MOUNT, quintic_move, simulate_move
from prb_net_ros.evaluation.moves import SHOWN_S, Move, predicted_moves
from prb_net_ros.evaluation.pages.content import Chapter
from prb_net_ros.evaluation.pages.motion_chapters import retime_chapter, steer_chapter
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.model import Model
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.steering.steer import steer
from prb_net_ros.planning.steering.tip_path import TipPath
from prb_net_ros.planning.swing import RodOnArm, held, joint_trajectory, standing

# The figure of eight: its duration, its width and height, and its number of points.
_EIGHT_S = 2.5
_EIGHT_M = (0.6, 0.3)
_EIGHT_POINTS = 126


def _problem() -> RetimingProblem:
    """Return a one-second move from the ready pose."""
    plan = quintic_move(1.0)
    model = Model.load("aluminium_rod")
    rod = RodOnArm.at_rest(model, DEFAULT_ARM, LEVEL_MOUNT, plan.values[0, 0])
    return RetimingProblem.bare(plan, rod)


def _simulated_tip(plan: JointPlan) -> CubicSpline:
    seconds = float(plan.times_s[-1]) + SHOWN_S + 2 * STEP_S
    run = simulate_move(ALUMINIUM, LEVEL_MOUNT, held(joint_trajectory(plan)), seconds)
    return CubicSpline(run.time_s, run.tip[:, :3])


def retimed_move(in_mujoco: bool) -> tuple[Chapter, list[Move]]:
    """Return a one-second move before and after retiming."""
    problem = _problem()
    retimed = retime(problem)
    moves = predicted_moves(problem.rod, problem.plan, retimed)
    if in_mujoco:
        for k, move in enumerate(moves):
            moves[k] = move._replace(simulated_m=_simulated_tip(move.plan)(move.preview.times_s))
    return retime_chapter(problem, retimed, moves), moves


def drawn_eight(in_mujoco: bool) -> Chapter:
    """Return a figure of eight, which the tip draws around its place of rest."""
    problem = _problem()
    rest_m = problem.rod.roll_out(standing(problem.plan.values[0, 0]), np.zeros(1)).position[0, 0]
    times_s = np.linspace(0, _EIGHT_S, _EIGHT_POINTS)
    phases_rad = 2 * np.pi * times_s / _EIGHT_S
    across_m = _EIGHT_M[0] / 2 * np.sin(phases_rad)
    up_m = _EIGHT_M[1] / 2 * np.sin(2 * phases_rad)
    path = TipPath.of(times_s, rest_m + np.column_stack([0 * up_m, across_m, up_m]))
    plan = steer(problem, path)
    return steer_chapter(problem, plan, path, None, _simulated_tip(plan) if in_mujoco else None)
