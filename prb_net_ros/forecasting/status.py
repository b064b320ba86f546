"""What a node reports about its predictor."""

from dataclasses import dataclass

from prb_net_ros.common.health import Finding
from prb_net_ros.forecasting.base_motion.selection import AnnouncedPlans
from prb_net_ros.network.model import Model


@dataclass(frozen=True)
class Status:
    """The predictor at one moment.

    Attributes:
        findings: The present faults, the worst first.
        fault_counts: How often each fault, such as `tip.outlier`, has occurred so far.
        source: Where the base's future comes from: "plan", or a continuation's name.
        source_in_words: The same as a sentence, with the reason.
        announced: Whether plans are announced, and whether the robot runs one.
        model: None while `model: auto` has not fitted one.
        score_m: The median error of recent half-second forecasts, once there are enough.
        is_ready: Whether the streams have been seen for long enough to forecast.
    """

    findings: list[Finding]
    fault_counts: dict[str, int]
    source: str
    source_in_words: str
    announced: AnnouncedPlans
    model: Model | None
    score_m: float | None
    is_ready: bool
