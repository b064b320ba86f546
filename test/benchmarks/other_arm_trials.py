"""A described arm in MuJoCo under position control: `excite`, `fit`, `retime`, `place`, forecasts.

Usage: python -m benchmarks.other_arm_trials [URDF LIMITS] prints the figures of docs/accuracy.md.
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from prb_net_ros.arm.plan import quintic_plan
from prb_net_ros.fitting import workflow
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.planning import placing
from prb_net_ros.planning.excitation import excite
from prb_net_ros.planning.gentle_move import period_s
from prb_net_ros.planning.problem import RetimingProblem
from prb_net_ros.planning.retiming.retime import retime
from prb_net_ros.planning.safety.checker import controller_spline
from prb_net_ros.planning.safety.rig_limits import arm_and_limits
from prb_net_ros.planning.swing import SWING_S, rms_swing_m
from prb_net_ros.settings import Settings
from prb_net_ros.sim.described_lab import level_mount, position_gains, roomy_pose_rad
from prb_net_ros.sim.dynamic_arm import DynamicArm
from support import described
from support.mujoco_rods import RODS

SWING_ROWS = round(SWING_S / STEP_S)
AHEAD_ROWS = round(1 / STEP_S)


class Trial:
    def __init__(self, settings, beam):
        self.arm, limits = arm_and_limits(settings, None)
        self.beam = beam
        self.start_rad = roomy_pose_rad(self.arm)
        self.mount = level_mount(self.arm, self.start_rad)
        self.settings = replace(
            settings, mount_translation=self.mount[:3], mount_rotation=self.mount[3:]
        )
        take = excite(30, 0.15, STEP_S, 0, self.start_rad, 1.5, 0.5, self.arm, limits)
        recording = self.follow(take.joints[0]).recording(self.mount, self.arm)
        self.model = workflow.fit([recording], "rod", len).model

    def follow(self, command_rad):
        gains = position_gains(self.arm, self.start_rad)
        return DynamicArm(self.beam, self.mount, gains, self.start_rad, arm=self.arm).follow(
            command_rad
        )

    def run(self, plan, before_s=0.0):
        times_s = np.arange(-before_s, plan.times_s[-1] + SWING_S, STEP_S)
        return self.follow(controller_spline(plan)(times_s.clip(0, plan.times_s[-1])))

    def move(self, rng, periods):
        duration_s = max(periods * period_s(self.model), 0.8)
        joints = np.zeros((3, 2, self.arm.joint_count))
        joints[0] = self.start_rad
        joints[0, 1] += rng.uniform(-1, 1, self.arm.joint_count) * min(0.35, 0.4 * duration_s**2)
        return quintic_plan(np.array([0, duration_s]), joints)

    def swing_ratio(self, plan):
        retimed = retime(RetimingProblem.of(plan, self.settings, self.model))
        swings_m = [rms_swing_m(self.run(each).tips_m[-SWING_ROWS:]) for each in (plan, retimed)]
        return swings_m[0] / swings_m[1]

    def miss_cm(self, plan):
        point_m = self.run(plan.at_speed(0.5)).tips_m[-SWING_ROWS:].mean(0)
        placed = placing.place(point_m, self.start_rad, self.settings, self.model)
        return 100 * np.linalg.norm(self.run(placed).tips_m[-SWING_ROWS:].mean(0) - point_m)

    def forecast_cm(self, plan, speed_scale):
        """The 1 s error from 0.3 s into an announced move to its end."""
        run = self.run(plan.at_speed(speed_scale), before_s=2.0)
        predictor = Predictor(self.settings, self.model)
        errors_m = []
        for row, joints_rad in enumerate(run.joints_rad[:-SWING_ROWS]):
            predictor.add_robot(row * STEP_S, joints=joints_rad)
            predictor.add_tip(row * STEP_S, run.tips_m[row])
            if row == AHEAD_ROWS:
                predictor.expect_plan(plan)
            if row * STEP_S > 2.3 and row % 10 == 0:
                errors_m.append(predictor.forecast().position[-1] - run.tips_m[row + AHEAD_ROWS])
        return 100 * np.sqrt(np.mean(np.sum(np.square(errors_m), axis=1)))


def forecast_times_us(model, *arms_and_poses):
    """The median time from joint angles to a forecast under a joint plan, taking turns."""
    predictors = [Predictor(settings, model) for settings, _ in arms_and_poses]
    times_s = np.zeros((1000, len(predictors)))
    for row, column in np.ndindex(times_s.shape):
        predictor = predictors[column]
        settings, joints_rad = arms_and_poses[column]
        flange = settings.arm.flange_pose(joints_rad)
        predictor.add_tip(row * STEP_S, poses.apply(flange, (0.9 * model.card.length_m, 0, 0)))
        first_s = time.perf_counter()
        predictor.add_robot(row * STEP_S, joints=joints_rad)
        if row == 100:
            joints = np.zeros((3, 2, len(joints_rad)))
            joints[0] = joints_rad
            predictor.set_plan(quintic_plan(np.array([0.0, 10.0]), joints))
        if row >= 100:
            predictor.forecast().position.sum()
        times_s[row, column] = time.perf_counter() - first_s
    return 1e6 * np.median(times_s[200:], axis=0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        urdf, limits_file = sys.argv[1:] or (described.URDF, described.write_limits(Path(folder)))
        given = Settings(robot_description=urdf, robot_limits=limits_file)
        print("rod; swing as planned over retimed; place's miss; forecasts at 100% and 50%, in cm")
        for name in "steel_with_weight", "plastic_tilted_up", "long_pole":
            trial = Trial(given, RODS[name].beam)
            rng = np.random.default_rng(len(name))
            plans = [trial.move(rng, periods) for periods in (1.45, 1.9)]
            ratios = [trial.swing_ratio(plan) for plan in plans]
            misses_cm = [trial.miss_cm(plan) for plan in plans]
            errors_cm = [trial.forecast_cm(plans[1], scale) for scale in (1.0, 0.5)]
            print(name, *(np.round(each, 2) for each in (ratios, misses_cm, errors_cm)), flush=True)
        panda = Settings(), Settings().arm.ready_rad
        times_us = forecast_times_us(trial.model, panda, (given, trial.start_rad.tolist()))
        print("a forecast in µs, for the Panda and for this arm:", times_us.round())
