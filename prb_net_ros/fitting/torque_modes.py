"""Finding a rod's ring-downs in the pauses of takes without a marker, or why there are none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prb_net_ros.common.errors import TrainingError
from prb_net_ros.estimation.ringdown import RingDown, first_peak_hz, fit_ring_down
from prb_net_ros.fitting.torque_take import Pause, TorqueTake, sensor_noise_n_m
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.family import HIGHEST_HZ

# A ring-down counts from this ratio of its spectral peak to the noise. Noise alone reaches about 3.
_MIN_PEAK_TO_NOISE = 6.0
# Frequencies within this factor of each other are of one mode.
_SAME_MODE_RATIO = 1.3
# Ringing is the arm's own if the wrist has under this fraction of what a rod would cause there.
_WRIST_FRACTION = 0.3
# Torques that scatter less than this fraction of a sensor's noise are computed.
_COMPUTED_FRACTION = 0.03
# Joints 2 and 4 of an arm that feels gravity carry more than this in nearly every pose.
_GRAVITY_N_M = 2.0


class Mode(NamedTuple):
    """A ring-down in the first or second bending `direction`, during a pause of one take."""

    take: int
    pause: Pause
    direction: int
    ring: RingDown


def no_ringing_error(takes: Sequence[TorqueTake]) -> TrainingError:
    """Return the likeliest cause of finding no ringing."""
    noise_n_m = np.max([take.noise_n_m for take in takes], axis=0)
    # Joints 2 and 4 carry most of the arm's weight.
    holding_n_m = [abs(take.torques_n_m[:, [1, 3]]).mean() for take in takes]
    weightless = all(torque_n_m < _GRAVITY_N_M for torque_n_m in holding_n_m)
    if (noise_n_m < _COMPUTED_FRACTION * sensor_noise_n_m(takes[0].rig.arm)).all():
        return TrainingError(
            "the efforts have no sensor noise and no ringing, so they are commanded or computed, "
            "not measured; record the measured torques"
        )
    message = (
        f"no ringing shows above the torques' noise of {noise_n_m.max():.3f} N m. The rod is too "
        "light to show, or too well damped, or the moves are too gentle: raise `excite --amplitude`"
    )
    if weightless:
        message += ". The efforts also lack the arm's weight, so they may be commanded ones"
    return TrainingError(message)


def _check_not_the_arm(pause: Pause, frequency_hz: float) -> None:
    """Refuse a ringing whose torques a force on the rod does not explain."""
    noise_n_m = pause.usual_noise_n_m
    torques = fit_ring_down(pause.torques / noise_n_m, frequency_hz).amplitude * noise_n_m
    as_a_rod = pause.jacobian @ np.linalg.lstsq(pause.jacobian[:4], torques[:4], rcond=None)[0]
    in_wrist = np.linalg.norm(torques[4:]) > _WRIST_FRACTION * np.linalg.norm(as_a_rod[4:])
    if frequency_hz > 1.05 * HIGHEST_HZ or not in_wrist:
        if in_wrist:
            why = f"is above the {HIGHEST_HZ:g} Hz that `fit` covers"
        else:
            why = "hardly shows in the wrist"
        raise TrainingError(
            f"the ringing at {frequency_hz:.1f} Hz {why}, so it seems to be the arm's own "
            "vibration. The rod is too light or too stiff to show, or mount.* is wrong"
        )


def _clear_ring_down(forces: Array) -> RingDown | None:
    """Return the first mode in `forces[row, channel]`, if it stands out from the noise."""
    peak_hz = first_peak_hz(forces)
    if peak_hz is None:
        return None
    ring = fit_ring_down(forces, peak_hz)
    return ring if ring.peak_to_noise > _MIN_PEAK_TO_NOISE else None


def find_modes(pauses: Sequence[tuple[int, Pause]], axes: Array, direction: int) -> list[Mode]:
    """Return the clear ring-downs along one of `axes[direction, y or z]`, less outliers."""
    modes = []
    for take, pause in pauses:
        ring = _clear_ring_down(pause.forces() @ axes[direction, :, None])
        if ring:
            modes.append(Mode(take, pause, direction, ring))
    if not modes:
        return []
    usual_hz = max(modes, key=lambda mode: mode.ring.swing).ring.frequency_hz
    low_hz = usual_hz / _SAME_MODE_RATIO
    high_hz = usual_hz * _SAME_MODE_RATIO
    return [mode for mode in modes if low_hz < mode.ring.frequency_hz < high_hz]


def softest_direction(takes: Sequence[TorqueTake], pauses: Sequence[tuple[int, Pause]]) -> Array:
    """Return the unit vector in y and z along which the rod rings most."""
    found = []
    for _, pause in pauses:
        ring = _clear_ring_down(pause.forces())
        if ring:
            found.append((ring, pause))
    if not found:
        raise no_ringing_error(takes)
    widest, pause = max(found, key=lambda entry: entry[0].swing)
    _check_not_the_arm(pause, widest.frequency_hz)
    high_hz = _SAME_MODE_RATIO * widest.frequency_hz
    rings = [ring for ring, _ in found if ring.frequency_hz < high_hz]
    swings = np.array([ring.amplitude / ring.frequency_hz**2 for ring in rings])
    _, directions = np.linalg.eigh((swings.T @ swings.conj()).real)
    return np.asarray(directions[:, -1])


def median_hz(modes: Sequence[Mode]) -> float:
    """Return the modes' median frequency."""
    return float(np.median([mode.ring.frequency_hz for mode in modes]))
