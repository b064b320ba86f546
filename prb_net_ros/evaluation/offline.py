"""Forecasts from a dataset file, with the true base motion given."""

from collections.abc import Iterable, Iterator

import numpy as np

from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, TipFix
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.recordings.dataset import Recording


def forecasts(
    model: Model, recording: Recording, start_rows: Iterable[int], steps: int
) -> Iterator[Rollout]:
    """One rollout per start row, in rising order. Each knows the tip up to its row only."""

    def base_at(times_s: Array) -> Motion:
        rows = np.round(times_s / STEP_S).astype(int)
        inside = np.minimum(rows, len(recording) - 1)
        base = recording.base[inside, None]
        if rows[-1] == inside[-1]:
            return base
        # Interpolation needs a few steps past the last row that is asked for.
        past_s, curve = ((rows - inside) * STEP_S)[:, None, None], base.curve()
        curve[0] += past_s * (curve[1] + past_s / 2 * curve[2])
        curve[1] += past_s * curve[2]
        return Motion.from_curve(curve)

    row, stride = 0, model.card.stride
    state = model.start(base_at, TipFix(0.0, recording.tip[0]))
    for start in start_rows:
        tip = TipFix(start * STEP_S, recording.tip[start])
        if not model.tracks:
            row, state = start, model.start(base_at, tip)
        while row + stride <= start:
            row += stride
            state = model.advance(state, base_at, recording.tip[row])._replace(time_s=row * STEP_S)
        yield model.roll_out(state, base_at, tip.time_s, steps, tip)
