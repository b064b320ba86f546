"""One run of one plan: its filter's estimate, and the log odds that it beats the continuation."""

import math
from collections.abc import Callable

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion import plan_filter, plan_search
from prb_net_ros.forecasting.base_motion.hypothesis import (
    LEAD_TICKS,
    PoseHistory,
    Predictions,
    log_likelihood,
)
from prb_net_ros.forecasting.base_motion.plan_filter import PlanEstimate, across_path
from prb_net_ros.forecasting.base_motion.plan_search import MIN_POSES, PACE_GATE_CHI2, WINDOW_POSES
from prb_net_ros.geometry.pose_distance import TO_METRES, for_sign_of
from prb_net_ros.geometry.rotations import Array, with_sign_of

# Three standard deviations. A tracking error lies mostly in one direction.
_GATE_CHI2 = 9.0
# About a schedule, the noise also holds the joints' sticking and the controller's late start.
_STICKING_M = 0.001
_LATENESS_S = 0.008
# While it accelerates, a soft arm lags by up to inertia / stiffness times the acceleration.
_SOFT_LAG_S2 = 0.003
# Such a lag shows across the path too, whereas an error of timing does not.
_MAX_LAG_OVER_ACROSS = 3.0
_SOFT_LAG_SIGMA_S = 0.05
_LAG_DECAY_A_TICK = 0.85
# Slower than this, a plan may stand still, and an error across it may be one of timing.
_MOVING_M_S = 0.01

# The scale of a running plan's residual has a floor, and parts from errors of pace and of timing.
_RESIDUAL_FLOOR_M = 4e-4
_RESIDUAL_PACE_ERROR = 0.05
_RESIDUAL_TIMING_ERROR_S = 0.06
_RESIDUAL_OVER_NOISE = 2.5
# The scale of a continuation's residual, over that.
_CONTINUATION_SCALE = 2.0
_LOG_ODDS_DECAY_A_TICK = 0.6
# The log odds of a plan that starts on schedule. Any other starts at minus this.
PRIOR_LOG_ODDS = 1.0


class PlanRun:
    """Follows the robot along a plan, from the time `since_s` on.

    Attributes:
        trajectory: The plan as the robot runs it, on our clock.
        log_odds: Of the plan against the continuation. Forecasts may use the plan above 0.
        across_m: The newest error across the path, or None if the plan hardly moves.
    """

    def __init__(
        self,
        plan: Trajectory,
        estimate: PlanEstimate,
        since_s: float,
        log_odds: float,
        lag_m: float = 0.0,
    ) -> None:
        self.log_odds = log_odds
        self.across_m: float | None = None
        self.was_contradicted = False
        self._plan = plan
        self._was_found = since_s < estimate.time_s
        self._since_s = since_s
        self._lag_m = lag_m
        self._predictions = Predictions()
        self._trusted_offset_m = estimate.offset_m
        self._pace_held_from_s = estimate.progress_s
        self._take(estimate)

    def _take(self, estimate: PlanEstimate) -> None:
        self.estimate = estimate
        self.trajectory = estimate.applied_to(self._plan)
        if self.is_trusted:
            self._trusted_offset_m = estimate.offset_m

    @property
    def is_trusted(self) -> bool:
        """Whether forecasts may use the plan."""
        return self.log_odds > 0

    def offset_at(self, pose: Array) -> Array:
        """Return the offset as a difference of xyz xyzw, for the sign of the robot's `pose`."""
        planned = self._plan.at_progress_instant(self.estimate.progress_s)[0, 0]
        return for_sign_of(self.estimate.offset_m / TO_METRES, planned, pose)

    def shift_clock(self, by_s: float) -> None:
        """Let the plan run later by this time."""
        self._take(self.estimate._replace(time_s=self.estimate.time_s + by_s))

    def continue_stream(self, earlier: "PlanRun") -> None:
        """Answer for an earlier plan's predictions, since no plan of a stream lasts until then."""
        self.log_odds = earlier.log_odds
        self._predictions = earlier._predictions

    def update(
        self, history: PoseHistory, sigma_m: float, continuation_error_m: Callable[[int], float]
    ) -> bool:
        """Take in one tick. Returns False if the robot has left the plan.

        Args:
            history: The robot's poses, less the tracking error that its model predicted.
            sigma_m: The standard deviation of the tracking error that is left.
            continuation_error_m: The error of the prediction without a plan, by its lead in ticks.
        """
        history = history.since(self._since_s)
        if not len(history.poses):
            return True
        passes_gate = self._filter(history, sigma_m)
        self._score(history, math.hypot(sigma_m, self._lag_m), continuation_error_m)
        is_on_path = True
        if len(history.poses) >= MIN_POSES:
            is_on_path = self._revise_timing(history, sigma_m, passes_gate)
        return is_on_path

    def allow_for_lag(self, commanded: PoseHistory, sigma_m: float) -> None:
        """Correct a timing that was found before the arm's model had predicted its lag."""
        if self._was_found:
            prior = plan_filter.predict(self.estimate, commanded.time_s, np.zeros(7), 0.0)
            prior.covariance[0, 0] += _SOFT_LAG_SIGMA_S**2
            self._take(plan_filter.correct(self._plan, prior, commanded, sigma_m, 2).estimate)
            self._predictions = Predictions()
            self._was_found = False

    def holds_still(self, history: PoseHistory, sigma_m: float) -> bool:
        """Take in one tick after the plan's end. Returns False if the robot has moved on."""
        return self._filter(history, sigma_m)

    def predict(self, history: PoseHistory) -> None:
        """Keep the present prediction, to be scored later."""
        self._predictions.add(history.time_s, history.poses[0], self.trajectory)

    def _filter(self, history: PoseHistory, sigma_m: float) -> bool:
        """Run the filter on the newest pose. Returns whether that pose passed the gate."""
        running = self.trajectory
        planned, velocity, acceleration = running.at_instant(history.time_s)[:, 0]
        progress_s = (history.time_s - running.start_s) * running.pace
        is_inside = running.first_s < progress_s < running.last_s
        velocity_m_s = is_inside * velocity * TO_METRES
        speed_m_s = math.hypot(*velocity_m_s)
        error_m = (with_sign_of(history.poses[0], planned) - planned) * TO_METRES
        across_m = math.hypot(*across_path(error_m, velocity_m_s))
        self.across_m = across_m if speed_m_s > _MOVING_M_S else None

        soft_lag_m = is_inside * _SOFT_LAG_S2 * math.hypot(*acceleration * TO_METRES)
        shown_lag_m = _MAX_LAG_OVER_ACROSS * max(across_m, sigma_m)
        self._lag_m = max(min(soft_lag_m, shown_lag_m), _LAG_DECAY_A_TICK * self._lag_m)
        noise_m = math.hypot(sigma_m, self._lag_m)
        if self.estimate.is_on_schedule:
            noise_m = math.hypot(noise_m, _STICKING_M, _LATENESS_S * speed_m_s)

        prior = plan_filter.predict(self.estimate, history.time_s, velocity_m_s, noise_m)
        fit = plan_filter.correct(self._plan, prior, history.newest(1), noise_m)
        passes_gate = fit.chi2 < _GATE_CHI2
        self._take(fit.estimate if passes_gate else prior)
        return passes_gate

    def _score(
        self, history: PoseHistory, noise_m: float, continuation_error_m: Callable[[int], float]
    ) -> None:
        """Add the log-likelihood ratio of the plan's oldest prediction and the continuation's."""
        lead_ticks = self._predictions.longest_lead_ticks(history.time_s)
        # A fitted pace predicts the next few ticks well even if it does not hold.
        if lead_ticks < (MIN_POSES - 1 if self.estimate.is_on_schedule else LEAD_TICKS):
            return
        has_held_s = self.estimate.progress_s - self._pace_held_from_s
        if not (self.estimate.is_on_schedule or self.is_trusted or has_held_s > 0.24):
            return
        ours = self._predictions.check(history.time_s, history.poses[0], lead_ticks)
        if ours is None:
            return
        theirs_m = continuation_error_m(lead_ticks)
        scale_m = math.hypot(
            _RESIDUAL_FLOOR_M,
            _RESIDUAL_PACE_ERROR * ours.moved_m,
            _RESIDUAL_TIMING_ERROR_S * ours.speed_change_m_s * self.estimate.is_on_schedule,
            _RESIDUAL_OVER_NOISE * noise_m,
        )
        log_ratio = log_likelihood(ours.error_m, scale_m)
        log_ratio -= log_likelihood(theirs_m, _CONTINUATION_SCALE * scale_m)
        self.log_odds = _LOG_ODDS_DECAY_A_TICK * self.log_odds + log_ratio
        self.was_contradicted |= self.log_odds < 0 and log_ratio < 0

    def _revise_timing(self, history: PoseHistory, sigma_m: float, passes_gate: bool) -> bool:
        """Fit the timing anew if it is in doubt. Returns False if none fits."""
        before = self.estimate
        guess = before.with_offset(self._trusted_offset_m)
        window = history.newest(WINDOW_POSES)
        if not passes_gate:
            after = plan_search.refit(self._plan, guess, window, sigma_m)
            if after is None:
                return False
        else:
            is_young = len(history.poses) < WINDOW_POSES
            if before.is_on_schedule:
                is_in_doubt = (is_young and self._was_found) or self.log_odds < PRIOR_LOG_ODDS
            else:
                window = history
                is_in_doubt = (before.pace - 1) ** 2 < PACE_GATE_CHI2 * before.pace_variance
            if not is_in_doubt or window.travel_m < 4*sigma_m:
                return True
            after = plan_search.refit(self._plan, guess, window, sigma_m)
            if after is None:
                return self.is_trusted or not before.is_on_schedule
            if after.is_on_schedule == before.is_on_schedule and self.is_trusted:
                return True

        self._take(after)
        if after.is_on_schedule and not before.is_on_schedule and not self.was_contradicted:
            self.log_odds = max(self.log_odds, PRIOR_LOG_ODDS)
            self._predictions = Predictions()
        if not after.is_on_schedule and (before.is_on_schedule or not passes_gate):
            self.was_contradicted = True
            self._pace_held_from_s = after.progress_s - after.pace * window.ages_s[-1]
            self.log_odds = -PRIOR_LOG_ODDS
            self._predictions = Predictions()
        return True
