"""Choosing which robot samples get a forecast."""

import math

# A sample may be this fraction of a period early, or jitter would skip every other one.
_SLACK = 0.1


class Pacer:
    """Lets samples through at a rate, on average, and never saves any up."""

    def __init__(self) -> None:
        self._due_s = -math.inf

    def is_due(self, time_s: float, rate_hz: float) -> bool:
        """Whether a sample at this time should be served."""
        early = (self._due_s - time_s) * rate_hz
        return early <= _SLACK or early > 2  # The second case: time went back.

    def served(self, time_s: float, rate_hz: float) -> None:
        """Count a sample as served."""
        on_time = abs(time_s - self._due_s) * rate_hz < 1
        self._due_s = (self._due_s if on_time else time_s) + 1 / rate_hz
