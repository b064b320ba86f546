"""Forecasts of a flexible rod held by a robot.

The names below are the public Python interface; everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from prb_net_ros.errors import NotReadyError, PlanError, PrbNetError

if TYPE_CHECKING:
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


def __getattr__(name: str) -> Any:
    # Imported on use, so that the command line can handle Ctrl-C before the slow imports.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("prb_net_ros.live.predictor"), name)
