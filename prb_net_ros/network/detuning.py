"""How a network's path changes if its rod rings a little quicker or slower than it has learned."""

import cmath

import numpy as np
from scipy.signal import lfilter

from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card


def path_change_m(levers_m: Array, card: Card, detuning: float) -> Array:
    """Return what to add to the tip's path for a rod that rings at ω′ = (1 + `detuning`) ω.

    Near its frequency, a swing x has ẍ = −ω² x. The change Δ therefore follows from rest by
    Δ̈ + 2 ζ ω′ Δ̇ + ω′² Δ = (ω′² / ω² − 1) ẍ, which leaves the rod's sag as it is.

    Args:
        levers_m: `[step, ...]`: from the base to the tip, at each of the network's steps.
        card: Its `tracking` has ω and ζ.
        detuning: A few hundredths at most.
    """
    step_rad = 2 * np.pi * card.tracking.ringing_hz * (1 + detuning) * card.step_s
    pole = cmath.exp((1j - card.tracking.damping_ratio) * step_rad)
    gain = ((1 + detuning) ** 2 - 1) * pole.imag / step_rad
    second_differences_m = levers_m[2:] - 2 * levers_m[1:-1] + levers_m[:-2]
    change_m = np.zeros_like(levers_m)
    change_m[2:] = lfilter([gain], [1, -2 * pole.real, abs(pole) ** 2], second_differences_m, 0)
    return change_m
