"""A sampling planner damps a simulated aluminium rod's swing. Needs the `train` extra.

The arm makes a quick sideways move. From then on, every 0.1 s, the planner asks the predictor
what 64 small motions would do to the tip, and follows a blend of the best.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from prb_net_ros import Plan, Predictor, Settings

# The simulator stands in for the robot and the rod. It is not part of the public interface.
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.learning.rod import read_rod
from prb_net_ros.learning.simulate import simulate_rod

TIME_S = np.arange(0, 60, STEP_S)
WAYPOINTS_S = np.arange(1, 6) * 0.2
GOAL = np.array([0.4, 0.15, 0.5, 0.0, 0.0, 0.0, 1.0])
SETTLED_M = 0.01


def tip_under(poses: np.ndarray) -> np.ndarray:
    """Simulate the rod under the base's poses."""
    base = Motion.through(TIME_S[: len(poses)], poses)
    return simulate_rod(read_rod("aluminium"), base, twist=False).tip[:, :3]


def best_waypoints(predictor: Predictor, rng: np.random.Generator) -> np.ndarray:
    """Sample, weigh by the tip's speed, and sample again around the result."""
    best = np.tile(GOAL, (len(WAYPOINTS_S), 1))
    for spread_m in (0.015, 0.007, 0.003):
        candidates = np.repeat(best[None], 64, axis=0)
        candidates[1:, :-1, 1] += rng.normal(0, spread_m, (63, len(WAYPOINTS_S) - 1))
        forecast = predictor.forecast(Plan.cartesian(WAYPOINTS_S, candidates))
        cost = (forecast.velocity[:, 100:] ** 2).sum(2).mean(1)
        cost += 2 * ((candidates - GOAL) ** 2).sum((1, 2))
        best = candidates[np.argsort(cost)[:4]].mean(0)
    return best


def settling_time_s(poses: np.ndarray) -> float:
    """From the end of the move until the tip stays within 1 cm sideways of its rest."""
    return float(TIME_S[abs(tip_under(poses)[:, 1] - GOAL[1]) > SETTLED_M][-1] - 1.0)


def main() -> tuple[float, float]:
    """Settling times when holding still and with the planner."""
    rng, predictor = np.random.default_rng(0), Predictor(Settings(model="aluminium_rod"))
    poses = np.tile(GOAL, (len(TIME_S), 1))
    poses[:, 1] *= (1 - np.cos(np.pi * np.clip(2 * TIME_S - 1, 0, 1))) / 2
    holding_s, fed = settling_time_s(poses), 0
    for now in range(250, 1250, 25):
        tips = tip_under(poses[:1500]) + rng.normal(0, 3e-4, (1500, 3))
        for row in range(fed, now + 1):
            predictor.add_robot(TIME_S[row], poses[row].tolist())
            predictor.add_tip(TIME_S[row], tips[row].tolist())
        fed, speed = now + 1, (poses[now + 1] - poses[now - 1]) / (2 * STEP_S)
        # The simulated arm follows the waypoints as a trajectory controller would.
        waypoints = np.vstack([poses[now], best_waypoints(predictor, rng)])
        course = CubicSpline([0, *WAYPOINTS_S], waypoints, bc_type=((1, speed), (1, 0 * speed)))
        poses[now : now + 250] = course(TIME_S[:250])
    return holding_s, settling_time_s(poses)


if __name__ == "__main__":
    print("Simulated settling time: {:.1f} s holding still, {:.1f} s planned".format(*main()))
