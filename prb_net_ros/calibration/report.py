"""The lines in which `calibrate` and `fit` report a calibration."""

from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.calibration.beam_fit import DELAY, MOUNT, SHIFT, TILT, TURN

OUTDATED = "The given calibration is OUTDATED: it does not fit this take."
SWEEP = "`prb-net excite --sweep 0.5`"
ON_CLAMP = "record a take with the marker on the clamp, where the rod leaves it"
ON_AXIS = "record the marker on a stiff stick in the clamp, 10 to 40 cm out, and pass --params"


class Quantity(NamedTuple):
    """A calibrated parameter: its `unknowns` in the beam fit, and what to record to determine it.

    It counts as determined while its standard error is under `limit`, in `unit`.
    """

    name: str
    unknowns: slice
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
    Quantity(
        "mocap.rotation", TURN, 0.03, "rad", "move the hand by 20 cm or more in two directions"
    ),
    Quantity(
        "mocap.translation",
        SHIFT,
        0.03,
        "m",
        "turn the hand about two axes by 20° or more while moving it by 20 cm or more",
    ),
    Quantity("tip.delay", DELAY, 0.01, "s", "move faster, with changes of direction"),
    Quantity("mount.translation", MOUNT, 0.02, "m", f"give --length, or {ON_CLAMP}"),
    Quantity("mount.rotation", TILT, 0.05, "rad", f"record the tip as it swings, or {ON_AXIS}"),
)
