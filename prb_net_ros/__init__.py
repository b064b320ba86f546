"""Forecasts of a flexible rod held by a robot.

The names below are the public Python interface; everything else may change between releases.
"""

from prb_net_ros.errors import NotReadyError, PlanError, PrbNetError
from prb_net_ros.live.forecast import Forecast
from prb_net_ros.live.health import Finding
from prb_net_ros.live.plan import Plan
from prb_net_ros.live.predictor import Predictor
from prb_net_ros.settings import Settings

__all__ = [
    "Finding",
    "Forecast",
    "NotReadyError",
    "Plan",
    "PlanError",
    "PrbNetError",
    "Predictor",
    "Settings",
]
