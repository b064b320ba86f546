"""Forecasts from a dataset file, with the true base motion given."""

from collections.abc import Iterable, Iterator

import numpy as np

from prb_net_ros.geometry.motion import STEP_S, BaseAt, Motion
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model, TipFix
from prb_net_ros.network.rollout import Rollout
from prb_net_ros.recordings.dataset import Recording


def _motion_at(motion: Motion) -> BaseAt:
    """Return the rows of `motion` at the times asked for, extrapolated past its end."""

    def base_at(times_s: Array) -> Motion:
        rows = np.round(times_s / STEP_S).astype(int)
        inside = np.minimum(rows, len(motion) - 1)
        base = motion[inside, None]
        if rows[-1] == inside[-1]:
            return base
        # Interpolation needs a few steps past the last row that is asked for.
        past_s = ((rows - inside) * STEP_S)[:, None, None]
        curve = base.curve()
        curve[0] += past_s * (curve[1] + past_s / 2 * curve[2])
        curve[1] += past_s * curve[2]
        return Motion.from_curve(curve)

    return base_at


def open_loop_rollout(model: Model, base: Motion) -> Rollout:
    """Return what a tracker predicts without any marker, for a rod that starts at rest."""
    base_at = _motion_at(base)
    return model.roll_out(model.rest_state(base_at, 0.0), base_at, 0.0, len(base) - 1, None)


def open_loop(model: Model, base: Motion) -> Recording:
    """Return the tip of `open_loop_rollout` as a recording."""
    rollout = open_loop_rollout(model, base)
    tip = np.hstack([rollout.position[:, 0], rollout.velocity[:, 0]])
    return Recording(model.name, np.arange(len(base)) * STEP_S, base, tip)


def forecasts(
    model: Model, recording: Recording, start_rows: Iterable[int], steps: int
) -> Iterator[Rollout]:
    """Yield a rollout for each start row, in rising order. It sees the tip up to that row."""
    base_at = _motion_at(recording.base)
    row = 0
    stride = model.card.stride
    state = model.start(base_at, TipFix(0.0, recording.tip[0]))
    for start in start_rows:
        tip = TipFix(start * STEP_S, recording.tip[start])
        if not model.is_tracker:
            row = start
            state = model.start(base_at, tip)
        while row + stride <= start:
            row += stride
            state = model.advance(state, base_at, recording.tip[row])
            # A sum of steps would gather rounding errors.
            state = state._replace(time_s=row * STEP_S)
        yield model.roll_out(state, base_at, tip.time_s, steps, tip)
