"""Short stretches of recordings, at a network's step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.fitting.sensor_checks import noisiest
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array, unrotate
from prb_net_ros.network.features import tracker_inputs, tracker_observation
from prb_net_ros.recordings.dataset import Recording

# The observer has settled after this many steps.
_OBSERVED_STEPS = 14
_MAX_FORECAST_STEPS = 40


class WindowShape(NamedTuple):
    """The steps of one window.

    Attributes:
        stride: Dataset rows per step.
        observed: Steps at its start in which the network sees the tip.
        forecast: Steps after them.
    """

    stride: int
    observed: int
    forecast: int

    @property
    def offsets(self) -> Array:
        """The rows of a window that starts at row 0, as a column."""
        return self.stride * np.arange(self.observed + self.forecast)[:, None]


def window_shape(stride: int) -> WindowShape:
    """Return windows with a forecast of one second, or of some periods of a quick rod."""
    steps_a_second = round(1 / (stride * STEP_S))
    return WindowShape(stride, _OBSERVED_STEPS, min(_MAX_FORECAST_STEPS, steps_a_second))


class Batch(NamedTuple):
    """`[step, window, ...]`, in the base frame. The observation covers the observed steps."""

    inputs: Array
    observation: Array
    tip_m: Array
    middle_m: Array | None = None

    @classmethod
    def of(
        cls, base: Motion, tip: Array, shape: WindowShape, middle_m: Array | None = None
    ) -> "Batch":
        """Build the windows from the base's motion and the markers in the world."""
        observation = tracker_observation(base, tip)
        inputs = tracker_inputs(base, shape.stride * STEP_S)
        if middle_m is not None:
            middle_m = unrotate(base.rotation, middle_m - base.position)
        return cls(inputs, observation[: shape.observed], observation[..., :3], middle_m)


class WindowPool:
    """Recordings laid end to end.

    Attributes:
        middle_m: The middle marker's position in the world, if all recordings have one.
        sensor: The noisiest of their sensors.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = recordings
        self.sensor = noisiest(recordings)
        middles_m = [each.middle[:, :3] for each in recordings if each.middle is not None]
        self.middle_m = np.concatenate(middles_m) if len(middles_m) == len(recordings) else None
        self.base = Motion.joined([recording.base for recording in recordings])
        self.tip = np.concatenate([recording.tip for recording in recordings])
        self._rows_before = np.concatenate([np.arange(len(r)) for r in recordings])
        self._rows_after = np.concatenate([np.arange(len(r))[::-1] for r in recordings])

    def has_room(self, starts: Array, shape: WindowShape) -> Array:
        """Whether a window that starts at each of these rows ends within its recording."""
        return np.asarray(self._rows_after[starts] >= shape.offsets[-1, 0])

    def starts(self, shape: WindowShape, margin_rows: int = 0) -> Array:
        """Every row at which a window fits, with a margin on both sides."""
        fits = self._rows_after >= shape.offsets[-1, 0] + margin_rows
        return np.flatnonzero(fits & (self._rows_before >= margin_rows))

    def evenly_spaced(self, shape: WindowShape, count: int, margin_rows: int = 0) -> Array:
        """The rows `[step, window]` of windows that share out the tip's travel evenly."""
        starts = self.starts(shape, margin_rows)
        forecast_starts = starts + shape.offsets[shape.observed, 0]
        speed = np.linalg.norm(self.tip[forecast_starts, 3:], axis=1)
        travel = np.cumsum(np.sqrt(speed) + 1e-6)
        chosen = np.searchsorted(travel, (np.arange(count) + 0.5) / count * travel[-1])
        return np.asarray(starts[chosen] + shape.offsets)
