"""The lines in which `calibrate` and `fit` report a calibration."""

from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.fitting.calibration import observability
from prb_net_ros.fitting.calibration.intervals import Intervals
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.recordings.dataset import Recording
from prb_net_ros.settings import Rig

# A take is wide if the hand turns this much, RMS, about two axes. `excite` gives about 0.1 rad by
# default and 0.4 rad with a sweep of 0.5.
_WIDE_RAD = 0.2
# Beyond this interval of the tip's place, the report says how to improve it.
_GOOD_M = 0.03
# Beyond this one, it says which parameter is not determined.
_UNDETERMINED_M = 0.3
_STANDARD_ERRORS_IN_95 = 2.0

OUTDATED = "The given calibration is OUTDATED: it does not fit this take."
ALL_KEPT = "The given calibration fits this take, and is kept."
MOCAP_KEPT = "The given mocap frame fits this take, and is kept."
ON_CLAMP = "record a take with the marker on the clamp, where the rod leaves it"
ON_AXIS = "record the marker on a stiff stick in the clamp, 10 to 40 cm out, and pass --params"


class Quantity(NamedTuple):
    """A calibrated parameter: its `name` in a rig file, and `advice` on what to record for it.

    It counts as determined while its standard error is under `limit`, in `unit`.
    """

    name: str
    limit: float
    unit: str
    advice: str

    def found(self, value: Any, error: float) -> str:
        """Return the line for a value that the take determines."""
        return f"{self.name}: {np.round(value, 6).tolist()} ± {error:.4f} {self.unit}"

    def kept(self, agreement: float | None = None) -> str:
        """Return the line for a given value, and how closely the take confirms it."""
        if agreement is None:
            return f"{self.name}: kept as given."
        checked = (
            f"agrees within {agreement:.3f} {self.unit}" if agreement < 1 else "cannot check it"
        )
        return f"{self.name}: kept as given; this take {checked}."

    def undetermined(self, advice: str = "") -> str:
        """Return the line for a value that the take leaves open."""
        return f"{self.name}: NOT DETERMINED by this take; {advice or self.advice}."


# Each limit moves the tip of a rod of usual length by about 3 cm.
QUANTITIES = (
    Quantity("mocap.rotation", 0.03, "rad", "move the hand by 20 cm or more in two directions"),
    Quantity(
        "mocap.translation",
        0.03,
        "m",
        "turn the hand about two axes by 20° or more while moving it by 20 cm or more",
    ),
    Quantity("tip.delay", 0.01, "s", "move faster, with changes of direction"),
    Quantity("mount.translation", 0.02, "m", f"give --length, or {ON_CLAMP}"),
    Quantity("mount.rotation", 0.05, "rad", f"record the tip as it swings, or {ON_AXIS}"),
)


def tilted_robot(tilt_rad: Array) -> str:
    """Return the warning for a robot that is tilted by this much about its x and y."""
    return (
        f"WARNING: the robot's base seems tilted by {np.degrees(np.linalg.norm(tilt_rad)):.0f}° "
        "against gravity. Models take its z as up, so this one holds only near this take's pose"
    )


def handle_in_mount(given_m: float, flexible_m: float) -> str:
    """Return the line for a rod that fits far better without its given length."""
    return (
        "The rod starts with a stiff handle, which counts as part of the mount. So the model is "
        f"{flexible_m:.2f} m long, and not {given_m:g}. Leave out --length when you fit it again"
    )


def tip_accuracy(intervals: Intervals, recordings: list[Recording], has_length: bool) -> list[str]:
    """Return how well the calibration places the tip, and how to improve that."""
    lines = [
        f"In the robot's frame, the tip may be up to {100 * intervals.tip_m:.1f} cm off (95%)."
    ]
    _, hand_rotations = observability.sampled_poses(recordings)
    # The RMS angle by which the hand's turning moves the direction that it moves least.
    mean_cosine = np.linalg.norm(hand_rotations.mean(0), 2)
    turned_rad = np.sqrt(abs(1 - mean_cosine**2))
    if turned_rad < _WIDE_RAD:
        lines.append(
            f"  The hand turned by only {np.degrees(turned_rad):.0f}° about its second axis. "
            "A take with `prb-net excite --sweep 0.5`, or a wider sweep than this one's, improves "
            "that and the forecasts away from this pose."
        )
    if intervals.tip_m > _GOOD_M and not has_length:
        lines.append("  Giving --length, from clamp to marker, improves it.")
    if intervals.tip_m > _GOOD_M and turned_rad >= _WIDE_RAD:
        lines.append("  The rod is too soft for its tip to tell more; `prb-net calibrate` can.")
    return lines


def rig_with_intervals(rig: Rig, intervals: Intervals, kept: tuple[str, ...]) -> list[str]:
    """Return a line on each parameter of a rig that was found together with the rod."""
    values = rig.parameters()
    widths = intervals.rotation_rad, intervals.translation_m, intervals.delay_s
    lines = ["The rig, with 95% intervals:"]
    for quantity, width in zip(QUANTITIES, widths, strict=False):
        if quantity.name in kept:
            lines.append(f"  {quantity.kept()}")
        elif intervals.tip_m < _UNDETERMINED_M or width < _STANDARD_ERRORS_IN_95 * quantity.limit:
            lines.append(f"  {quantity.found(values[quantity.name], width)}")
        else:
            lines.append(f"  {quantity.undetermined()}")
    # A rod may bend sharply at its clamp, and its tip cannot tell that from another mount.
    return [*lines, "  mount.*: chosen to suit this model, so keep the two files together"]
