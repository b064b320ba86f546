"""Forecasts of a flexible rod held by a robot.

The names below are the public Python interface; everything else may change between releases.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from prb_net_ros.common.errors import NotReadyError, PlanError, PrbNetError

if TYPE_CHECKING:
    from prb_net_ros.arm.plan import Plan
    from prb_net_ros.common.health import Finding
    from prb_net_ros.forecasting.forecast import Forecast
    from prb_net_ros.forecasting.predictor import Predictor
    from prb_net_ros.planning.retiming.retime import RetimedPlan
    from prb_net_ros.settings import Settings
    from prb_net_ros.training.simulation.stepping import SimulatedRod as SimulatedRod

# ONNX Runtime uploads telemetry unless this is set before it loads. Every entry point comes here.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = "0.3.0"
__all__ = [
    "Finding",
    "Forecast",
    "NotReadyError",
    "Plan",
    "PlanError",
    "PrbNetError",
    "Predictor",
    "RetimedPlan",
    "Settings",
]
# Also public, but left out of `import *` because it needs JAX.
_SIMULATOR = "SimulatedRod"


def __getattr__(name: str) -> Any:
    # Imported on use, so that the command line can handle Ctrl-C before the slow imports.
    if name not in (*__all__, _SIMULATOR):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "training.simulation.stepping" if name == _SIMULATOR else "forecasting.predictor"
    return getattr(import_module(f"{__name__}.{home}"), name)
