"""One run of one plan: its filter's estimate, and the log odds that it beats the continuation.

docs/following.md derives both.
"""

import math
from collections.abc import Callable

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion import plan_filter, plan_search
from prb_net_ros.forecasting.base_motion.hypothesis import (
    RESIDUAL_FLOOR_M,
    PoseHistory,
    Predictions,
    log_likelihood,
)
from prb_net_ros.forecasting.base_motion.plan_filter import (
    SOFT_START_SIGMA_S,
    PlanEstimate,
    across_path,
)
from prb_net_ros.forecasting.base_motion.plan_search import MIN_POSES, PACE_GATE_CHI2, WINDOW_POSES
from prb_net_ros.forecasting.base_motion.tracking_noise import STICKING_M, TrackingNoise
from prb_net_ros.geometry.pose_distance import TO_METRES, for_sign_of, length_m
from prb_net_ros.geometry.rotations import Array, with_sign_of

# Three standard deviations: a tracking error lies mostly in one direction.
_GATE_CHI2 = 9.0
# About a schedule, the noise also holds the controller's late start.
_LATENESS_S = 0.008
# A soft arm's lag shows across the path too, whereas an error of timing does not.
_MAX_LAG_OVER_ACROSS = 3.0
_LAG_DECAY_A_TICK = 0.85
# Slower than this, a plan may stand still, and an error across it may be one of timing.
_MOVING_M_S = 0.01

# The scale of a plan's residual: its floor, and parts from its pace, its timing and the noise.
_RESIDUAL_PACE_ERROR = 0.05
_RESIDUAL_TIMING_ERROR_S = 0.06
_RESIDUAL_OVER_NOISE = 2.5
_CONTINUATION_OVER_PLAN_SCALE = 2.0
_LOG_ODDS_DECAY_A_TICK = 0.6
# A run on schedule starts at these log odds. A doubted one starts at their negative.
_PRIOR_LOG_ODDS = 1.0
# Over less of the plan's own time, any slow motion along its path fits some pace.
_MIN_PACE_HELD_S = 0.24

# The error of the prediction without a plan, as a function of its lead in ticks.
ContinuationError = Callable[[int], float]


class PlanRun:
    """Follows the robot along a plan.

    Args:
        plan: As it is written.
        estimate: The filter's first state.
        since_s: Poses before this time are not of this run. It precedes a fitted estimate.
        is_doubted: Whether the robot has already contradicted the plan in its present move.
        lag_m: How far the arm may be from the plan at first.

    Attributes:
        trajectory: The plan as the robot runs it, on our clock.
        log_odds: Of the plan against the continuation.
        is_scored: Whether any prediction has counted towards those.
        has_fitted_start: Whether the run was found from motion, with no model of the arm's lag.
        across_m: The newest error across the path.
        chi2: The newest pose's squared Mahalanobis distance from the filter's prediction.
        is_moving: Whether the plan was moving then.
    """

    def __init__(
        self,
        plan: Trajectory,
        estimate: PlanEstimate,
        since_s: float,
        is_doubted: bool = False,
        lag_m: float = 0.0,
    ) -> None:
        self.across_m = 0.0
        self.chi2 = 0.0
        self.is_moving = False
        self.is_scored = False
        self._plan = plan
        self._since_s = since_s
        self.is_doubted = is_doubted
        self._lag_m = lag_m
        self.has_fitted_start = since_s < estimate.time_s
        self._refit_start_until_s = -math.inf
        self._trusted_offset_m = estimate.offset_m
        self._fitted_along_m = 0 * estimate.offset_m
        self._restart_odds(estimate, estimate.progress_s)

    @property
    def is_trusted(self) -> bool:
        """Whether the plan is more likely than the continuation."""
        return self.log_odds > 0

    def offset_at(self, pose: Array) -> Array:
        """Return the offset as a difference of xyz xyzw, for the sign of the robot's `pose`."""
        planned = self._plan.at_progress_instant(self.estimate.progress_s)[0, 0]
        return for_sign_of(self.estimate.offset_m / TO_METRES, planned, pose)

    def _take(self, estimate: PlanEstimate) -> None:
        self.estimate = estimate
        self.trajectory = estimate.applied_to(self._plan)
        if self.is_trusted:
            self._trusted_offset_m = estimate.offset_m - self._fitted_along_m

    def _restart_odds(self, estimate: PlanEstimate, fitted_from_s: float) -> None:
        """Take a new timing, which has made no predictions yet."""
        if estimate.is_on_schedule and not self.is_doubted:
            self.log_odds = _PRIOR_LOG_ODDS
        else:
            self.log_odds = -_PRIOR_LOG_ODDS
        self.predictions = Predictions()
        self._pace_held_from_s = fitted_from_s
        self._take(estimate)

    def shift_clock(self, by_s: float) -> None:
        """Let the plan run later by this time."""
        self._take(self.estimate._replace(time_s=self.estimate.time_s + by_s))

    def continue_stream(self, earlier: "PlanRun") -> None:
        """Answer for an earlier plan's predictions, since no plan of a stream lasts until then."""
        self.log_odds = earlier.log_odds
        self.predictions = earlier.predictions

    def refit_start_until(self, time_s: float) -> None:
        """Have `allow_for_lag` run after each tick until then, as the arm's speed tells more."""
        self._refit_start_until_s = time_s

    def allow_for_lag(self, commanded: PoseHistory, noise: TrackingNoise) -> None:
        """Correct a start that was fitted before the arm's model had predicted the arm's lag.

        The fitted offset has taken up errors that the model now explains, so the arm's own is used.
        """
        fitted = self.estimate.advanced_to(commanded.time_s)
        planned = self._plan.at_progress_instant(fitted.progress_s)[0, 0]
        offset_m = for_sign_of(noise.offset * TO_METRES, commanded.poses[0], planned)
        prior = PlanEstimate.of(
            fitted.time_s,
            (fitted.progress_s, SOFT_START_SIGMA_S),
            (fitted.pace, math.sqrt(fitted.pace_variance)),
            (offset_m, 0.0),
        )
        self._take(plan_filter.correct(self._plan, prior, commanded, noise.sigma_m, 2).estimate)
        self.predictions = Predictions()
        self.has_fitted_start = False

    def keep_prediction(self, history: PoseHistory) -> None:
        """Keep the present prediction, to be scored later."""
        self.predictions.add(history.time_s, history.poses[0], self.trajectory)
        if history.time_s < self._refit_start_until_s:
            self.has_fitted_start = True

    def update(
        self, history: PoseHistory, noise: TrackingNoise, continuation_error_m: ContinuationError
    ) -> bool:
        """Take in one tick. Returns False if the robot has left the plan.

        Args:
            history: The robot's poses, less the tracking error that its model predicted.
            noise: The tracking error that is left.
            continuation_error_m: How the forecast without a plan has done.
        """
        history = history.since(self._since_s)
        if not len(history.poses):
            return True
        sigma_m = noise.sigma_m
        passes_gate = self.filter(history, noise)
        self._score(history, sigma_m, continuation_error_m)
        if len(history.poses) < MIN_POSES:
            return True
        has_lost_schedule = self.estimate.is_on_schedule and not self.is_trusted and self.is_moving
        if not passes_gate or has_lost_schedule:
            return self._fit_anew(history.newest(WINDOW_POSES), sigma_m)
        self._review_schedule(history, sigma_m)
        return True

    def filter(self, history: PoseHistory, noise: TrackingNoise) -> bool:
        """Run the filter on the newest pose. Returns whether that pose passed the gate."""
        running = self.trajectory
        curve = running.at_instant(history.time_s)[:, 0]
        if not running.first_s < running.progress_at(history.time_s) < running.last_s:
            curve[1:] = 0
        planned, velocity, acceleration = curve
        velocity_m_s = velocity * TO_METRES
        speed_m_s = length_m(velocity)
        error_m = (with_sign_of(history.poses[0], planned) - planned) * TO_METRES
        self.across_m = math.hypot(*across_path(error_m, velocity_m_s))
        self.is_moving = speed_m_s > _MOVING_M_S

        soft_lag_m = noise.lag_s2 * length_m(acceleration)
        shown_lag_m = _MAX_LAG_OVER_ACROSS * max(self.across_m, noise.sigma_m)
        self._lag_m = max(min(soft_lag_m, shown_lag_m), _LAG_DECAY_A_TICK * self._lag_m)
        # Only the part of the noise that outlasts the move may become an offset.
        lasting_m = noise.sigma_m
        passing_m = self._lag_m
        if self.estimate.is_on_schedule:
            lasting_m = math.hypot(lasting_m, STICKING_M)
            passing_m = math.hypot(passing_m, _LATENESS_S * speed_m_s)
        noise_m = math.hypot(lasting_m, passing_m)

        prior = plan_filter.predict(self.estimate, history.time_s, velocity_m_s, lasting_m)
        fit = plan_filter.correct(self._plan, prior, history.newest(1), noise_m)
        self.chi2 = fit.chi2
        passes_gate = fit.chi2 < _GATE_CHI2
        self._take(fit.estimate if passes_gate else prior)
        return passes_gate

    def _score(
        self, history: PoseHistory, sigma_m: float, continuation_error_m: ContinuationError
    ) -> None:
        """Add the log-likelihood ratio of the plan's oldest prediction and the continuation's."""
        is_on_schedule = self.estimate.is_on_schedule
        has_held = self.estimate.progress_s - self._pace_held_from_s > _MIN_PACE_HELD_S
        if not (is_on_schedule or self.is_trusted or has_held):
            return
        lead_ticks = self.predictions.longest_lead_ticks(history.time_s)
        residual = self.predictions.check(history.time_s, history.poses[0], lead_ticks)
        if residual is None or lead_ticks < MIN_POSES - 1:
            return

        # A free pace has already absorbed any lag.
        timing_error_s = _RESIDUAL_TIMING_ERROR_S if is_on_schedule else 0.0
        scale_m = math.hypot(
            RESIDUAL_FLOOR_M,
            _RESIDUAL_PACE_ERROR * residual.moved_m,
            timing_error_s * residual.speed_change_m_s,
            _RESIDUAL_OVER_NOISE * math.hypot(sigma_m, self._lag_m),
        )
        of_plan = log_likelihood(residual.error_m, scale_m)
        of_continuation = log_likelihood(
            continuation_error_m(lead_ticks), _CONTINUATION_OVER_PLAN_SCALE * scale_m
        )
        self.log_odds = _LOG_ODDS_DECAY_A_TICK * self.log_odds + of_plan - of_continuation
        self.is_scored = True
        if of_plan < of_continuation and not self.is_trusted:
            self.is_doubted = True

    def _refit(self, window: PoseHistory, sigma_m: float) -> PlanEstimate | None:
        # Under a wrong timing, the offset takes up part of the error.
        guess = self.estimate.with_offset(self._trusted_offset_m)
        return plan_search.refit(self._plan, guess, window, sigma_m)

    def _fit_anew(self, window: PoseHistory, sigma_m: float) -> bool:
        """Replace a timing that has failed. Returns False if no other fits."""
        fitted = self._refit(window, sigma_m)
        if fitted is None:
            return False
        self._adopt(fitted, window)
        return True

    def _review_schedule(self, history: PoseHistory, sigma_m: float) -> None:
        """Go on or off the schedule, if that is in doubt and a fit says so."""
        estimate = self.estimate
        if estimate.is_on_schedule:
            window = history.newest(WINDOW_POSES)
            is_just_found = self.has_fitted_start and len(history.poses) < WINDOW_POSES
            is_in_doubt = is_just_found or self.log_odds < _PRIOR_LOG_ODDS
        else:
            window = history
            is_in_doubt = (estimate.pace - 1) ** 2 < PACE_GATE_CHI2 * estimate.pace_variance
        # Travel within the gate says nothing about the pace.
        if not is_in_doubt or window.travel_m**2 < _GATE_CHI2 * sigma_m**2:
            return
        fitted = self._refit(window, sigma_m)
        if fitted is not None and fitted.is_on_schedule != estimate.is_on_schedule:
            self._adopt(fitted, window)

    def _adopt(self, fitted: PlanEstimate, window: PoseHistory) -> None:
        """Take a fitted timing. Only a mere shift of the schedule keeps the odds as they are."""
        # If each fit built on the last one's offset along the path, a wrong pace would never show.
        change_m = fitted.offset_m - self._trusted_offset_m
        velocity_m_s = self._plan.at_progress_instant(fitted.progress_s)[1, 0] * TO_METRES
        self._fitted_along_m = change_m - across_path(change_m, velocity_m_s)

        if fitted.is_on_schedule and (self.estimate.is_on_schedule or self.is_doubted):
            self._take(fitted)
            return
        if not fitted.is_on_schedule:
            self.is_doubted = True
        self._restart_odds(fitted, fitted.progress_s - fitted.pace * window.ages_s[-1])
