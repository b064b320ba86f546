"""A rod's physical description, as stored in a YAML file."""

import math
from pathlib import Path
from typing import NamedTuple

import yaml

from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import find_shipped, read_yaml, write_text


class Rod(NamedTuple):
    """The first five fields make the paper's rod; the others describe real ones better.

    The rod lies along +x of the base frame. Ratios are relative to the stiffness about y.
    `docs/formats.md` explains each field.
    """

    length_m: float
    outer_diameter_m: float
    density_kg_m3: float
    youngs_modulus_pa: float
    viscosity_pa_s: float
    inner_diameter_m: float = 0.0
    grading: float = 0.0
    twist_ratio: float = 0.77
    z_bending_ratio: float = 1.0
    clamp_x_ratio: float = 1.0
    clamp_y_ratio: float = 1.0
    clamp_z_ratio: float = 1.0
    stiffness_taper: float = 0.0
    stiffening: float = 0.0
    relaxation_ratio: float = 0.0
    relaxation_s: float = 0.2
    friction_ratio: float = 0.0
    friction_slip_rad_m: float = 0.1
    friction_growth: float = 0.0
    friction_loss: float = 0.0
    friction_recovery_s: float = 2.0
    drag_coefficient: float = 0.0
    air_damping_1_s: float = 0.0
    tip_mass_kg: float = 0.0
    rest_tilt_y_rad: float = 0.0
    rest_tilt_z_rad: float = 0.0
    rest_bend_y_rad: float = 0.0
    rest_bend_z_rad: float = 0.0
    rest_curl_y_rad: float = 0.0
    rest_curl_z_rad: float = 0.0
    rest_twist_rad: float = 0.0
    marker_x_m: float = 0.0
    marker_y_m: float = 0.0
    marker_z_m: float = 0.0
    middle_marker_fraction: float = 0.5
    mass_taper: float = 0.0
    handle_fraction: float = 0.0

    @property
    def mass_kg_m(self) -> float:
        """Mass per length."""
        area = math.pi / 4 * (self.outer_diameter_m**2 - self.inner_diameter_m**2)
        return self.density_kg_m3 * area

    @property
    def second_moment_m4(self) -> float:
        """Second moment of the cross-section's area."""
        return math.pi / 64 * (self.outer_diameter_m**4 - self.inner_diameter_m**4)

    @property
    def beam_frequency_hz(self) -> float:
        """First frequency of a uniform clamped beam of this material, without gravity."""
        root = math.sqrt(self.youngs_modulus_pa * self.second_moment_m4 / self.mass_kg_m)
        return 3.516 * root / self.length_m**2 / (2 * math.pi)


_SIGNED = (
    "rest_",
    "marker_",
    "grading",
    "stiffness_taper",
    "mass_taper",
    "stiffening",
    "friction_growth",
    "friction_loss",
)
_MAY_BE_ZERO = (
    "viscosity",
    "inner",
    "relaxation_ratio",
    "friction_ratio",
    "drag",
    "air",
    "tip",
    "handle",
)


def read_rod(name: str | Path) -> Rod:
    """Read a shipped rod or a rod file."""
    path = find_shipped(name, "config/rods", ".yaml")
    values = {}
    for key, value in read_yaml(path).items():
        values[str(key).strip().lower()] = value
    for key, value in values.items():
        if key not in Rod._fields:
            raise FileError(f"{path}: unknown entry '{key}'; known: {', '.join(Rod._fields)}")
        try:
            number = float(str(value))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise FileError(f"{path}: {key} is '{value}', not a number such as 1.5")
        is_allowed_zero = number == 0 and key.startswith(_MAY_BE_ZERO)
        if not (number > 0 or key.startswith(_SIGNED) or is_allowed_zero):
            raise FileError(f"{path}: {key} is {value} but must be positive")
        values[key] = number
    missing = [key for key in Rod._fields if key not in values and key not in Rod._field_defaults]
    if missing:
        raise FileError(f"{path}: missing {', '.join(missing)}")
    rod = Rod(**values)
    if not rod.inner_diameter_m < rod.outer_diameter_m < rod.length_m <= 20:
        raise FileError(f"{path}: need inner < outer diameter < length <= 20, all in metres")
    return rod


def write_rod(path: Path, rod: Rod) -> None:
    """Write a rod file atomically."""
    values = {key: float(f"{value:.6g}") for key, value in rod._asdict().items()}
    write_text(path, yaml.safe_dump(values, sort_keys=False))
