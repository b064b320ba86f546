"""What a fit found, in physical units."""

import math
from collections.abc import Callable

import numpy as np

from prb_net_ros.fitting.family import HIGHEST, LOWEST, Traits
from prb_net_ros.fitting.search import TRAITS, Guess

# The misses are the model's as much as the noise's, so the formal errors are too small.
MODEL_DOUBT = 3.0
_BEAM_ROOT = 3.516
_QUANTITIES: tuple[tuple[str, str, Callable[[Traits], float]], ...] = (
    ("length", "m", lambda t: t.length_m),
    ("first frequency without gravity", "Hz", lambda t: t.beam_rad_s / (2 * math.pi)),
    ("EI over mass per length", "m⁴/s²", lambda t: _stiffness(t)),
    ("stiffer side over softer side", "", lambda t: math.exp(abs(t.anisotropy))),
    ("damping ratio", "%", lambda t: 100 * math.exp(t.log_damping)),
    ("tip mass over the rod's", "", lambda t: t.tip_mass_ratio),
    ("clamp's give, EI / (k L)", "", lambda t: (t.clamp_y + t.clamp_z) / 2),
    ("bend at rest", "°", lambda t: math.degrees(math.hypot(t.bend_y, t.bend_z))),
)


def _stiffness(traits: Traits) -> float:
    """Of the softer side. Motion reveals only the ratio to the mass."""
    clamp = traits.clamp_y if traits.anisotropy > 0 else traits.clamp_z
    side = (1 + math.exp(-abs(traits.anisotropy))) / 2 * (1 + 3.6 * clamp)
    plain = (traits.beam_rad_s * traits.length_m**2 / _BEAM_ROOT) ** 2
    return float(plain * math.exp(traits.log_inertia) * side)


def describe(guess: Guess) -> list[str]:
    """Each quantity with its spread, and any trait that is at the edge of the range."""
    assert guess.covariance is not None
    found, covariance = np.array(guess.traits), guess.covariance[TRAITS, TRAITS]
    lines = []
    for name, unit, of in _QUANTITIES:
        value = of(guess.traits)
        slopes = (
            np.array([of(Traits(*x)) - value for x in found + 1e-5 * np.eye(len(found))]) / 1e-5
        )
        spread = MODEL_DOUBT * math.sqrt(abs(slopes @ covariance @ slopes))
        lines.append(f"  {name:33}{value:8.3g} ± {spread:.2g} {unit}".rstrip())
    margin = 0.02 * np.subtract(HIGHEST, LOWEST)
    # Most traits rest at 0, which is their lower bound and no sign of trouble.
    edges = (found > HIGHEST - margin) | ((found < LOWEST + margin) & np.not_equal(LOWEST, 0))
    if edges.any():
        names = ", ".join(np.array(Traits._fields)[edges])
        lines.append(f"At the edge of the range, so the values above are rough: {names}")
    return lines
