"""The error of a rod's state that no marker corrects."""

from prb_net_ros.network.card import Card


def open_loop_variances_m2(card: Card, blind_s: float) -> tuple[float, float]:
    """Return the variances along and across the rod."""
    return 0.0, 0.0
