"""Choosing which robot samples get a forecast, and which get a step of the other work."""

import math

from prb_net_ros.geometry.motion import STEP_S

# A sample may be this fraction of a period early, or jitter would skip every other one.
_SLACK_PERIODS = 0.1
# A sample that is this many periods early shows that time went back.
_REWOUND_PERIODS = 2
# A robot below 125 Hz has too few samples for one step of work each, and gets this many.
_STEPS_A_SLOW_SAMPLE = 12
# A node that serves every sample at 1 kHz needs this long to catch up after a step.
_PAUSE_S = 0.0025


class Pacer:
    """Lets samples through at a rate, on average, and never saves any up."""

    def __init__(self) -> None:
        self._due_s = -math.inf

    def is_due(self, time_s: float, rate_hz: float) -> bool:
        """Whether a sample at this time should be served."""
        early_periods = (self._due_s - time_s) * rate_hz
        return early_periods <= _SLACK_PERIODS or early_periods > _REWOUND_PERIODS

    def served(self, time_s: float, rate_hz: float) -> None:
        """Count a sample as served."""
        is_on_time = abs(time_s - self._due_s) * rate_hz < 1
        if not is_on_time:
            self._due_s = time_s
        self._due_s += 1 / rate_hz


class WorkPacer:
    """Spreads the pipeline's scoring and learning over the samples, so that none waits long."""

    def __init__(self) -> None:
        self._pause_from_s = math.inf
        self._pause_until_s = math.inf

    def steps_for(self, time_s: float, period_s: float) -> int:
        """Return how many steps to do with a robot sample, if samples are `period_s` apart."""
        if self._pause_from_s <= time_s < self._pause_until_s:
            return 0
        if period_s < 2 * STEP_S:
            return 1
        return _STEPS_A_SLOW_SAMPLE

    def pause(self, time_s: float, latest_s: float) -> None:
        """Leave the next samples free, but not beyond `latest_s`."""
        self._pause_from_s = time_s
        self._pause_until_s = min(time_s + _PAUSE_S, latest_s)
