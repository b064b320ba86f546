"""The swing that a move leaves in MuJoCo: as planned, slowed, input-shaped and retimed."""

from dataclasses import replace

import numpy as np

from prb_net_ros.arm.known_arms import DEFAULT_ARM
from prb_net_ros.arm.plan import JointPlan, Plan
from prb_net_ros.evaluation.benchmarks import mujoco_chain
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.swing import (
    SWING_S,
    JointsAt,
    RodOnArm,
    held,
    joint_trajectory,
    rms_swing_m,
)
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.sim.beam import Beam

# A mount that holds the rod level and straight ahead in the ready pose.
LEVEL_MOUNT: Floats = (0.0, 0.0, 0.1, 0.9238795, -0.3826834, 0.0, 0.0)
# The move of the demo and the benchmark: sideways and a little down.
_MOVE_RAD = (0.35, 0.1, 0.05, 0.05, 0.0, 0.0, 0.1)


def quintic_move(duration_s: float, move_rad: Floats = _MOVE_RAD) -> JointPlan:
    """Return a minimum-jerk move from the ready pose, as a controller runs a single goal."""
    ends = DEFAULT_ARM.ready_rad + np.outer([0, 1], move_rad)
    still = np.zeros_like(ends)
    return Plan.joints([0.0, duration_s], ends, still).as_controller_runs_it(still)


def simulate_move(beam: Beam, mount: Floats, joints_at: JointsAt, seconds: float) -> Recording:
    """Simulate the rod in MuJoCo, from rest."""
    times_s = np.arange(0, seconds, STEP_S)
    flange = Motion.through(times_s, DEFAULT_ARM.flange_poses(joints_at(times_s)[0, :, 0]))
    return mujoco_chain.simulate(beam, flange.attach(mount))[0]


def _tips_after(
    beam: Beam, mount: Floats, joints_at: JointsAt, end_s: float, watched_s: float
) -> Array:
    """Return the tip's positions over `watched_s` after a move that ends at `end_s`."""
    run = simulate_move(beam, mount, joints_at, end_s + watched_s)
    return run.tip[round(end_s / STEP_S) :, :3]


def simulated_swing_m(beam: Beam, mount: Floats, joints_at: JointsAt, end_s: float) -> float:
    """Return the RMS swing over the `SWING_S` after a move that ends at `end_s`."""
    return float(rms_swing_m(_tips_after(beam, mount, joints_at, end_s, SWING_S)))


def first_mode(beam: Beam, mount: Floats, plan: JointPlan) -> tuple[float, float]:
    """Return the period of the swing after `plan`, and the fraction of it left half a period later.

    They are the poles of x[k+1] = a x[k] + b x[k−1] + c, fitted along the swing's main axis.
    """
    tips_m = _tips_after(beam, mount, held(joint_trajectory(plan)), plan.times_s[-1], 2 * SWING_S)
    _, _, axes = np.linalg.svd(tips_m - tips_m.mean(0), full_matrices=False)
    along_m = tips_m @ axes[0]
    spectrum = abs(np.fft.rfft(along_m - along_m.mean()))
    # Steps of a quarter period keep the fit well conditioned.
    lag = max(1, round(len(along_m) / np.argmax(spectrum) / 4))
    before_m = along_m[: -2 * lag]
    now_m = along_m[lag:-lag]
    next_m = along_m[2 * lag :]
    past = np.column_stack([now_m, before_m, np.ones(len(now_m))])
    a, b, _ = np.linalg.lstsq(past, next_m, rcond=None)[0]
    root = np.roots([1, -a, -b]).astype(complex)[0]
    pole = np.log(root) / (lag * STEP_S)
    period_s = 2 * np.pi / max(abs(pole.imag), 1.0)
    return float(period_s), float(np.exp(pole.real * period_s / 2))


def compare_timings(
    rod: RodOnArm, beam: Beam, plan: JointPlan, frequency_factor: float = 1.0
) -> dict[str, float]:
    """Return the period, and the swing of each timing in metres. Three take half a period longer.

    The zero-vibration (ZV) shaper is given the beam's true mode. Every timing is then scored on a
    beam whose frequency is `frequency_factor` times as high.
    """
    trajectory = joint_trajectory(plan)
    progress_s = float(plan.times_s[-1])
    planned = held(trajectory)
    period_s, decay = first_mode(beam, rod.mount, plan)
    longer_s = progress_s + period_s / 2

    def slowed(times_s: Array) -> Array:
        return planned(times_s * progress_s / longer_s)

    def shaped(times_s: Array) -> Array:
        echo = decay * planned(times_s - period_s / 2)
        return (planned(times_s) + echo) / (1 + decay)

    timings: dict[str, tuple[JointsAt, float]] = {
        "planned": (planned, progress_s),
        "slowed": (slowed, longer_s),
        "zv_shaper": (shaped, longer_s),
    }
    for name, duration_s in (("retimed", progress_s), ("retimed_longer", longer_s)):
        retimed = retime(RetimingProblem.bare(plan, rod), duration_s)
        timings[name] = held(joint_trajectory(retimed)), float(retimed.times_s[-1])
    real = replace(beam, ei_n_m2=beam.ei_n_m2 * frequency_factor**2)
    swings_m = {}
    for name, (joints_at, end_s) in timings.items():
        swings_m[f"{name}_m"] = simulated_swing_m(real, rod.mount, joints_at, end_s)
    return {"period_s": period_s, "duration_s": progress_s, **swings_m}
