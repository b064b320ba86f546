"""Following the robot's progress along one plan, whether it is timed or only announced.

A controller runs a plan at its own pace unless it is told otherwise, but an arm that gives way lags
and leads. So a plan keeps its schedule for as long as tracking error can explain the difference,
and only then are progress and pace fitted freely.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.interpolation import LEAD_IN_S, RobotState, interpolate
from prb_net_ros.arm.plan import NEAR_M, Plan
from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.accuracy import GIVES_WAY_M, ArmAccuracy
from prb_net_ros.forecasting.base_motion.alignment import Alignment, PoseHistory, across_path, align
from prb_net_ros.forecasting.base_motion.hypothesis import LEAD_S, Predictions
from prb_net_ros.forecasting.base_motion.plan_search import MIN_TRAVEL_M, PlanSamples
from prb_net_ros.forecasting.base_motion.plan_state import PlanEvent, PlanState, next_state
from prb_net_ros.geometry.rotations import Array, with_sign_of


class _Limit(NamedTuple):
    """A limit on an alignment's RMS residual: a distance, plus a fraction of the travel."""

    floor_m: float
    fraction: float


# Samples in the longest history, of 0.9 s.
HISTORY_SAMPLES = 24
# Samples in the 0.4 s that a running plan is aligned to.
_SHORT_HISTORY = 11
# Progress, pace and offset cannot be told apart from fewer samples.
_MIN_SAMPLES = 4

_TO_FIND_WHERE_EXPECTED = _Limit(5e-5, 0.1)
_TO_FIND_ELSEWHERE = _Limit(0.0, 0.04)
_TO_KEEP_SCHEDULE = _Limit(2e-4, 0.05)
_TO_KEEP_FOLLOWING = _Limit(4e-4, 0.22)
# An offset turns with the arm, which is about this long, and so adds to those fractions.
_ARM_M = 0.5

# Standard deviations of the prior's progress, in seconds, and of its pace.
_SIGMAS_WHILE_TRUSTED = (0.015, 0.012)
_SIGMAS_WHILE_UNTRUSTED = (0.03, 0.1)
_SIGMAS_ON_LEAVING_SCHEDULE = (0.1, 0.1)
_SIGMAS_IN_A_SEARCH = (1.0, 0.5)
_SIGMAS_AT_OWN_PACE = (1.0, 1e-6)
# Standard deviations of a plan's start, by how it is known.
_STAMPED_START_S = 0.002
_GOAL_START_S = 0.01
_FOUND_START_S = 0.05
# That of a pose about the plan, for an arm that follows it exactly.
_POSE_NOISE_M = 5e-4

# A plan keeps its schedule while the robot is within this distance of it, plus the slack.
_SCHEDULE_M = 0.003
# It may also lag by this time. The trajectory controller starts 10 to 20 ms late.
_SCHEDULE_LAG_S = 0.025
# The error along the path may be this many times the recent one across it.
_ALONG_OVER_ACROSS = 3.0
# While it accelerates, a soft Panda lags by this times the acceleration: inertia over stiffness.
_SOFT_LAG_S2 = 0.005
# Such a lag always shows across the path too, with at least this fraction of its size.
_ACROSS_FRACTION_OF_LAG = 1 / 6
_LAG_DECAY = 0.85
# An error counts as the arm's only if the plan is still running this many ticks later.
_CONFIRMING_TICKS = 8
# The plan's own pace is taken if its residual is at most this many times the best pace's.
_OWN_PACE_FACTOR = 1.6
# It is not tried if the best pace is further from it than this.
_OWN_PACE_RANGE = 0.7
# Nor is it tried for this long after the robot has left the plan's schedule.
_BACK_ON_SCHEDULE_S = 0.5
# The schedule that it then finds is the given one if their starts are this close.
_SAME_START_S = 0.06
# An arm that stays this far at most from a timed plan's start, for this long, sags.
_MAX_SAG_M = 0.03
_SAG_SHOWS_AFTER_S = 0.12

# The robot is expected within this time of where the plan first moves, or where it left the plan.
_EXPECTED_S = 0.7
# A robot that stays in a plan's pause fits well while the alignment slips back. The slip is summed
# with this decay per tick.
_SLIP_DECAY = 0.93
_MAX_SLIP_S = 0.15
# Slower than this, the robot stands.
_MIN_PACE = 0.04
# Each tick, this fraction of the error across the path becomes the expected offset.
OFFSET_GAIN = 0.1
# Slower than this, a plan may stand still, and an error across it may be one of timing.
_MOVING_M_S = 0.01
# A plan that leads in from the robot is interpolated anew once the robot rests this far away.
_MOVED_M = 0.001
_NO_OFFSET = np.zeros(7)


def _fits(found: Alignment, history: PoseHistory, limit: _Limit, slack_m: float) -> bool:
    fraction = limit.fraction
    if limit is not _TO_FIND_ELSEWHERE:
        fraction += min(math.hypot(*found.offset), NEAR_M) / _ARM_M
    limit_m = limit.floor_m + fraction * history.travel_m + slack_m
    return found.pace > _MIN_PACE and found.residual_m < limit_m


class PlanMonitor:
    """One plan, and how far along it the robot is.

    Attributes:
        nominal: The plan as it is written, interpolated.
        trajectory: How the robot runs it, on our clock. None while it does not.
        was_run: Whether the robot has ever reached its end.
        predictions: What it has predicted of the robot's motion, until that can be checked.
        residual_m: The RMS distance of the robot's recent poses from it.
    """

    def __init__(self, plan: Plan, state: RobotState, accuracy: ArmAccuracy) -> None:
        self.plan = plan
        self.trajectory: Trajectory | None = None
        self.was_run = False
        self.predictions = Predictions()
        self.residual_m = 0.0
        self._state = PlanState.WAITING
        self._is_next_in_sequence = False
        self._accuracy = accuracy
        self._is_on_schedule = False
        self._start_variance_s2 = 0.0
        self._begin_run(0.0)
        self._interpolate(state)

    def _begin_run(self, since_s: float) -> None:
        self._since_s = since_s
        self._slip_s = 0.0
        self._lag_m = 0.0
        self._left_schedule_s = -math.inf
        self._given_start_s: float | None = None
        self._possible_sag: Array | None = None
        self._unconfirmed_errors_m: deque[float] = deque()

    def _interpolate(self, state: RobotState) -> None:
        self.nominal = interpolate(self.plan, state)
        self._led_from = state.pose[0]
        self._first_pose = self.nominal.at_progress_instant(self.nominal.first_s)[0, 0]
        self._left_s = self.nominal.first_s
        self._offset = _NO_OFFSET
        self._samples: PlanSamples | None = None
        self._has_waited = False

    def note(self, event: PlanEvent) -> None:
        """Move on to the state that follows this event."""
        self._state = next_state(self._state, event)

    @property
    def is_trusted(self) -> bool:
        """Whether forecasts may use this plan."""
        return self._state is PlanState.TRUSTED

    def note_end_of_running_plan(self, end_pose: Array) -> None:
        """Expect this plan next if it starts where the plan that is now running ends."""
        self._is_next_in_sequence = not self.was_run and self.starts_near(end_pose)

    @property
    def last_pose(self) -> Array:
        """The pose at which the plan ends."""
        return np.asarray(self.nominal.at_progress_instant(self.nominal.last_s)[0, 0])

    @property
    def slack_m(self) -> float:
        """How far from the plan the arm may be now, because it gives way."""
        return _ALONG_OVER_ACROSS * self._accuracy.error_m + self._lag_m

    def offset_from_start(self, pose: Array) -> Array:
        """Return `pose` minus the plan's first pose."""
        return np.asarray(with_sign_of(pose, self._first_pose) - self._first_pose)

    def starts_near(self, pose: Array) -> bool:
        """Return whether a robot at `pose` could start this plan."""
        return math.hypot(*self.offset_from_start(pose)) < NEAR_M

    def wait_at(self, state: RobotState, starting: bool = False) -> None:
        """Note where the robot stands while the plan is not running, or is just `starting`."""
        pose = state.pose[0]
        self.note(PlanEvent.ARM_STOOD)
        if self._left_s > self.nominal.first_s:
            return
        leads_in = self.plan.start_s is None and self.plan.times_s[0] > LEAD_IN_S
        if leads_in and math.dist(pose, self._led_from) > _MOVED_M:
            self._interpolate(state)
        # A plan's first millimetres can be slower than a rest, and must not become its offset.
        if self.starts_near(pose) and (starting or not self._has_waited):
            self._offset = self.offset_from_start(pose)
            self._has_waited = True

    def start(self, began_s: float | None, state: RobotState) -> None:
        """Assume that the robot runs the plan as written: from `began_s`, or as it is stamped."""
        accuracy = self._accuracy
        self._begin_run(state.time_s)
        if accuracy.is_modelled or (began_s is None and accuracy.is_holding):
            self._offset = accuracy.offset
        if began_s is None:
            self._take_schedule(self.nominal.start_s, _STAMPED_START_S)
            error = self._error_at(state.time_s, state.pose[0])[0]
            if not accuracy.is_modelled and math.hypot(*error) < _MAX_SAG_M:
                self._possible_sag = error
        else:
            self._take_schedule(began_s, _GOAL_START_S)
        self._given_start_s = self.nominal.start_s if began_s is None else began_s
        self.note(PlanEvent.STARTED)
        self.predictions = Predictions()
        self.residual_m = 0.0

    def _decide_on_sag(self, sag: Array, time_s: float, pose: Array) -> None:
        """An arm that starts beside a timed plan either goes to it at once, or sags."""
        self._lag_m = max(self._lag_m, math.hypot(*sag))
        if time_s - self._since_s < _SAG_SHOWS_AFTER_S:
            return
        self._possible_sag = None
        error, velocity, _ = self._error_at(time_s, pose)
        left_m, if_sagging_m = np.linalg.norm(across_path(error - [0 * sag, sag], velocity), axis=1)
        if if_sagging_m < left_m / 2 and left_m > _POSE_NOISE_M and self._is_on_schedule:
            assert self.trajectory is not None
            self._offset = self._offset + sag
            self.trajectory = self.nominal.as_run(self.trajectory.start_s, 1.0, self._offset)

    def _take_schedule(self, start_s: float, sigma_s: float) -> None:
        self.trajectory = self.nominal.as_run(start_s, 1.0, self._offset)
        self._is_on_schedule = True
        self._start_variance_s2 = sigma_s**2

    def release(self, now_s: float) -> None:
        """Stop following, and wait for the robot to take the plan up again."""
        running = self.trajectory
        if running is not None:
            progress_s = (now_s - running.start_s) * running.pace
            if progress_s >= self.nominal.last_s - LEAD_S:
                self.was_run = True
                self._left_s = self.nominal.first_s
            else:
                self._left_s = progress_s
        self.trajectory = None
        self.note(PlanEvent.RELEASED)
        self._is_on_schedule = False
        self.predictions = Predictions()

    def finish(self, now_s: float) -> None:
        """Stop following a plan that has reached its end, and forget how that run went."""
        self.release(now_s)
        self.note(PlanEvent.ARM_STOOD)
        self._is_next_in_sequence = False

    def _error_at(self, time_s: float, pose: Array) -> tuple[Array, Array, Array]:
        """Return the pose minus the running plan's, and the plan's velocity and acceleration."""
        running = self.trajectory
        assert running is not None
        wanted, velocity, acceleration = running.at_instant(time_s)[:, 0]
        if not running.first_s < (time_s - running.start_s) * running.pace < running.last_s:
            velocity = np.zeros_like(wanted)
            acceleration = np.zeros_like(wanted)
        return with_sign_of(pose, wanted) - wanted, velocity, acceleration

    def follow(self, history: PoseHistory) -> bool:
        """Update a running plan's progress and pace. Returns False if the robot has left it."""
        running = self.trajectory
        assert running is not None
        history = history.since(self._since_s)
        if not len(history.poses):
            return True
        if self._possible_sag is not None:
            self._decide_on_sag(self._possible_sag, history.time_s, history.poses[0])
        error, velocity, acceleration = self._error_at(history.time_s, history.poses[0])
        across_m = math.hypot(*across_path(error, velocity))
        shown_m = max(across_m, self._accuracy.error_m) / _ACROSS_FRACTION_OF_LAG
        lag_m = min(_SOFT_LAG_S2 * math.hypot(*acceleration), shown_m)
        self._lag_m = max(lag_m, _LAG_DECAY * self._lag_m)

        progress_s = (history.time_s - running.start_s) * running.pace
        prior = Alignment(progress_s, running.pace, self._offset)
        short = history.newest(_SHORT_HISTORY)
        if self._is_on_schedule and self._keeps_schedule(short, prior, error, velocity):
            self.refine_schedule(history.time_s, history.poses[0])
            if math.hypot(*velocity) > _MOVING_M_S and self._possible_sag is None:
                self._note_error(across_m)
            return True
        if len(history.poses) < _MIN_SAMPLES:
            return True
        return self._follow_freely(history, prior)

    def _keeps_schedule(
        self, history: PoseHistory, prior: Alignment, error: Array, velocity: Array
    ) -> bool:
        allowed_m = _SCHEDULE_M + _SCHEDULE_LAG_S * math.hypot(*velocity) + self.slack_m
        if math.hypot(*error) > allowed_m:
            return False
        # While the plan stands still, a wobble says nothing about its timing.
        is_pausing = self._accuracy.gives_way and math.hypot(*velocity) < _MOVING_M_S
        if len(history.poses) < _MIN_SAMPLES or is_pausing:
            return True
        found = align(self.nominal, history, prior, _SIGMAS_WHILE_TRUSTED, 0)
        self.residual_m = found.residual_m
        return _fits(found, history, _TO_KEEP_SCHEDULE, self.slack_m)

    def refine_schedule(self, time_s: float, pose: Array) -> None:
        """Correct the start and the offset of a plan that keeps its schedule, by one pose.

        The start is a scalar Kalman filter on error = −velocity · Δstart. For an arm that follows
        exactly, a start that was given is left as it is.
        """
        accuracy = self._accuracy
        if self.trajectory is None or not (self._is_on_schedule and accuracy.gives_way):
            return
        error, velocity, _ = self._error_at(time_s, pose)
        noise_m = _POSE_NOISE_M + _ALONG_OVER_ACROSS * accuracy.error_m
        if not accuracy.is_modelled:
            noise_m += self._lag_m / 2
        speed_m2_s2 = velocity.dot(velocity)
        gain = self._start_variance_s2 / (noise_m**2 + self._start_variance_s2 * speed_m2_s2)
        self._start_variance_s2 *= 1 - gain * speed_m2_s2
        start_s = self.trajectory.start_s - gain * velocity.dot(error)
        self._offset = self._offset + OFFSET_GAIN * across_path(error, velocity)
        accuracy.offset = self._offset
        self.trajectory = self.nominal.as_run(start_s, 1.0, self._offset)

    def _note_error(self, across_m: float) -> None:
        """An arm that turns off the plan must not pass for one that gives way."""
        self._unconfirmed_errors_m.append(across_m)
        if len(self._unconfirmed_errors_m) > _CONFIRMING_TICKS:
            self._accuracy.note_error(self._unconfirmed_errors_m.popleft())

    def _follow_freely(self, history: PoseHistory, prior: Alignment) -> bool:
        short = history.newest(_SHORT_HISTORY)
        noise_m = _ALONG_OVER_ACROSS * self._accuracy.error_m
        if self._is_on_schedule:
            self._left_schedule_s = history.time_s
            self._unconfirmed_errors_m.clear()
            found = align(self.nominal, short, prior, _SIGMAS_ON_LEAVING_SCHEDULE, 4, noise_m)
            first_s = self.nominal.first_s
            if found.progress_s - first_s < (prior.progress_s - first_s) / 2:
                # So far behind, the arm runs something else, or runs this far slower.
                return False
        else:
            sigmas = _SIGMAS_WHILE_TRUSTED if self.is_trusted else _SIGMAS_WHILE_UNTRUSTED
            found = align(self.nominal, short, prior, sigmas, 1, noise_m)
        self._slip_s = _SLIP_DECAY * self._slip_s + prior.progress_s - found.progress_s
        if self._slip_s > _MAX_SLIP_S:
            return False
        if not _fits(found, short, _TO_KEEP_FOLLOWING, self.slack_m / 2):
            return False
        self._accept(found, short)
        if self.is_trusted:
            self._note_error(found.across_m)
        if history.time_s - self._left_schedule_s > _BACK_ON_SCHEDULE_S:
            self._try_own_pace(found, history)
        return True

    def _accept(self, found: Alignment, history: PoseHistory) -> None:
        # Along the path, an offset cannot be told from progress, so only the rest is learned.
        change = found.offset - self._offset
        along = with_sign_of(history.poses[[0, -1]], self._first_pose).T @ [1, -1]
        change -= along * along.dot(change) / (along.dot(along) + MIN_TRAVEL_M**2)
        self._offset = self._offset + OFFSET_GAIN * change
        start_s = history.time_s - found.progress_s / found.pace
        self.trajectory = self.nominal.as_run(start_s, found.pace, found.offset)
        self._is_on_schedule = False
        self.residual_m = found.residual_m

    def _try_own_pace(self, found: Alignment, history: PoseHistory) -> None:
        """Put the plan on a schedule, if tracking error may be all that makes its pace differ."""
        gives_way = self._accuracy.gives_way or found.across_m > GIVES_WAY_M
        if not gives_way or abs(found.pace - 1) > _OWN_PACE_RANGE:
            return
        free = align(self.nominal, history, found, _SIGMAS_IN_A_SEARCH, 2)
        own = align(self.nominal, history, found._replace(pace=1.0), _SIGMAS_AT_OWN_PACE, 2)
        slack_m = min(self._accuracy.error_m / 3, history.travel_m / 10)
        if own.residual_m < _OWN_PACE_FACTOR * free.residual_m + slack_m:
            start_s = history.time_s - own.progress_s
            given_s = self._given_start_s
            if given_s is not None and abs(start_s - given_s) < _SAME_START_S:
                self._take_schedule(given_s, _GOAL_START_S)
            else:
                self._take_schedule(start_s, _FOUND_START_S)
            # They were made at the other pace.
            self.predictions = Predictions()

    def search(self, history: PoseHistory) -> None:
        """Look for the robot along the plan, and start following if it is found."""
        accuracy = self._accuracy
        self._has_waited = False
        if accuracy.is_holding:
            self._offset = accuracy.offset
            self.note(PlanEvent.ARM_STOOD)
        short = history.newest(_SHORT_HISTORY).since_standstill()
        if len(short.poses) < _MIN_SAMPLES:
            return
        if short.travel_m < max(MIN_TRAVEL_M, accuracy.error_m):
            return
        match = self._best_match(history, short)
        if match is None:
            return
        found, used = match
        self.note(PlanEvent.FOUND_ON_PATH)
        self._begin_run(used.time_s - used.ages_s[-1])
        self._accept(found, used)
        if accuracy.is_modelled:
            self._offset = accuracy.offset
        self._try_own_pace(found, used)

    def _best_match(
        self, history: PoseHistory, short: PoseHistory
    ) -> tuple[Alignment, PoseHistory] | None:
        """Return the best alignment with the plan, and the history that it was made on."""
        if self._samples is None or abs(self._samples.around_s - self._left_s) > 10:
            self._samples = PlanSamples(self.nominal, self._left_s)
        self._samples.extend()
        expected_s = self._samples.onset_s, self._left_s

        def is_expected(guess: Alignment) -> bool:
            nearest_s = min(abs(guess.progress_s - at_s) for at_s in expected_s)
            near = nearest_s < _EXPECTED_S
            return near or self._is_next_in_sequence

        # A plan may come by the same way again: the first pass that lies ahead is tried first.
        passes = sorted(
            self._samples.passes(short, self._offset),
            key=lambda p: (not is_expected(p), p.progress_s < self._left_s - _EXPECTED_S),
        )
        matches: list[tuple[float, Alignment, PoseHistory]] = []
        for guess in passes[:4]:
            if is_expected(guess):
                used = short
                limit = _TO_FIND_WHERE_EXPECTED
                slack_m = min(self._accuracy.error_m, 0.15 * short.travel_m)
            else:
                # Elsewhere, a chance likeness must not pass for the plan.
                used = history
                limit = _TO_FIND_ELSEWHERE
                slack_m = 0.0
            found = align(self.nominal, used, guess, _SIGMAS_IN_A_SEARCH, 4)
            near = math.hypot(*found.offset) < NEAR_M and found.progress_s < self.nominal.last_s
            if near and _fits(found, used, limit, slack_m):
                cost = found.residual_m / used.travel_m + 0.01 * len(matches)
                matches.append((cost, found, used))
        if not matches:
            return None
        return min(matches, key=lambda match: match[0])[1:]
