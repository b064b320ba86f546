"""Forecasts of a flexible rod held by a robot.

The names below are the public Python interface, which docs/python.md describes. Everything else may
change between releases.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from prb_net_ros.common.errors import (
    FileError,
    ModelError,
    NotReadyError,
    PlanError,
    PrbNetError,
    SceneError,
    SettingError,
)

if TYPE_CHECKING:
    from prb_net_ros.arm.franka import PANDA
    from prb_net_ros.arm.plan import Plan
    from prb_net_ros.common.health import Finding
    from prb_net_ros.forecasting.forecast import Forecast
    from prb_net_ros.forecasting.predictor import Predictor
    from prb_net_ros.planning.placing import PlacedPlan
    from prb_net_ros.planning.retiming.retime import Outcome, RetimedPlan
    from prb_net_ros.planning.steering.calm import CalmingPlan
    from prb_net_ros.planning.steering.steer import SteeredPlan
    from prb_net_ros.settings import Settings
    from prb_net_ros.training.simulation.stepping import SimulatedRod as SimulatedRod

# ONNX Runtime uploads telemetry unless this is set before it loads. Every entry point comes here.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__: str
# `SimulatedRod` is public too, but left out of `import *` because it needs JAX.
__all__ = [
    "PANDA",
    "CalmingPlan",
    "FileError",
    "Finding",
    "Forecast",
    "ModelError",
    "NotReadyError",
    "Outcome",
    "PlacedPlan",
    "Plan",
    "PlanError",
    "PrbNetError",
    "Predictor",
    "RetimedPlan",
    "SceneError",
    "SettingError",
    "Settings",
    "SteeredPlan",
]
# These are imported on use, so that the command line can handle Ctrl-C before the slow imports.
_MODULE_OF = {
    "PANDA": "arm.franka",
    "CalmingPlan": "planning.steering.calm",
    "Finding": "common.health",
    "Forecast": "forecasting.forecast",
    "Outcome": "planning.retiming.retime",
    "PlacedPlan": "planning.placing",
    "Plan": "arm.plan",
    "Predictor": "forecasting.predictor",
    "RetimedPlan": "planning.retiming.retime",
    "Settings": "settings",
    "SimulatedRod": "training.simulation.stepping",
    "SteeredPlan": "planning.steering.steer",
}


def _version() -> str:
    """Return the version in package.xml, which is the only place that has it."""
    from xml.etree import ElementTree

    from prb_net_ros.common.files import shipped

    return ElementTree.parse(shipped("config").parent / "package.xml").findtext("version", "")


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULE_OF})


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _version()
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
