"""The causes of wrong forecasts, each fitted to the model's errors."""

import math
from collections.abc import Generator
from enum import Enum
from typing import NamedTuple

import numpy as np

from prb_net_ros.geometry import rotations
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.pipeline.diagnosis.replay import MAX_DELAY_S, Change, Replay


class Cause(Enum):
    """What an explanation blames."""

    DELAY = "delay"
    MOCAP = "mocap"
    SLIP = "slip"
    CONTACT = "contact"
    ROD = "rod"


class Explanation(NamedTuple):
    """A cause with its size in words, and the fraction of the error that it leaves."""

    cause: Cause
    text: str
    remaining: float


# The fields of `Change` that each cause may set.
_FIELDS = {
    Cause.DELAY: ("delay_s",),
    Cause.MOCAP: ("shift_x_m", "shift_y_m", "shift_z_m", "turn_x_rad", "turn_y_rad", "turn_z_rad"),
    Cause.SLIP: ("slip_m", "sag_rad", "compliance"),
    Cause.ROD: ("sag_rad", "compliance", "damping_1_s"),
}
# Each field's usual size. It scales the finite differences, and a weak prior.
_USUAL = Change(0.05, 0.05, 0.05, 0.05, 0.02, 0.02, 0.02, 0.05, 0.05, 0.3, 0.5)
_DIFFERENCE_FRACTION = 0.3
_PRIOR_WEIGHT = 0.03
_GAUSS_NEWTON_STEPS = 3
# An explanation fits if it leaves under this fraction of the error.
_MAX_REMAINING = 0.7
# Another one fits equally if it leaves under this many times as much as the best.
_EQUAL_RATIO = 1.2
# Each field that a cause may set counts as leaving this much more, since it also fits noise.
_COST_OF_A_FIELD = 0.03
# Smaller changes are not what these causes mean.
_MIN_SLIP_M = 0.012
_MIN_FREQUENCY_CHANGE = 0.03
_MIN_TURN_RAD = math.radians(1)
# Contact is judged on the errors this many steps ahead.
_CONTACT_LEAD = 3
# The tip touches where it is within this of its lowest point, plus this fraction of its range.
_TOUCH_M = 0.004
_TOUCH_FRACTION = 0.03
# Contact excuses any error, so it is never taken to leave less than this.
_MIN_CONTACT_REMAINING = 0.25
# A rod hardly stretches, so its tip stays near a surface across it anyway.
_MAX_AXIAL_COSINE = 0.85


def _delay_text(change: Change) -> str:
    size = f"{1e3 * abs(change.delay_s):.0f} ms"
    if change.delay_s >= MAX_DELAY_S:
        size = f"{1e3 * MAX_DELAY_S:.0f} ms or more"
    way = "grown" if change.delay_s > 0 else "shrunk"
    return f"the mocap's delay has {way} by {size}, so check its driver and correct tip.delay"


def _mocap_text(change: Change) -> str:
    text = (
        f"the mocap's frame has moved by {100 * np.linalg.norm(change.shift_m):.1f} cm at the tip"
    )
    if (turn_rad := float(np.linalg.norm(change.turn_rad))) > _MIN_TURN_RAD:
        text += f" and turned by {math.degrees(turn_rad):.0f}°"
    return f"{text}, so calibrate again"


def _text(cause: Cause, change: Change) -> str | None:
    """Return the explanation in words; None if the change is too small to be that cause."""
    if cause is Cause.DELAY:
        return _delay_text(change)
    if cause is Cause.MOCAP:
        return _mocap_text(change)
    if cause is Cause.SLIP:
        if abs(change.slip_m) < _MIN_SLIP_M:
            return None
        way = "out of" if change.slip_m > 0 else "into"
        return (
            f"the rod has slipped {100 * abs(change.slip_m):.1f} cm {way} its clamp, or the marker "
            "along it, so put it back or fit again"
        )
    frequency_change = 1 / math.sqrt(max(1 - change.compliance, 0.1)) - 1
    if abs(frequency_change) < _MIN_FREQUENCY_CHANGE:
        return None
    way = "faster" if frequency_change > 0 else "slower"
    return (
        f"the rod has changed and swings about {abs(frequency_change):.0%} {way}, as another rod "
        "or another load would, so fit again"
    )


def _fitted(
    cause: Cause, replay: Replay, errors_m: Array, slopes: dict[str, Array]
) -> Generator[None, None, Explanation | None]:
    """Fit one cause by Gauss-Newton. `slopes` are the errors' changes for each usual size."""
    fields = _FIELDS[cause]
    usual = np.array([getattr(_USUAL, field) for field in fields])
    size_m = float(np.linalg.norm(errors_m))
    jacobian = np.column_stack([slopes[field].ravel() for field in fields]) / size_m
    prior = _PRIOR_WEIGHT * np.eye(len(fields))
    values = np.zeros(len(fields))
    best_change = Change()
    remaining = 1.0
    for _ in range(_GAUSS_NEWTON_STEPS):
        targets = -np.append(errors_m / size_m, prior @ values)
        values = values + np.linalg.lstsq(np.vstack([jacobian, prior]), targets, rcond=None)[0]
        change = Change(**dict(zip(fields, (values * usual).tolist(), strict=True)))
        errors_m = yield from replay.errors_m(change)
        fraction = float(np.linalg.norm(errors_m)) / size_m
        if not fraction < remaining:
            break
        best_change = change
        remaining = fraction
    text = _text(cause, best_change)
    if text is None or remaining > _MAX_REMAINING:
        return None
    return Explanation(cause, text, remaining * (1 + _COST_OF_A_FIELD * len(fields)))


def _contact(replay: Replay, errors_m: Array) -> Explanation | None:
    """Test for a surface that pushes the tip back whenever it is there, and at no other time."""
    pushes_m = errors_m[:, _CONTACT_LEAD - 1]
    normal = rotations.unit(pushes_m.mean(0) + 1e-12)
    if abs(normal @ replay.rod_directions.mean(0)) > _MAX_AXIAL_COSINE:
        return None
    # Friction tilts the push, so the surface is the plane through the points that are pushed most.
    rows = replay.forecast_rows[:, :_CONTACT_LEAD]
    normals = rotations.unit(normal + _TILTS @ rotations.frame_along(normal, np.ones(3)).T)
    heights_m = replay.tips_m[rows.min() :] @ normals.T
    above_m = heights_m - np.quantile(heights_m, 0.02, axis=0)
    touches = above_m < _TOUCH_M + _TOUCH_FRACTION * above_m.max(0)
    touches = touches[:, np.argmax(touches.sum(0))]
    is_free = (
        ~touches[rows - rows.min()].any(1) & ~touches[np.maximum(rows[:, 0] - rows.min() - 1, 0)]
    )

    squares_m2 = (pushes_m**2).sum(1)
    remaining = _MIN_CONTACT_REMAINING
    if is_free.any():
        remaining = max(remaining, math.sqrt(squares_m2[is_free].mean() / squares_m2.mean()))
    if remaining > _MAX_REMAINING:
        return None
    held_m = float((errors_m[~is_free] @ normal).max(1).mean())
    text = (
        f"the tip is in contact with something, which holds it back by {100 * held_m:.1f} cm, so "
        "free it"
    )
    return Explanation(Cause.CONTACT, text, remaining)


_TILTS = np.array(
    [(0.0, y, z) for y in np.linspace(-0.8, 0.8, 41) for z in np.linspace(-0.8, 0.8, 41)]
)


def explain(replay: Replay) -> Generator[None, None, list[Explanation]]:
    """Compute the explanation that fits best, and any that fit equally. There may be none."""
    errors_m = yield from replay.errors_m(Change())
    if not np.isfinite(errors_m).all():
        return []
    slopes = {}
    for field, usual in _USUAL._asdict().items():
        moved_m = yield from replay.errors_m(Change(**{field: _DIFFERENCE_FRACTION * usual}))
        slopes[field] = (moved_m - errors_m) / _DIFFERENCE_FRACTION

    found = [_contact(replay, errors_m)]
    for cause in _FIELDS:
        found.append((yield from _fitted(cause, replay, errors_m, slopes)))
    fitting = sorted(filter(None, found), key=lambda explanation: explanation.remaining)
    return [each for each in fitting if each.remaining < _EQUAL_RATIO * fitting[0].remaining]
