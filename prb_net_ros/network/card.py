"""The model card: what a model file says about itself, stored as JSON in its metadata."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.common.errors import ModelError
from prb_net_ros.geometry.motion import STEP_S, Motion

METADATA_KEY = "prb_net_card"
FORMAT_VERSION = 1
TRACKER = "tracker"
# The provenance's `fitted_to`, for a model that has never seen its rod's tip.
FROM_TORQUES = "joint torques"
# The provenance has this key if the user gave the mount, and `fit` kept it.
GIVEN_MOUNT = "mount_was_given"
# It has this one if `fit` used a middle marker, which it found at this fraction of the length.
MIDDLE_FRACTION = "middle_marker_fraction"
# The provenance's key for the fields of `Tracking`.
TRACKING = "tracking"
ARCHITECTURES = (TRACKER, "prbn_rnn", "prbn_resnet", "rnn", "resnet")

# Models extrapolate a little, so motion is reported only beyond this factor.
_ENVELOPE_MARGIN = 1.25
# The same for the tilt.
_TILT_MARGIN_RAD = 0.2
# Quantity of `Motion`, its unit, and a size that is ordinary for any model.
_BOUNDED = (
    ("velocity", "m/s", 0.1),
    ("angular_velocity", "rad/s", 0.2),
    ("acceleration", "m/s²", 1.0),
    ("angular_acceleration", "rad/s²", 3.0),
)


def _largest_angle_rad(directions: Any, reference: Any) -> float:
    """Return the largest angle between any of the unit vectors and the reference."""
    least_cosine = (directions @ reference).min()
    return float(np.arccos(np.clip(least_cosine, -1, 1)))


@dataclass
class Envelope:
    """The base motions that a model was trained on.

    Attributes:
        largest: The largest size of each of `Motion`'s velocities and accelerations, by name.
        up_in_base: The mean vertical, in the base frame.
        tilt_rad: The largest angle from that.
    """

    largest: dict[str, float]
    up_in_base: list[float]
    tilt_rad: float

    @classmethod
    def around(cls, motions: list[Motion]) -> Envelope:
        """The smallest envelope that holds `motions`."""
        largest = {}
        for name, _, _ in _BOUNDED:
            vectors = np.concatenate([getattr(motion, name) for motion in motions])
            largest[name] = float(np.linalg.norm(vectors, axis=-1).max())
        ups = np.concatenate([motion.rotation[:, 2] for motion in motions])
        up = ups.mean(0) / np.linalg.norm(ups.mean(0))
        return cls(largest, up.tolist(), _largest_angle_rad(ups, up))

    def widened(self, factor: float, tilt_rad: float) -> Envelope:
        """Return a wider envelope, for a model that knows more motion than its data shows."""
        largest = {name: factor * size for name, size in self.largest.items()}
        return Envelope(largest, self.up_in_base, self.tilt_rad + tilt_rad)

    def breaches(self, motion: Motion) -> list[str]:
        """Return the ways in which `motion` leaves the envelope, in words."""
        found = []
        for name, unit, ordinary in _BOUNDED:
            size = np.linalg.norm(getattr(motion, name), axis=-1).max()
            trained = self.largest[name]
            if size > _ENVELOPE_MARGIN * trained + ordinary:
                label = name.replace("_", " ")
                found.append(f"{label} {size:.1f} {unit}, trained up to {trained:.1f}")
        tilt_rad = _largest_angle_rad(motion.rotation[..., 2, :], self.up_in_base)
        if tilt_rad > self.tilt_rad + _TILT_MARGIN_RAD:
            now, trained = np.degrees([tilt_rad, self.tilt_rad])
            found.append(f"mount tilted {now:.0f}°, trained up to {trained:.0f}°")
        return found


class Tracking(NamedTuple):
    """How a fitted model wants its tip followed. The defaults are for any other model.

    Attributes:
        ringing_hz: The frequency at which the model's rod rings; 0 if that is not known.
        damping_ratio: Of that ringing.
        noise_m: The largest standard deviation of the sensor that it was fitted with.
        position_weight: This fraction of the filtered tip's distance from the model's is believed.
        velocity_weight: The same for the velocity.
        filtered_noise_m: The RMS length of the noise that is left in the filtered tip.
    """

    ringing_hz: float = 0.0
    damping_ratio: float = 0.0
    noise_m: float = 0.0
    position_weight: float = 1.0
    velocity_weight: float = 1.0
    filtered_noise_m: float = 0.0


@dataclass
class Card:
    """What a model file says about itself.

    Attributes:
        architecture: One of `ARCHITECTURES`.
        stride: The network's step, in dataset rows of 4 ms.
        elements: The number of the chain's joints. A black box has 0.
        envelope: The base motions that it is known to hold for.
        simulated: Whether it has seen simulated data only.
        provenance: What it was trained and scored on, and how.
        uncertainty: The tables of its errors, for a plan and for each fixed continuation.
        scores: Its errors on data that it was not trained on.
    """

    architecture: str
    stride: int
    elements: int
    length_m: float
    diameter_m: float
    envelope: Envelope
    simulated: bool
    provenance: dict[str, Any]
    uncertainty: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)

    @cached_property
    def step_s(self) -> float:
        """Time between the network's own steps."""
        return self.stride * STEP_S

    @cached_property
    def tracking(self) -> Tracking:
        """How the tip is to be followed."""
        return Tracking(**self.provenance.get(TRACKING, {}))

    @property
    def from_torques(self) -> bool:
        """Whether the model was fitted without a marker."""
        return self.provenance.get("fitted_to") == FROM_TORQUES

    @property
    def has_given_mount(self) -> bool:
        """Whether the model was fitted for a mount that the user gave."""
        return bool(self.provenance.get(GIVEN_MOUNT))

    def summary(self) -> str:
        """Return a one-line description for logs."""
        source = "SIMULATED data only" if self.simulated else "recorded data"
        summary = f"{self.architecture} for a {self.length_m:.2f} m rod, trained on {source}"
        if self.from_torques:
            summary += ", from joint torques alone, with no tip error known"
        return summary

    def to_json(self) -> str:
        """The metadata entry."""
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> Card:
        """Parse and check the metadata entry."""
        try:
            values = json.loads(text)
            version = values.pop("format_version")
            if version != FORMAT_VERSION:
                raise ModelError(
                    f"it has format {version} and this release reads {FORMAT_VERSION}; "
                    "upgrade prb_net_ros"
                )
            values["envelope"] = Envelope(**values["envelope"])
            card = cls(**values)
            if not all(0 <= value < np.inf for value in card.tracking):
                raise ValueError(card.tracking)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ModelError(f"its model card is damaged ({error})") from error
        if card.architecture not in ARCHITECTURES:
            raise ModelError(f"its architecture '{card.architecture}' is unknown")
        return card
