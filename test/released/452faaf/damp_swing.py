"""A sampling planner damps a simulated aluminium rod's swing at 50 Hz. Needs the `train` extra.

The arm makes a quick sideways move. From then on, every 20 ms, the planner asks the predictor what
64 small motions would do to the tip, and follows a blend of the best.
"""

import time

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros import Plan, Predictor, Settings, SimulatedRod

STEP_S = SimulatedRod.step_s
STEPS_A_CYCLE = 5
WAYPOINTS_S = np.arange(1, 6) * 0.2
JUDGED_S = np.linspace(0.4, 1.0, 7)
GOAL = np.array([0.4, 0.15, 0.5, 0.0, 0.0, 0.0, 1.0])
PLANNED_S = 4.0
WATCHED_S = 55.0
SETTLED_M = 0.01


def quick_move() -> np.ndarray:
    """Half a second at rest, and half a second to the goal."""
    time_s = np.arange(0, 1, STEP_S)
    poses = np.tile(GOAL, (len(time_s), 1))
    poses[:, 1] *= (1 - np.cos(np.pi * np.clip(2 * time_s - 1, 0, 1))) / 2
    return poses


def improve(predictor: Predictor, waypoints: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sample around the waypoints, weigh by the tip's speed, and blend the best."""
    candidates = np.repeat(waypoints[None], 64, axis=0)
    spreads_m = np.geomspace(0.0003, 0.015, 63)[:, None]
    candidates[1:, :-1, 1] += spreads_m * rng.normal(size=(63, len(WAYPOINTS_S) - 1))
    forecast = predictor.forecast(Plan.cartesian(WAYPOINTS_S, candidates), times_s=JUDGED_S)
    cost = (forecast.velocity**2).sum(2).mean(1) + 2 * ((candidates - GOAL) ** 2).sum((1, 2))
    return np.asarray(candidates[np.argsort(cost)[:4]].mean(0))


def damp(rod: SimulatedRod) -> list[np.ndarray]:
    """Run the move and then the planner. Returns the tip's path after the move."""
    rng = np.random.default_rng(0)
    predictor = Predictor(Settings(model="aluminium_rod"))
    tips: list[np.ndarray] = []

    def run(poses: np.ndarray) -> None:
        for pose, tip in zip(poses, rod.move(poses), strict=True):
            predictor.add_robot(len(tips) * STEP_S, pose)
            predictor.add_tip(len(tips) * STEP_S, tip + rng.normal(0, 3e-4, 3))
            tips.append(tip)

    for poses in quick_move().reshape(-1, STEPS_A_CYCLE, 7):
        run(poses)
    moved = len(tips)
    cycle_s = STEPS_A_CYCLE * STEP_S
    took_s = []
    course = CubicSpline([0, 1], [GOAL, GOAL])
    for _ in range(round(PLANNED_S / cycle_s)):
        started_s = time.perf_counter()
        waypoints = improve(predictor, np.vstack([course(cycle_s + WAYPOINTS_S[:-1]), GOAL]), rng)
        # The simulated arm follows the waypoints as a trajectory controller would.
        ends = (1, course(cycle_s, 1)), (1, np.zeros(7))
        course = CubicSpline([0, *WAYPOINTS_S], [course(cycle_s), *waypoints], bc_type=ends)
        run(course(np.arange(1, STEPS_A_CYCLE + 1) * STEP_S))
        took_s.append(time.perf_counter() - started_s)
    print(
        f"A cycle of {1e3 * cycle_s:.0f} ms takes {1e3 * np.mean(took_s):.1f} ms, simulation "
        "included"
    )
    return [*tips[moved:], *rod.move(course(np.arange(cycle_s + STEP_S, 1, STEP_S)))]


def settling_time_s(rod: SimulatedRod, tips: list[np.ndarray]) -> float:
    """From the end of the move until the tip stays within 1 cm sideways of its rest."""
    held = rod.move(np.tile(GOAL, (round(WATCHED_S / STEP_S), 1)))
    sideways_m = np.array([*tips, *held])[:, 1] - GOAL[1]
    return float(np.flatnonzero(abs(sideways_m) > SETTLED_M)[-1] * STEP_S)


def main() -> tuple[float, float]:
    """Settling times when holding still and with the planner."""
    held, damped = (SimulatedRod("aluminium", quick_move()[0]) for _ in range(2))
    held.move(quick_move())
    return settling_time_s(held, []), settling_time_s(damped, damp(damped))


if __name__ == "__main__":
    print("Simulated settling time: {:.1f} s holding still, {:.1f} s planned".format(*main()))
