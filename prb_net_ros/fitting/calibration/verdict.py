"""The one rule by which a given calibration is judged: how much better a new fit of it is."""

from enum import IntEnum
from typing import NamedTuple

# A given calibration is outdated if its residual is over: ratio · the new fit's + noise.
_OUTDATED_RATIO = 1.3
_OUTDATED_NOISE_M = 0.0003
# A fit is far better than another if its residual, plus noise, is under this fraction of that
# one's.
_FAR_BETTER_FRACTION = 0.55
_FAR_BETTER_NOISE_M = 0.0005
# A calibration that is this far off in place or in time would spoil a model.
_HARMFUL_M = 0.04
_HARMFUL_S = 0.02

MISPLACED = "the calibration is wrong: it puts the tip"
CALIBRATE = "run `prb-net fit` or `prb-net calibrate` on the take, and check mocap.up_axis"


class Verdict(IntEnum):
    """What a take says of a given calibration, from the best to the worst."""

    FITS = 0
    # A new one is better. It replaces the given one, where that is an option.
    OUTDATED = 1
    # A new one is far better, so this take does not belong with others that the given one fits.
    ANOTHER = 2
    # It is also far from the given one. Data under the given one are refused.
    WRONG = 3


def is_far_better(residual_m: float, than_m: float) -> bool:
    """Return whether one fit explains a take far better than another does."""
    return residual_m + _FAR_BETTER_NOISE_M < _FAR_BETTER_FRACTION * than_m


class Comparison(NamedTuple):
    """A given calibration beside one that was fitted anew, by the same model of the rod.

    Attributes:
        given_m: The typical residual under the given calibration.
        anew_m: The same under the new one.
        moved_m: How far the new one moves the tip.
        delay_s: How much it adds to the tip's delay.
        has_delay_at_edge: Whether the search for that ran out of room.
    """

    given_m: float
    anew_m: float
    moved_m: float = 0.0
    delay_s: float = 0.0
    has_delay_at_edge: bool = False

    @property
    def verdict(self) -> Verdict:
        """What the comparison says of the given calibration."""
        if is_far_better(self.anew_m, self.given_m):
            is_harmful = self.moved_m > _HARMFUL_M or abs(self.delay_s) > _HARMFUL_S
            return Verdict.WRONG if is_harmful else Verdict.ANOTHER
        if self.given_m > _OUTDATED_RATIO * self.anew_m + _OUTDATED_NOISE_M:
            return Verdict.OUTDATED
        return Verdict.FITS

    def difference(self) -> str:
        """Return how far off the given calibration puts the tip, in words."""
        if not self.delay_s:
            return f"about {self.moved_m:.2f} m off"
        delay = f"{1e3 * abs(self.delay_s):.0f} ms"
        if self.has_delay_at_edge:
            delay += " or more"
        return f"about {self.moved_m:.2f} m and {delay} off"
