"""The extended Kalman filter of one plan's progress s, pace p and offset b.

A pose of age a is measured as plan(s − p a) + b + noise. See docs/following.md.
"""

import math
from typing import NamedTuple

import numpy as np

from prb_net_ros.arm.trajectory import Trajectory
from prb_net_ros.forecasting.base_motion.hypothesis import TICK_S, PoseHistory
from prb_net_ros.geometry.pose_distance import LEVER_M, TO_METRES
from prb_net_ros.geometry.poses import POSE_SIZE
from prb_net_ros.geometry.rms import rms
from prb_net_ros.geometry.rotations import Array, with_sign_of

_PROGRESS = 0
_PACE = 1
_OFFSET = slice(2, None)
_STATE_IDENTITY = np.eye(2 + POSE_SIZE)
_POSE_IDENTITY = np.eye(POSE_SIZE)

# From the least of a controller's speed scaling to a plan that was shown at a third of its speed.
MIN_PACE = 0.02
MAX_PACE = 3.0
# By this standard deviation, an arm that lags seems to have started later than it did.
SOFT_START_SIGMA_S = 0.05
# The standard deviation of a free pace's change in one tick, as a fraction of the pace.
_PACE_DRIFT = 0.012
# That of the offset's change, as a fraction of the noise that lasts. It is also its gain at rest.
_OFFSET_DRIFT = 0.1
# A sag changes no faster than this in a tick, however noisy the arm is.
_MAX_OFFSET_DRIFT_M = 0.001
# Far slower than this, a plan has no direction.
_CREEP_M_S = 1e-4


class PlanEstimate(NamedTuple):
    """The mean and the covariance of (s, p, b) at `time_s`. b is in metres."""

    time_s: float
    mean: Array
    covariance: Array

    @classmethod
    def of(
        cls,
        time_s: float,
        progress_s: tuple[float, float],
        pace: tuple[float, float],
        offset_m: tuple[Array, float],
    ) -> "PlanEstimate":
        """Return a prior. Each part is given as its mean and its standard deviation."""
        mean = np.array([progress_s[0], pace[0], *offset_m[0]])
        sigmas = np.array([progress_s[1], pace[1], *[offset_m[1]] * POSE_SIZE])
        return cls(time_s, mean, np.diag(sigmas**2))

    @property
    def progress_s(self) -> float:
        """The time as the plan has it."""
        return float(self.mean[_PROGRESS])

    @property
    def pace(self) -> float:
        """Seconds of progress in a second of our clock."""
        return float(self.mean[_PACE])

    @property
    def pace_variance(self) -> float:
        """It is zero for a plan that is on schedule."""
        return float(self.covariance[_PACE, _PACE])

    @property
    def is_on_schedule(self) -> bool:
        """Whether the pace is taken to be exactly the plan's own."""
        return self.pace_variance == 0

    @property
    def offset_m(self) -> Array:
        """How far beside the plan the robot runs."""
        return self.mean[_OFFSET]

    def advanced_to(self, time_s: float) -> "PlanEstimate":
        """Return F x and F P Fᵀ for s ← s + p Δt."""
        transition = _STATE_IDENTITY.copy()
        transition[_PROGRESS, _PACE] = time_s - self.time_s
        covariance = transition @ self.covariance @ transition.T
        return PlanEstimate(time_s, transition @ self.mean, covariance)

    def with_offset(self, offset_m: Array) -> "PlanEstimate":
        """Return the estimate with another mean of b."""
        return self._replace(mean=np.array([self.progress_s, self.pace, *offset_m]))

    def with_drift(self, sigma_m: float, velocity_m_s: Array) -> "PlanEstimate":
        """Return it with more doubt about b across the path. Along it, b would mimic progress."""
        covariance = self.covariance.copy()
        covariance[_OFFSET, _OFFSET] += sigma_m**2 * across_path(_POSE_IDENTITY, velocity_m_s)
        return self._replace(covariance=covariance)

    def applied_to(self, plan: Trajectory) -> Trajectory:
        """Return the plan as the robot runs it, on our clock."""
        start_s = self.time_s - self.progress_s / self.pace
        return plan.as_run(start_s, self.pace, self.offset_m / TO_METRES)


class Fit(NamedTuple):
    """An estimate after some poses, and how well they agreed with its prior.

    Attributes:
        chi2: The innovation's squared Mahalanobis distance, νᵀ (H P Hᵀ + R)⁻¹ ν.
        residual_m: The RMS distance that is left between the poses and the estimate.
        across_m: Its part across the path, which no timing can explain.
    """

    estimate: PlanEstimate
    chi2: float
    residual_m: float
    across_m: float


def across_path(errors_m: Array, velocities_m_s: Array) -> Array:
    """Return errors `[..., POSE_SIZE]` without their part along the velocities."""
    along_s = (errors_m * velocities_m_s).sum(-1) / ((velocities_m_s**2).sum(-1) + _CREEP_M_S**2)
    return np.asarray(errors_m - along_s[..., None] * velocities_m_s)


def predict(
    estimate: PlanEstimate, time_s: float, velocity_m_s: Array, lasting_noise_m: float
) -> PlanEstimate:
    """Return the estimate one tick later, with the process noise Q of pace and offset."""
    _, mean, covariance = estimate.advanced_to(time_s)
    speed_m_s = math.hypot(*velocity_m_s)
    if not estimate.is_on_schedule and speed_m_s > _CREEP_M_S:
        covariance[_PACE, _PACE] += (_PACE_DRIFT * estimate.pace) ** 2

    # An offset also turns with the arm.
    turn_rad = speed_m_s * TICK_S / LEVER_M
    drift_m = math.hypot(_OFFSET_DRIFT * lasting_noise_m, turn_rad * math.hypot(*estimate.offset_m))
    advanced = PlanEstimate(time_s, mean, covariance)
    return advanced.with_drift(min(drift_m, _MAX_OFFSET_DRIFT_M), velocity_m_s)


def correct(
    plan: Trajectory, prior: PlanEstimate, history: PoseHistory, noise_m: float, iterations: int = 1
) -> Fit:
    """Return the iterated Kalman update by these poses, each with R = noise² I.

    P = (I + P₀ Hᵀ R⁻¹ H)⁻¹ P₀ and x = x₀ + P Hᵀ R⁻¹ ν. This form allows a singular P₀.
    """
    mean = prior.mean
    for _ in range(iterations):
        errors_m, rates_m_s = _errors_and_rates(plan, mean, history)
        jacobians = np.empty((*errors_m.shape, len(mean)))
        jacobians[..., _PROGRESS] = rates_m_s
        jacobians[..., _PACE] = -history.ages_s[:, None] * rates_m_s
        jacobians[..., _OFFSET] = _POSE_IDENTITY

        # H and ν, in units of the noise.
        jacobian = jacobians.reshape(-1, len(mean)) / noise_m
        innovation = errors_m.ravel() / noise_m + jacobian @ (mean - prior.mean)
        information = jacobian.T @ jacobian
        covariance = np.linalg.solve(
            _STATE_IDENTITY + prior.covariance @ information, prior.covariance
        )
        gradient = innovation @ jacobian
        step = covariance @ gradient
        mean = prior.mean + step
        mean[_PACE] = min(max(mean[_PACE], MIN_PACE), MAX_PACE)

    if prior.is_on_schedule:
        # Rounding must not set the pace free.
        mean[_PACE] = 1.0
        covariance[_PACE] = 0.0
    left_m = noise_m * (innovation - jacobian @ step).reshape(errors_m.shape)
    return Fit(
        estimate=PlanEstimate(prior.time_s, mean, covariance),
        chi2=float(innovation @ innovation - gradient @ step),
        residual_m=float(rms(left_m)),
        across_m=float(rms(across_path(left_m, rates_m_s))),
    )


def _errors_and_rates(plan: Trajectory, mean: Array, history: PoseHistory) -> tuple[Array, Array]:
    """Return pose − plan(s − p a) − b for each pose, and the plan's derivative by s there."""
    progress_s = mean[_PROGRESS] - mean[_PACE] * history.ages_s
    planned, rates, _ = plan.at_progress(progress_s)[:, :, 0]
    is_inside = (progress_s > plan.first_s) & (progress_s < plan.last_s)
    errors_m = (with_sign_of(history.poses, planned[0]) - planned) * TO_METRES - mean[_OFFSET]
    return errors_m, rates * TO_METRES * is_inside[:, None]
