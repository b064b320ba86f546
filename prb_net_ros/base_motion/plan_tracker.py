"""Tracking the robot's progress along one plan, whether it is timed or only announced."""

import math

import numpy as np

from prb_net_ros.base_motion.alignment import Alignment, PoseHistory, align
from prb_net_ros.base_motion.hypothesis import LEAD_S, Predictions, with_sign_of
from prb_net_ros.base_motion.interpolation import LEAD_IN_S, RobotState, interpolate
from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.base_motion.plan_search import LEAST_TRAVEL_M, NEAR_M, PlanSamples
from prb_net_ros.base_motion.trajectory import Trajectory
from prb_net_ros.geometry.rotations import Array

# Samples in the longest history, of 0.9 s, and in the 0.4 s that a running plan is aligned to.
HISTORY_SAMPLES, _SHORT_HISTORY = 24, 11
# Progress, pace and offset cannot be told apart from fewer.
_LEAST_SAMPLES = 4
# Limits on the RMS residual, as metres plus a share of the history's travel: to find the robot
# where it is expected, to find it elsewhere, to keep the plan's own timing, and to go on tracking.
_FIND, _FIND_ANYWHERE = (5e-5, 0.1), (0.0, 0.04)
_ON_SCHEDULE, _KEEP = (2e-4, 0.05), (4e-4, 0.22)
# An offset turns with the arm, which is about this long, and so adds to those shares.
_ARM_M = 0.5
# Standard deviations of progress in seconds and of pace: from tick to tick while the plan is
# trusted and while it is not, when the robot first departs from the plan's timing, and in a search.
_STEADY, _UNSTEADY, _OFF_SCHEDULE, _SEARCH = (0.015, 0.012), (0.03, 0.1), (0.1, 0.1), (1.0, 0.5)
# A plan keeps its own timing while the robot is within this distance plus this lag of it.
# The trajectory controller starts 10 to 20 ms late.
_SCHEDULE_M, _SCHEDULE_LAG_S = 0.003, 0.025
# The robot is expected within this time of where the plan first moves, or where it left the plan.
_EXPECTED_S = 0.7
# A robot that stays in a plan's pause fits well while the alignment slips back. The slip is summed
# with this decay per tick, and tracking ends beyond this total or under this pace.
_SLIP_DECAY, _MOST_SLIP_S, _SLOWEST_PACE = 0.93, 0.15, 0.04
# Each tick, this share of the offset across the path becomes the expected offset.
_OFFSET_GAIN = 0.1
# A plan that leads in from the robot is interpolated anew once the robot rests this far away.
_MOVED_M = 0.001
_NO_OFFSET = np.zeros(7)


def _fits(found: Alignment, history: PoseHistory, limit: tuple[float, float]) -> bool:
    share = limit[1] + min(math.hypot(*found.offset), NEAR_M) / _ARM_M * bool(limit[0])
    return found.pace > _SLOWEST_PACE and found.residual_m < limit[0] + share * history.travel_m


class PlanTracker:
    """One plan. `trajectory` is how the robot runs it, on our clock; None while it does not.

    The selector keeps its verdicts here: the plan is `trusted` for forecasts, or has been
    `contradicted` in this run. `was_run` is set once the robot has reached its end.
    """

    def __init__(self, plan: Plan, state: RobotState) -> None:
        self.plan = plan
        self.trajectory: Trajectory | None = None
        self.trusted = self.contradicted = self.was_run = self.on_schedule = False
        self.follows_another = False
        self.predictions, self.residual_m = Predictions(), 0.0
        self._since_s = self._slip_s = 0.0
        self._interpolate(state)

    def _interpolate(self, state: RobotState) -> None:
        self.nominal, self._led_from = interpolate(self.plan, state), state.pose[0]
        self._first_pose = self.nominal.at_own_instant(self.nominal.first_s)[0, 0]
        self._left_s, self._offset = self.nominal.first_s, _NO_OFFSET
        self._samples: PlanSamples | None = None
        self._has_waited = False

    @property
    def last_pose(self) -> Array:
        """The pose at which the plan ends."""
        return np.asarray(self.nominal.at_own_instant(self.nominal.last_s)[0, 0])

    def offset_from_start(self, pose: Array) -> Array:
        """Return `pose` minus the plan's first pose."""
        return np.asarray(with_sign_of(pose, self._first_pose) - self._first_pose)

    def starts_near(self, pose: Array) -> bool:
        """Return whether a robot at `pose` could start this plan."""
        return math.hypot(*self.offset_from_start(pose)) < NEAR_M

    def wait_at(self, state: RobotState, starting: bool = False) -> None:
        """Note where the robot stands while the plan is not running, or is just `starting`."""
        pose, self.contradicted = state.pose[0], False
        if self._left_s > self.nominal.first_s:
            return
        leads_in = self.plan.start_s is None and self.plan.times_s[0] > LEAD_IN_S
        if leads_in and math.dist(pose, self._led_from) > _MOVED_M:
            self._interpolate(state)
        # A plan's first millimetres can be slower than a rest, and must not become its offset.
        if self.starts_near(pose) and (starting or not self._has_waited):
            self._offset, self._has_waited = self.offset_from_start(pose), True

    def start(self, began_s: float | None, now_s: float) -> None:
        """Assume that the robot runs the plan as written: from `began_s`, or as it is stamped."""
        self.trajectory = self.nominal
        if began_s is not None:
            self.trajectory = self.nominal.as_run(began_s, 1.0, self._offset)
        self.trusted = self.on_schedule = True
        self.contradicted, self.predictions = False, Predictions()
        self._since_s, self._slip_s, self.residual_m = now_s, 0.0, 0.0

    def release(self, now_s: float) -> None:
        """Stop tracking, and wait for the robot to take the plan up again."""
        if (running := self.trajectory) is not None:
            progress_s = (now_s - running.start_s) * running.pace
            finished = progress_s >= self.nominal.last_s - LEAD_S
            self.was_run |= finished
            self._left_s = self.nominal.first_s if finished else progress_s
        self.trajectory, self.trusted, self.on_schedule = None, False, False
        self.predictions = Predictions()

    def follow(self, history: PoseHistory) -> bool:
        """Update a running plan's progress and pace. Returns False if the robot has left it."""
        running, history = self.trajectory, history.since(self._since_s).newest(_SHORT_HISTORY)
        assert running is not None
        if len(history.poses) < _LEAST_SAMPLES:
            return True
        progress_s = (history.time_s - running.start_s) * running.pace
        prior = Alignment(progress_s, running.pace, self._offset)
        if self.on_schedule and self._keeps_schedule(history, prior):
            return True
        if self.on_schedule:
            found = align(self.nominal, history, prior, _OFF_SCHEDULE, 4)
        else:
            found = align(self.nominal, history, prior, _STEADY if self.trusted else _UNSTEADY, 1)
        self._slip_s = _SLIP_DECAY * self._slip_s + progress_s - found.progress_s
        if self._slip_s > _MOST_SLIP_S or not _fits(found, history, _KEEP):
            return False
        self._accept(found, history)
        return True

    def _keeps_schedule(self, history: PoseHistory, prior: Alignment) -> bool:
        found = align(self.nominal, history, prior, _STEADY, 0)
        self.residual_m = found.residual_m
        # Poses at a steady speed are spread by speed × span / √12.
        speed = math.sqrt(12) * history.travel_m / history.ages_s[-1]
        near = math.dist(found.offset, prior.offset) < _SCHEDULE_M + _SCHEDULE_LAG_S * speed
        return near and _fits(found, history, _ON_SCHEDULE)

    def _accept(self, found: Alignment, history: PoseHistory) -> None:
        # Along the path, an offset cannot be told from progress, so only the rest is learned.
        change = found.offset - self._offset
        along = with_sign_of(history.poses[[0, -1]], self._first_pose).T @ [1, -1]
        change -= along * along.dot(change) / (along.dot(along) + LEAST_TRAVEL_M**2)
        self._offset = self._offset + _OFFSET_GAIN * change
        start_s = history.time_s - found.progress_s / found.pace
        self.trajectory = self.nominal.as_run(start_s, found.pace, found.offset)
        self.on_schedule, self.residual_m = False, found.residual_m

    def search(self, history: PoseHistory) -> None:
        """Look for the robot along the plan, and start tracking if it is found."""
        self._has_waited = False
        short = history.newest(_SHORT_HISTORY).since_standstill()
        if len(short.poses) < _LEAST_SAMPLES or short.travel_m < LEAST_TRAVEL_M:
            return
        if self._samples is None or abs(self._samples.around_s - self._left_s) > 10:
            self._samples = PlanSamples(self.nominal, self._left_s)
        self._samples.extend()
        expected_s = self._samples.onset_s, self._left_s

        def is_expected(guess: Alignment) -> bool:
            near = min(abs(guess.progress_s - s) for s in expected_s) < _EXPECTED_S
            return near or self.follows_another

        # A plan may come by the same way again: the first pass that lies ahead is tried first.
        passes = sorted(
            self._samples.passes(short, self._offset),
            key=lambda p: (not is_expected(p), p.progress_s < self._left_s - _EXPECTED_S),
        )
        matches: list[tuple[float, Alignment, PoseHistory]] = []
        for guess in passes[:4]:
            # Elsewhere, a chance likeness must not pass for the plan.
            used, limit = (short, _FIND) if is_expected(guess) else (history, _FIND_ANYWHERE)
            found = align(self.nominal, used, guess, _SEARCH, 4)
            near = math.hypot(*found.offset) < NEAR_M and found.progress_s < self.nominal.last_s
            if near and _fits(found, used, limit):
                matches.append(
                    (found.residual_m / used.travel_m + 0.01 * len(matches), found, used)
                )
        if matches:
            _, found, used = min(matches, key=lambda match: match[0])
            self._since_s, self._slip_s = used.time_s - used.ages_s[-1], 0.0
            self._accept(found, used)
