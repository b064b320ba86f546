"""What a fit found, in physical units."""

import math

import numpy as np

from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.network.card import Tracking
from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters

# A cantilever's first mode has ω = 3.516 √(EI / (ρA L⁴)).
_BEAM_ROOT = 3.516
# A clamp that gives by EI / (k L) = 1 divides ω² by about 1 plus this.
_CLAMP_SOFTENING = 3.6
# A parameter is at the edge if it is within this fraction of its range from a bound.
_EDGE_FRACTION = 0.02


def _quantities(rod: RodParameters) -> list[tuple[str, float, str]]:
    """Return the name, the value and the unit of each quantity."""
    bend_rad = math.hypot(rod.bend_y, rod.bend_z)
    return [
        ("length", rod.length_m, "m"),
        ("EI over mass per length", _stiffness(rod), "m⁴/s²"),
        ("stiffer side over softer side", math.exp(abs(rod.anisotropy)), ""),
        ("tip mass over the rod's", rod.tip_mass_ratio, ""),
        ("clamp's give, EI / (k L)", (rod.clamp_y + rod.clamp_z) / 2, ""),
        ("bend at rest", math.degrees(bend_rad), "°"),
        ("tip's diameter over the root's", math.exp(-rod.taper), ""),
        ("stiff handle", rod.handle * rod.length_m, "m"),
    ]


def _stiffness(rod: RodParameters) -> float:
    """Return EI over the mass per length, of the softer side. Motion reveals only that.

    For a tapered rod or one on a handle, it is that of an even rod with the same frequency.
    """
    of_plain_beam = (rod.beam_rad_s * rod.length_m**2 / _BEAM_ROOT) ** 2
    for_softer_side = (1 + math.exp(-abs(rod.anisotropy))) / 2
    clamp = rod.clamp_y if rod.anisotropy > 0 else rod.clamp_z
    for_clamp = 1 + _CLAMP_SOFTENING * clamp
    for_tip_mass = math.exp(rod.log_inertia)
    return float(of_plain_beam * for_softer_side * for_clamp * for_tip_mass)


def ringing(tracking: Tracking) -> str:
    """Return the report's line on how the fitted model rings."""
    return (
        f"Ringing: {tracking.ringing_hz:.3g} Hz with {tracking.damping_ratio:.1%} of damping, in "
        "the take's mean pose and along its main swing"
    )


def describe(estimate: RodEstimate) -> list[str]:
    """Return each quantity's value, and name any parameter at the edge of its range.

    They have no intervals: the quantities trade off against each other, and a real rod is no
    member of the family.
    """
    found = np.array(estimate.parameters)
    lines = ["The rod that fits best (no measurement of each value):"]
    for name, value, unit in _quantities(estimate.parameters):
        lines.append(f"  {name:33}{value:8.3g} {unit}".rstrip())
    margin = _EDGE_FRACTION * np.subtract(HIGHEST, LOWEST)
    # Most parameters rest at 0, which is their lower bound and no sign of trouble.
    is_low = (found < LOWEST + margin) & np.not_equal(LOWEST, 0)
    is_high = found > HIGHEST - margin
    edges = is_low | is_high
    if edges.any():
        names = ", ".join(np.array(RodParameters._fields)[edges])
        lines.append(f"At the edge of the range, so the values above are rough: {names}")
    return lines
