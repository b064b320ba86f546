"""What a fit found, in physical units."""

import math
from collections.abc import Callable

import numpy as np

from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters
from prb_net_ros.rod_search.estimate import RodEstimate

# A cantilever's first mode has ω = 3.516 √(EI / (ρA L⁴)).
_BEAM_ROOT = 3.516
_QUANTITIES: tuple[tuple[str, str, Callable[[RodParameters], float]], ...] = (
    ("length", "m", lambda t: t.length_m),
    ("first frequency without gravity", "Hz", lambda t: t.beam_rad_s / (2 * math.pi)),
    ("EI over mass per length", "m⁴/s²", lambda t: _stiffness(t)),
    ("stiffer side over softer side", "", lambda t: math.exp(abs(t.anisotropy))),
    ("damping ratio", "%", lambda t: 100 * math.exp(t.log_damping)),
    ("tip mass over the rod's", "", lambda t: t.tip_mass_ratio),
    ("clamp's give, EI / (k L)", "", lambda t: (t.clamp_y + t.clamp_z) / 2),
    ("bend at rest", "°", lambda t: math.degrees(math.hypot(t.bend_y, t.bend_z))),
)


def _stiffness(parameters: RodParameters) -> float:
    """Return EI over the mass per length, of the softer side. Motion reveals only that."""
    clamp = parameters.clamp_y if parameters.anisotropy > 0 else parameters.clamp_z
    side = (1 + math.exp(-abs(parameters.anisotropy))) / 2 * (1 + 3.6 * clamp)
    plain = (parameters.beam_rad_s * parameters.length_m**2 / _BEAM_ROOT) ** 2
    return float(plain * math.exp(parameters.log_inertia) * side)


def describe(estimate: RodEstimate) -> list[str]:
    """Return each quantity's value, and name any parameter at the edge of its range.

    They have no intervals: the quantities trade off against each other, and a real rod is no
    member of the family.
    """
    found = np.array(estimate.parameters)
    lines = ["The rod that fits best (no measurement of each value):"]
    for name, unit, of in _QUANTITIES:
        lines.append(f"  {name:33}{of(estimate.parameters):8.3g} {unit}".rstrip())
    margin = 0.02 * np.subtract(HIGHEST, LOWEST)
    # Most parameters rest at 0, which is their lower bound and no sign of trouble.
    edges = (found > HIGHEST - margin) | ((found < LOWEST + margin) & np.not_equal(LOWEST, 0))
    if edges.any():
        names = ", ".join(np.array(RodParameters._fields)[edges])
        lines.append(f"At the edge of the range, so the values above are rough: {names}")
    return lines
