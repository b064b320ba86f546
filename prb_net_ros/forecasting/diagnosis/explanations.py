"""The causes of wrong forecasts, each fitted to the model's errors."""

import math
from collections.abc import Generator
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from prb_net_ros.forecasting.diagnosis.replay import MAX_DELAY_S, Change, Replay
from prb_net_ros.geometry.rotations import Array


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
_USUAL = Change(
    delay_s=0.05,
    shift_x_m=0.05,
    shift_y_m=0.05,
    shift_z_m=0.05,
    turn_x_rad=0.02,
    turn_y_rad=0.02,
    turn_z_rad=0.02,
    slip_m=0.05,
    sag_rad=0.05,
    compliance=0.3,
    damping_1_s=0.5,
)
_DIFFERENCE_FRACTION = 0.3
_PRIOR_WEIGHT = 0.03
_GAUSS_NEWTON_STEPS = 3
# An explanation fits if it leaves under this fraction of the error.
_MAX_REMAINING = 0.8
# Another one fits equally if it leaves under this many times as much as the best.
_EQUAL_RATIO = 1.2
# Each field that a cause may set counts as leaving this much more, since it also fits noise.
_COST_OF_A_FIELD = 0.03
# A slip counts only if it leaves under this fraction of what a changed rod leaves.
_SLIP_OVER_ROD = 0.75
# With each new diagnosis, the weight of the earlier ones is multiplied by this.
_MEMORY = 0.7
# Smaller changes are not what these causes mean.
_MIN_SLIP_M = 0.012
_MIN_FREQUENCY_CHANGE = 0.03
_MIN_TURN_RAD = math.radians(1)
# Contact is judged on the errors this many steps ahead.
_CONTACT_LEAD = 3
# The tip touches where it is within this of its lowest point.
_TOUCH_M = 0.004
# That grows by this fraction of its range.
_TOUCH_FRACTION = 0.03
# A surface must be touched for this fraction of the time.
_MIN_TOUCHING = 0.12
# Above this fraction, all errors are put down to it.
_MOSTLY_TOUCHING = 0.45
# At least this fraction of the errors lies along a surface's normal.
_MIN_NORMAL_FRACTION = 0.35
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
        sizes_found = (values * usual).tolist()
        change = Change(**dict(zip(fields, sizes_found, strict=True)))
        errors_m = yield from replay.errors_m(change)
        fraction = float(np.linalg.norm(errors_m)) / size_m
        if not fraction < remaining:
            break
        best_change = change
        remaining = fraction
    text = _text(cause, best_change)
    if text is None:
        return None
    return Explanation(cause, text, remaining * (1 + _COST_OF_A_FIELD * len(fields)))


def _surface(replay: Replay) -> tuple[Array, Array]:
    """Return the normal of the bounding plane that the tip is at most often, and when it is."""
    tips_m = replay.tips_m
    # Joggling gives a flat or a standing tip a hull too.
    planes = ConvexHull(tips_m, qhull_options="QJ").equations
    heights_m = -(tips_m @ planes[:, :3].T + planes[:, 3])
    touches = heights_m < _TOUCH_M + _TOUCH_FRACTION * heights_m.max(0)
    is_across = abs(planes[:, :3] @ replay.rod_directions.mean(0)) < _MAX_AXIAL_COSINE
    touches[:, ~is_across] = False
    best = int(np.argmax(touches.sum(0)))
    return -planes[best, :3], touches[:, best]


def _contact(replay: Replay, errors_m: Array) -> Explanation | None:
    """Test for a surface that pushes the tip back whenever it is there, and at no other time."""
    normal, touches = _surface(replay)
    # The state still holds a push from the step before the forecast.
    rows = replay.forecast_rows[:, :1] + np.arange(-2, _CONTACT_LEAD)
    is_touching = touches[rows].any(1)
    if touches.mean() < _MIN_TOUCHING or not is_touching.any():
        return None
    pushes_m = errors_m[:, _CONTACT_LEAD - 1]
    if np.linalg.norm(pushes_m @ normal) < _MIN_NORMAL_FRACTION * np.linalg.norm(pushes_m):
        return None
    remaining = _MIN_CONTACT_REMAINING
    if touches.mean() < _MOSTLY_TOUCHING and not is_touching.all():
        squares_m2 = (pushes_m**2).sum(1)
        remaining = max(remaining, math.sqrt(squares_m2[~is_touching].mean() / squares_m2.mean()))
    along_normal_m = abs(errors_m[is_touching] @ normal)
    held_m = float(np.median(along_normal_m.max(1)))
    text = (
        f"the tip is in contact with something, which holds it back by about {100 * held_m:.0f} "
        "cm, so free it"
    )
    return Explanation(Cause.CONTACT, text, remaining)


def explain(replay: Replay) -> Generator[None, None, list[Explanation]]:
    """Compute how well each cause explains the errors. One that cannot be meant is left out."""
    errors_m = yield from replay.errors_m(Change())
    if not np.isfinite(errors_m).all():
        return []
    slopes = {}
    for field, usual in _USUAL._asdict().items():
        moved_m = yield from replay.errors_m(Change(**{field: _DIFFERENCE_FRACTION * usual}))
        slopes[field] = (moved_m - errors_m) / _DIFFERENCE_FRACTION

    found = {Cause.CONTACT: _contact(replay, errors_m)}
    for cause in _FIELDS:
        found[cause] = yield from _fitted(cause, replay, errors_m, slopes)
    slip = found[Cause.SLIP]
    rod = found[Cause.ROD]
    # A slipped rod is a changed rod too, so its new length has to explain clearly more.
    if slip and rod and slip.remaining > _SLIP_OVER_ROD * rod.remaining:
        found[Cause.SLIP] = None
    return list(filter(None, found.values()))


class Evidence:
    """How well each cause has done over the diagnoses of one alarm, the newest counting most."""

    def __init__(self) -> None:
        self._newest: dict[Cause, Explanation] = {}
        self._log_remaining = dict.fromkeys(Cause, 0.0)
        self._weight = 0.0

    def add(self, explanations: list[Explanation]) -> None:
        """Take in one diagnosis. A cause that it leaves out has explained nothing."""
        self._weight = _MEMORY * self._weight + 1
        for cause in Cause:
            self._log_remaining[cause] *= _MEMORY
        for explanation in explanations:
            if explanation.remaining < 1:
                self._newest[explanation.cause] = explanation
                self._log_remaining[explanation.cause] += math.log(explanation.remaining)

    def likeliest(self) -> list[Explanation]:
        """Return the explanation that fits best, and any that fit equally. There may be none."""
        averaged = []
        for cause, explanation in self._newest.items():
            geometric_mean = math.exp(self._log_remaining[cause] / self._weight)
            averaged.append(explanation._replace(remaining=geometric_mean))
        fitting = [each for each in averaged if each.remaining < _MAX_REMAINING]
        fitting.sort(key=lambda each: each.remaining)
        return [each for each in fitting if each.remaining < _EQUAL_RATIO * fitting[0].remaining]
