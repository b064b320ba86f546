"""`steer` with models from `fit`, beside planning for a rigid rod, scored in MuJoCo.

Usage: python -m benchmarks.steering_trials [ROD ...] prints the figures of docs/accuracy.md.
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.scenarios import HOME
from prb_net_ros import PlanError
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.compliance.gains import SOFT
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.planning.excitation import smooth_step
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.safety.checker import controller_spline
from prb_net_ros.planning.steering.improve import improve
from prb_net_ros.planning.steering.runs import last_run
from prb_net_ros.planning.steering.spline import JointSpline
from prb_net_ros.planning.steering.steer import Errors, steer
from prb_net_ros.planning.steering.tip_path import TipPath
from prb_net_ros.planning.swing import standing
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.smoothing import derivatives, smooth
from prb_net_ros.sim.beam import Beam
from support import mujoco_rods, uneven_rods
from support.mujoco_rods import SetUp

# The optimiser's weights were chosen on other rods.
RODS = {
    "thin_aluminium": SetUp(Beam(1.8, 0.045, 2.4, 0.002, 0.006)),
    "pipe": SetUp(Beam(1.5, 0.13, 6.0, 0.004, 0.016), roll_rad=0.6),
    "foam": SetUp(Beam(1.4, 0.12, 0.9, 0.05, 0.05), (0.3, 0.3)),
    "hose": SetUp(Beam(0.8, 0.15, 0.03, 0.05), pitch_rad=1.5),
    "weighted_steel": SetUp(Beam(1.1, 0.09, 2.2, 0.001, tip_kg=0.04), pitch_rad=-0.2),
    "whip": uneven_rods.HELD_OUT["whip"],
}
BEFORE_S = 1.5
AFTER_S = 2.2
MARKER_NOISE_M = 3e-4


def figure(centre_m, across, width_m, seconds, lobes=1):
    """A circle, or with two lobes an eight, in the plane of two directions."""
    times_s = np.linspace(0, seconds, round(50 * seconds) + 1)
    turns_rad = 2 * np.pi * times_s / seconds
    second = np.cos(turns_rad) if lobes == 1 else np.sin(2 * turns_rad) / 2
    offsets = np.column_stack([np.sin(turns_rad), second])
    return TipPath.of(times_s, centre_m + width_m / 2 * offsets @ across)


def tasks_for(tip_m, is_hanging):
    """The fastest point of each figure has 1 m/s or less."""
    x, y, z = np.eye(3)
    across = np.array([y, x if is_hanging else z])
    centre_m = tip_m + 0.1 * x + 0.03 * z * is_hanging
    return {
        "slow circle": figure(centre_m, across, 0.4, 2.5),
        "quick circle": figure(centre_m, across, 0.3, 1.0),
        "eight": figure(centre_m, across, 0.3, 2.0, lobes=2),
        "strike": TipPath.of([0.0], [centre_m + 0.1 * y + 0.05 * z], [2.5 * y]),
    }


class Lab(NamedTuple):
    """A rod on an ideal arm, or with `gains` on one that gives way."""

    set_up: SetUp
    gains: object = None

    def settings(self, fitted):
        if self.gains is None:
            return fitted
        return replace(
            fitted,
            robot_stiffness=self.gains.stiffness,
            robot_damping=self.gains.damping,
            robot_feedforward=self.gains.feedforward,
            rod_mass=self.set_up.beam.mass_kg,
        )

    def run(self, joints_at, end_s, settings, seed=0):
        """The recording of a run that starts at 0 s, with a noisy marker in the fitted frame."""
        times_s = np.arange(-BEFORE_S, end_s + AFTER_S, STEP_S)
        joints_rad = joints_at(times_s.clip(0, end_s))
        beam = self.set_up.beam
        mount = self.set_up.mount()
        if self.gains is None:
            flange = Motion.through(times_s, PANDA.flange_poses(joints_rad))
            tips_m = mujoco_rods.simulate(beam, flange.attach(mount)).tip[:, :3]
        else:
            run = mujoco_rods.on_dynamic_arm(beam, mount, self.gains, joints_rad)
            joints_rad = run.joints_rad
            tips_m = run.tips_m
        tips_m = np.array([poses.apply(settings.mocap_in_robot, tip) for tip in tips_m.tolist()])
        tips_m += np.random.default_rng(seed).normal(0, MARKER_NOISE_M, tips_m.shape)
        tip = np.hstack(derivatives(smooth(times_s, tips_m, 10.0), times_s, 2))
        joints = np.hstack([joints_rad, np.gradient(joints_rad, STEP_S, axis=0)])
        return Recording("run", times_s, None, tip, None, joints)


def errors_of(recording, path, lead_in_s, end_s):
    tip = CubicSpline(recording.time_s, recording.tip[:, :3])
    times_s = lead_in_s + path.times_s
    return Errors.of(path, tip(times_s), tip(times_s, 1), tip(end_s + np.arange(0, 2, 0.01)))


def runs(lab, model, fitted, path, count):
    """The errors of a first run and of improved ones, and the error that each was to have."""
    settings = lab.settings(fitted)
    problem = RetimingProblem.standing(HOME, settings, model)
    plan = steer(problem, path)
    found = []
    while True:
        end_s = plan.times_s[-1]
        recording = lab.run(controller_spline(plan), end_s, settings, len(found))
        found.append((errors_of(recording, path, plan.lead_in_s, end_s), plan.expected_error_m))
        if len(found) == count:
            return found
        goal = JointSpline.of(plan)
        run = last_run([recording], problem.rod, goal)
        plan = improve(problem, goal, path, plan.lead_in_s, run).plan


def rigid_errors(lab, model, fitted, path, lead_in_s=2.0):
    """The same for inverse kinematics of the resting rod, eased in and out, whatever the limits."""
    settings = lab.settings(fitted)
    rod = RetimingProblem.standing(HOME, settings, model).rod
    tip_m = rod.roll_out(standing(HOME), np.zeros(1)).position[0, 0]
    in_flange = (*poses.apply(poses.inverse(PANDA.flange_pose(HOME)), tip_m), 0, 0, 0, 1)
    end_s = 2 * lead_in_s + path.times_s[-1]
    times_s = np.arange(0, end_s + 0.02, 0.02)
    # The figures are closed, so they can be drawn during the lead-in and the lead-out too.
    around_m = CubicSpline(path.times_s, path.points_m)((times_s - lead_in_s) % path.times_s[-1])
    fade = smooth_step(times_s / lead_in_s) * smooth_step((end_s - times_s) / lead_in_s)
    joints_rad = [HOME]
    for point_m in tip_m + fade[1:, None] * (around_m[1:] - tip_m):
        pose_rad = joints_rad[-1]
        for _ in range(2):
            frames = LinkFrames.of(PANDA, pose_rad)
            now_m, _ = frames.on_flange(in_flange)
            pose_rad = pose_rad + (point_m - now_m) @ np.linalg.pinv(frames.point_velocities(now_m))
        joints_rad.append(pose_rad)
    recording = lab.run(CubicSpline(times_s, joints_rad, bc_type="clamped"), end_s, settings)
    return errors_of(recording, path, lead_in_s, end_s)


def report(name, set_up, model, fitted, with_rigid=True):
    rod = RetimingProblem.standing(HOME, fitted, model).rod
    tip_m = rod.roll_out(standing(HOME), np.zeros(1)).position[0, 0]
    for task, path in tasks_for(tip_m, set_up.pitch_rad > 1).items():
        for arm, lab in ("ideal", Lab(set_up)), ("soft", Lab(set_up, SOFT)):
            try:
                found = runs(lab, model, fitted, path, 3)
            except PlanError as error:
                print(f"{name}, {task}, {arm}: {error}", flush=True)
                continue
            errors_cm = " ".join(f"{100 * errors.rms_m:.2f}" for errors, _ in found)
            first, expected_m = found[0]
            text = (
                f"{errors_cm} cm; expected {100 * expected_m:.2f}; swing {100 * first.swing_m:.2f}"
            )
            if task == "strike":
                text += f"; velocity off by {first.speed_m_s / 2.5:.1%}"
            elif with_rigid and arm == "ideal":
                text += f"; rigid {100 * rigid_errors(lab, model, fitted, path).rms_m:.1f}"
            print(f"{name}, {task}, {arm}: {text}", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or RODS:
        report(name, RODS[name], *uneven_rods.fitted(RODS[name], knows_length=False))
