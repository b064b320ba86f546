"""The error of a model whose state no marker corrects."""

from prb_net_ros.network.card import Card
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.rollout import POSITION_FADE_S

# The standard deviation across the rod has a constant part, and one that grows with the tip's
# speed. At the speed of the take, they are these fractions of the open-loop RMS error that `fit`
# saw. They are the likeliest values for the wide moves of docs/accuracy.md.
_CONSTANT_FRACTION = 0.15
_MOVING_FRACTION = 0.5
# For a model without that figure, it is this many times the 1 s error with a marker.
_OVER_ERROR_WITH_MARKER = 1.2
# A model from torques knows neither rest shape nor mount, which cost this fraction of the length.
_FRACTION_OF_LENGTH = 0.02
# It also errs by this fraction of the sag.
_FRACTION_OF_SAG = 0.14
# No rod sags by more than this fraction of its length.
_MAX_SAG = 0.6
# A marker that is unseen for less than this is not lost.
_SEEN_S = 0.12


def open_loop_variance(card: Card, blind_s: float) -> tuple[float, float]:
    """Return the variance across the rod that `blind_s` without a marker add.

    It is a floor in m², and a gain in s² on the tip's mean square speed.
    """
    if blind_s < _SEEN_S:
        return 0.0, 0.0
    with_marker_m = card.scores.get("position_rmse_m", 0.01 * card.length_m)
    sigma_m = _OVER_ERROR_WITH_MARKER * with_marker_m
    sigma_s = 0.0
    if card.from_torques:
        sag = min(RodParameters(**card.provenance["traits"]).softness, _MAX_SAG)
        sigma_m = card.length_m * (_FRACTION_OF_LENGTH + _FRACTION_OF_SAG * float(sag))
    elif speed_m_s := card.scores.get("open_loop_speed_m_s"):
        seen_m = max(card.scores.get("open_loop_rmse_m", 0.0), with_marker_m)
        sigma_m = _CONSTANT_FRACTION * seen_m
        sigma_s = _MOVING_FRACTION * seen_m / speed_m_s
    # The last measurement's correction fades over this time.
    fraction = min(1.0, blind_s / POSITION_FADE_S)
    return (fraction * sigma_m) ** 2, (fraction * sigma_s) ** 2
