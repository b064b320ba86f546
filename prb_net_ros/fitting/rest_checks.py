"""Whether a fit needs rests, whether its rests are of its rod, and what to say of them."""

from collections.abc import Sequence

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting.rod_search.rests import Rests
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Envelope
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.weights import TrackerWeights
from prb_net_ros.recordings.dataset import Recording

# Rests add to the motion if one is tilted this far from the motion's mean pose.
_MIN_TILT_RAD = 0.2
# A rod that gravity bends by more than this fraction of its length needs rests, unless the take
# itself tilts it this far.
_SOFT = 0.15
_WIDE_TILT_RAD = 0.8
# No rod of the family has a rest that it misses by this fraction of the length, if that is also so
# many times the median miss.
_MAX_ERROR_OF_LENGTH = 0.12
_MAX_OVER_MEDIAN = 3.0


def _envelope(recordings: Sequence[Recording]) -> Envelope:
    return Envelope.around([recording.base for recording in recordings])


def useful(rests: Rests, recordings: Sequence[Recording]) -> Rests | None:
    """Return the rests, unless all are at the tilt that the recordings move around."""
    cosines = rests.ups @ _envelope(recordings).up_in_base
    is_tilted = cosines < np.cos(_MIN_TILT_RAD)
    if not is_tilted.any():
        return None
    return rests


def checked_errors_m(rests: Rests, net: TrackerWeights) -> Array:
    """Return how far the tracker misses each rest.

    Raises:
        TrainingError: Some are of another rod or another calibration. It names them.
    """
    errors_m = np.linalg.norm(rests.errors_m(net), axis=1)
    limit_m = _MAX_ERROR_OF_LENGTH * net.lengths_m.sum()
    if np.median(errors_m) < limit_m:
        limit_m = max(limit_m, _MAX_OVER_MEDIAN * np.median(errors_m))
    odd = [
        f"{name} by {100 * error_m:.0f} cm"
        for name, error_m in zip(rests.names, errors_m, strict=True)
        if not error_m < limit_m
    ]
    if odd:
        raise TrainingError(
            f"no rod both swings as in the take and rests as recorded: the best misses "
            f"{', '.join(odd)}. Is it another rod or another calibration, or does it touch "
            "something?"
        )
    return np.asarray(errors_m)


def summary(rests: Rests, untuned_errors_m: Array, net: TrackerWeights) -> str:
    """Return the report's line on the rests, which were all fitted to and so give no score."""
    errors_m = np.linalg.norm(rests.errors_m(net), axis=1)
    return (
        f"Rests: fitted to {len(errors_m)}, over {np.degrees(rests.tilt_range_rad):.0f}° of tilt. "
        f"The rod's parameters explain them within {100 * untuned_errors_m.mean():.1f} cm on "
        f"average, and the tuned model within {100 * errors_m.mean():.1f} cm"
    )


def advice(parameters: RodParameters, recordings: Sequence[Recording]) -> list[str]:
    """Return a line for the report if the rod needs rests, which the take lacks."""
    tilt_rad = _envelope(recordings).tilt_rad
    if parameters.softness < _SOFT or tilt_rad > _WIDE_TILT_RAD:
        return []
    return [
        f"Rests: gravity bends this rod far, and the take tilts it by only "
        f"{np.degrees(tilt_rad):.0f}°. Where it rests at larger tilts is a guess; for those, "
        "record `prb-net excite --rests 4`"
    ]
