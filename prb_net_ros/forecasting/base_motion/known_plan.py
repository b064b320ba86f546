"""One plan, timed or announced, and the ways in which a run of it begins and ends."""

import math

import numpy as np

from prb_net_ros.arm.interpolation import LEAD_IN_S, RobotState, interpolate
from prb_net_ros.arm.plan import NEAR_M, Plan
from prb_net_ros.forecasting.base_motion.hypothesis import LEAD_S, TICK_S, PoseHistory
from prb_net_ros.forecasting.base_motion.plan_filter import PlanEstimate
from prb_net_ros.forecasting.base_motion.plan_onset import find_onset
from prb_net_ros.forecasting.base_motion.plan_run import PlanRun
from prb_net_ros.forecasting.base_motion.plan_search import MIN_POSES, PlanSearch
from prb_net_ros.forecasting.base_motion.tracking_noise import TrackingNoise
from prb_net_ros.geometry.pose_distance import TO_METRES, distance_m, for_sign_of
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rotations import Array, with_sign_of

# The standard deviations of a plan's start, by how it is known.
_STAMP_SIGMA_S = 0.002
_GOAL_SIGMA_S = 0.01
# An arm that stands further from a timed plan than this does not merely sag.
_MAX_SAG_M = 0.03
# A plan that leads in from the robot is interpolated anew once the robot rests this far away.
_MOVED_M = 0.001


class KnownPlan:
    """A plan that the robot may run.

    Attributes:
        nominal: The plan as it is written, interpolated.
        run: The present run. None while the plan waits.
        was_run: Whether the robot has ever reached its end.
    """

    def __init__(self, plan: Plan, state: RobotState) -> None:
        self.plan = plan
        self.run: PlanRun | None = None
        self.was_run = False
        self._was_left_in_this_move = False
        self._withheld_until_s = -math.inf
        self._interpolate(state)

    def _interpolate(self, state: RobotState) -> None:
        self.nominal = interpolate(self.plan, state)
        self._led_from = state.pose[0]
        self._first_pose = self.nominal.at_progress_instant(self.nominal.first_s)[0, 0]
        self._offset_m: Array = np.zeros(POSE_SIZE)
        self._has_waited = False
        self._left_s = self.nominal.first_s
        self._search: PlanSearch | None = None

    @property
    def last_pose(self) -> Array:
        """The pose at which the plan ends."""
        return np.asarray(self.nominal.at_progress_instant(self.nominal.last_s)[0, 0])

    def is_usable(self, now_s: float) -> bool:
        """Return whether forecasts may use the plan."""
        return self.run is not None and self.run.is_trusted and now_s >= self._withheld_until_s

    def withhold_until(self, time_s: float) -> None:
        """Keep the plan out of the forecasts until then."""
        self._withheld_until_s = time_s

    def continue_stream(self, earlier: "KnownPlan") -> None:
        """Take over the record of the plan that this one replaces in a stream."""
        if self.run is not None and earlier.run is not None:
            self.run.continue_stream(earlier.run)

    def shift_clock(self, by_s: float) -> None:
        """Let a timed plan run later by this time."""
        if self.run is not None:
            self.run.shift_clock(by_s)

    def _arms_offset_m(self, noise: TrackingNoise, pose: Array) -> Array:
        return for_sign_of(noise.offset * TO_METRES, pose, self._first_pose)

    def wait_at(self, state: RobotState) -> None:
        """Note that the robot stands, so that whatever it does next is a new move."""
        self._was_left_in_this_move = False
        if self._left_s > self.nominal.first_s:
            return
        pose = state.pose[0]
        leads_in = self.plan.start_s is None and self.plan.times_s[0] > LEAD_IN_S
        if leads_in and distance_m(pose, self._led_from) > _MOVED_M:
            self._interpolate(state)
        # A plan's first millimetres can be slower than a rest, and must not become its offset.
        if not self._has_waited and distance_m(pose, self._first_pose) < NEAR_M:
            self._offset_m = (with_sign_of(pose, self._first_pose) - self._first_pose) * TO_METRES
            self._has_waited = True

    def start_as_stamped(self, state: RobotState, noise: TrackingNoise) -> None:
        """Begin a run of a timed plan."""
        pose = state.pose[0]
        progress_s = state.time_s - self.nominal.start_s
        planned = self.nominal.at_progress_instant(progress_s)[0, 0]
        offset_m = np.zeros(POSE_SIZE)
        if noise.gives_way:
            offset_m = for_sign_of(noise.offset * TO_METRES, pose, planned)
        # An arm that starts beside its plan either sags, or goes to it at once.
        beside_m = distance_m(pose, planned + offset_m / TO_METRES)
        if noise.is_modelled or beside_m > _MAX_SAG_M:
            beside_m = 0.0
        estimate = PlanEstimate.of(
            state.time_s, (progress_s, _STAMP_SIGMA_S), (1.0, 0.0), (offset_m, beside_m)
        )
        self.run = PlanRun(self.nominal, estimate, state.time_s, lag_m=beside_m)

    def start_with_goal(self, began_s: float, state: RobotState, noise: TrackingNoise) -> None:
        """Begin a run at `began_s`, if the plan starts where the robot is."""
        self.release(state.time_s)
        self._has_waited = False
        self.wait_at(state)
        pose = state.pose[0]
        if distance_m(pose, self._first_pose) > NEAR_M:
            return
        offset_m = self._arms_offset_m(noise, pose) if noise.is_modelled else self._offset_m
        estimate = PlanEstimate.of(began_s, (0.0, _GOAL_SIGMA_S), (1.0, 0.0), (offset_m, 0.0))
        self.run = PlanRun(self.nominal, estimate, began_s)

    def search(
        self, history: PoseHistory, noise: TrackingNoise, is_holding: bool, keeps_schedules: bool
    ) -> None:
        """Begin a run if the robot is found on the plan."""
        self._has_waited = False
        if is_holding or noise.is_modelled:
            self._offset_m = self._arms_offset_m(noise, history.poses[0])
        if self._search is None:
            self._search = PlanSearch(self.nominal, self._left_s)
        estimate = self._search.find(history, self._offset_m, noise.sigma_m, keeps_schedules)
        if estimate is not None:
            self._start_as_found(estimate)

    def start_from_rest(self, history: PoseHistory, curve: Array) -> None:
        """Begin a run if the robot has just set off as the plan does. See `find_onset`."""
        if self._was_left_in_this_move or self._left_s > self.nominal.first_s:
            return
        estimate = find_onset(self.nominal, history, curve)
        if estimate is not None:
            run = self._start_as_found(estimate)
            # That is when a search would have had enough poses.
            run.refit_start_until(history.time_s + (MIN_POSES - 1.5) * TICK_S)

    def _start_as_found(self, estimate: PlanEstimate) -> PlanRun:
        # The poses that matched belong to the run, so that it can be fitted anew at once.
        since_s = estimate.time_s - (MIN_POSES - 0.5) * TICK_S
        self.run = PlanRun(self.nominal, estimate, since_s, self._was_left_in_this_move)
        return self.run

    def abandon(self, now_s: float) -> None:
        """End a run that the robot has left. Until it stands, a new run must prove itself."""
        self.release(now_s)
        self._was_left_in_this_move = True

    def release(self, now_s: float) -> None:
        """End the run, and wait for the robot to take the plan up again."""
        if self.run is None:
            return
        left_s = self.run.trajectory.progress_at(now_s)
        if left_s >= self.nominal.last_s - LEAD_S:
            self.was_run = True
            left_s = self.nominal.first_s
        if left_s != self._left_s:
            self._left_s = left_s
            self._search = None
        self.run = None
