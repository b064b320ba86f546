"""What a forecast costs between the samples of a running robot, and what the learning does."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prb_net_ros.evaluation.live import feed
from prb_net_ros.evaluation.timing import seconds_per_call
from prb_net_ros.forecasting.base_motion.filtered_robot import FilteredRobot
from prb_net_ros.forecasting.predictor import Predictor
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import Settings

# Timing starts once the filters have settled.
_SETTLED_S = 2.0
# The median of so many rounds counts.
_ROUNDS = 15
# A round of 0.4 s holds a whole number of each kind of learning.
_FORECASTS_A_ROUND = 100


class Cost(NamedTuple):
    """Means per forecast at 250 Hz, in floors."""

    forecast: float
    learning: float


class _Watched(Predictor):
    """Counts the time that its refits and the checks of its uncertainty take."""

    learning_s = 0.0

    def _learn(self, robot: FilteredRobot) -> None:
        started_s = time.perf_counter()
        super()._learn(robot)
        self.learning_s += time.perf_counter() - started_s


def streamed(
    model: Model, recording: Recording, plan_s: float, floor: Callable[[], object]
) -> Cost:
    """Time `forecast().position` between new samples, as the median over short runs."""
    predictor = _Watched(Settings(), model)
    forecasts_s = list[float]()
    rounds: list[tuple[float, float]] = []
    for event in playback(recording, plan_s=plan_s):
        feed(predictor, event)
        if event.time_s < _SETTLED_S:
            predictor.learning_s = 0.0
        elif event.kind == "tip":
            started_s = time.perf_counter()
            _ = predictor.forecast().position
            forecasts_s.append(time.perf_counter() - started_s)
        if len(forecasts_s) == _FORECASTS_A_ROUND:
            unit_s = _FORECASTS_A_ROUND * seconds_per_call(floor, 1)
            rounds.append((sum(forecasts_s) / unit_s, predictor.learning_s / unit_s))
            forecasts_s = []
            predictor.learning_s = 0.0
            if len(rounds) == _ROUNDS:
                break
    return Cost(*np.median(rounds, axis=0).tolist())
