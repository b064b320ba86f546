"""Which of several usable plans the forecasts take. See "The choice" in docs/following.md."""

import numpy as np

from prb_net_ros.forecasting.base_motion.known_plan import KnownPlan
from prb_net_ros.geometry.pose_distance import distance_m

# Plans whose log odds are this close explain the motion equally well.
_TIED_LOG_ODDS = 0.1
# A pose's likelihood is exp(−χ²/2), so a lead of this much is worth the prior odds of a schedule.
_TIED_CHI2 = 2.0


def best_of(usable: list[KnownPlan], now_s: float, is_resting: bool) -> KnownPlan | None:
    """Return the plan with the best odds. While the arm rests, a tie has no winner.

    Until a prediction is scored, only the newest pose can decide it. After that, it goes to a
    plan that has not been run, and to the one that travels least in a second.
    """
    now_and_later_s = now_s + np.array([0.0, 1.0])
    runs = {known: known.run for known in usable if known.run}

    def preference(known: KnownPlan) -> tuple[bool, float]:
        now, later = runs[known].trajectory(now_and_later_s)[0, :, 0]
        return known.was_run, distance_m(now, later)

    best_log_odds = max(run.log_odds for run in runs.values())
    tied = [known for known in runs if runs[known].log_odds > best_log_odds - _TIED_LOG_ODDS]
    is_scored = any(runs[known].is_scored for known in tied)
    if not (is_scored or is_resting):
        least_chi2 = min(runs[known].chi2 for known in tied)
        tied = [known for known in tied if runs[known].chi2 < least_chi2 + _TIED_CHI2]
    if len(tied) > 1 and (is_resting or not is_scored):
        return None
    return min(tied, key=preference)
