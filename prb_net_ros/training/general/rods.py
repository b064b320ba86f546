"""Random members of the family, and the analytic chain that each stands for."""

from functools import partial

import numpy as np

from prb_net_ros.network import family
from prb_net_ros.network.family import HIGHEST, LOWEST, RodParameters
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.simulation import physics


def _sometimes(rng: np.random.Generator, probability: float, low: float, high: float) -> float:
    """Return 0, or with that probability a value in the range, drawn towards 0."""
    occurs = rng.random() < probability
    value = rng.uniform(low, high) * np.sqrt(rng.random())
    return float(value) if occurs else 0.0


def draw_parameters(rng: np.random.Generator) -> RodParameters:
    """Return a random rod. Plain rods are common, and each complication has its own probability."""
    # Each is 1 for a rod of that kind, and scales the parameters that belong to the kind.
    foamy, bent, loose = np.where(rng.random(3) < (0.3, 0.45, 0.5), 1.0, 0.0)
    # A few rods are bent far more, as by an elbow.
    bent *= rng.choice([1.0, 2.5], p=[0.8, 0.2])
    sometimes = partial(_sometimes, rng)
    clamp = loose * HIGHEST.clamp_y * rng.random() ** 1.5
    while True:
        parameters = RodParameters(
            length_m=rng.triangular(LOWEST.length_m, 1.3, HIGHEST.length_m),
            log_stiffness=rng.triangular(-4.4, 1.5, 7.0) - foamy * rng.uniform(0, 2),
            log_damping=rng.triangular(-7.5, -4.0 + 1.5 * foamy, -0.5),
            anisotropy=sometimes(0.2, -3.5, 3.5) + rng.normal(0, 0.03 + 0.2 * foamy),
            log_inertia=sometimes(0.5, 0, HIGHEST.log_inertia),
            drag=sometimes(0.9, 0, 3) if foamy else sometimes(0.5, 0, 0.4),
            clamp_x=loose * HIGHEST.clamp_x * rng.random() ** 1.5,
            clamp_y=clamp * rng.lognormal(0, 0.3),
            clamp_z=clamp * rng.lognormal(0, 0.3),
            bend_y=rng.normal(0, 0.01 + 0.25 * bent),
            bend_z=rng.normal(0, 0.01 + 0.2 * bent),
            curl_y=rng.normal(0, 0.005 + 0.1 * bent),
            curl_z=rng.normal(0, 0.005 + 0.08 * bent),
            stiffening=foamy * sometimes(0.8, -0.2, 1.0),
            friction=sometimes(0.85, 0, 1.6) if foamy else sometimes(0.15, 0, 0.3),
            relaxation=sometimes(0.85, 0, 1.0) if foamy else sometimes(0.15, 0, 0.2),
            taper=(1 - foamy) * sometimes(0.3, 0, 1.9),
            handle=sometimes(0.15, 0, 0.6),
        )
        is_in_range = np.array_equal(np.clip(parameters, LOWEST, HIGHEST), parameters)
        if is_in_range and parameters.swing_rad_s < 2 * np.pi * family.HIGHEST_HZ:
            return parameters


def _first_rad_s(rod: Rod) -> float:
    """Return the straight chain's first frequency without gravity, from K q = ω² M q."""
    straight = np.zeros((family.ELEMENTS, 2))
    still = physics.Drive._make([*np.zeros((5, 3)), 0.0])
    mass, _ = physics.rigid_dynamics(rod, straight, straight, still)
    stiffness, _ = physics.springs(rod, family.ELEMENTS, 2)
    flexibility_s2 = np.asarray(mass) / np.asarray(stiffness).reshape(-1, 1)
    return float(np.linalg.eigvals(flexibility_s2).real.max() ** -0.5)


def as_rod(parameters: RodParameters) -> Rod:
    """Return a slender rod like this. A taper or a handle leaves its first frequency as it is."""
    even = _even_rod(parameters)
    # A solid section's EI goes with the fourth power of its diameter, and its mass with the square.
    uneven = even._replace(
        stiffness_taper=-4.0 * parameters.taper,
        mass_taper=-2.0 * parameters.taper,
        handle_fraction=parameters.handle,
    )
    factor = (_first_rad_s(even) / _first_rad_s(uneven)) ** 2
    return uneven._replace(
        youngs_modulus_pa=factor * even.youngs_modulus_pa,
        viscosity_pa_s=factor * even.viscosity_pa_s,
    )


def _even_rod(parameters: RodParameters) -> Rod:
    """Return the rod with one section throughout. Which is arbitrary: only ratios count."""
    length_m = parameters.length_m
    first_fraction = family.FRACTIONS[0]
    section = Rod(length_m, 0.015 * length_m, 1000.0, 1.0, 0.0)
    # A clamp of compliance c = EI / (k L) adds 3.6 c to the first mode's flexibility.
    about_y = (1 + np.exp(-parameters.anisotropy)) / 2 * (1 + 3.6 * parameters.clamp_y)
    about_z = (1 + np.exp(parameters.anisotropy)) / 2 * (1 + 3.6 * parameters.clamp_z)
    frequency_ratio = parameters.beam_rad_s / (2 * np.pi * section.beam_frequency_hz)
    modulus_pa = frequency_ratio**2 * np.exp(parameters.log_inertia) * about_y
    air_kg_m = physics.AIR_DENSITY_KG_M3 / 2 * section.outer_diameter_m * length_m
    return section._replace(
        youngs_modulus_pa=modulus_pa,
        viscosity_pa_s=modulus_pa * 2 * np.exp(parameters.log_damping) / parameters.beam_rad_s,
        grading=family.GRADING,
        z_bending_ratio=about_z / about_y,
        twist_ratio=section.twist_ratio * 2 * about_z / (about_y + about_z),
        clamp_x_ratio=first_fraction / (first_fraction + parameters.clamp_x),
        clamp_y_ratio=first_fraction / (first_fraction + parameters.clamp_y),
        clamp_z_ratio=first_fraction / (first_fraction + parameters.clamp_z),
        tip_mass_kg=parameters.tip_mass_ratio * section.mass_kg_m * length_m,
        drag_coefficient=parameters.drag * section.mass_kg_m / air_kg_m,
        rest_bend_y_rad=parameters.bend_y,
        rest_bend_z_rad=parameters.bend_z,
        rest_curl_y_rad=parameters.curl_y,
        rest_curl_z_rad=parameters.curl_z,
        stiffening=parameters.stiffening,
        # The time scales and the friction's shape are those identified for the paper's foam.
        relaxation_ratio=parameters.relaxation,
        relaxation_s=0.42 / parameters.swing_rad_s,
        friction_ratio=parameters.friction,
        friction_slip_rad_m=5.5 * parameters.softness / length_m,
        friction_growth=0.5,
        friction_loss=1.0,
        friction_recovery_s=5 / parameters.swing_rad_s,
    )
