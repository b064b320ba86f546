"""First guesses of the mocap's frame, from no knowledge of it."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from prb_net_ros.fitting.calibration.samples import CalibrationSamples
from prb_net_ros.fitting.rod_search.unknowns import RigValues
from prb_net_ros.geometry.rotations import Array, unrotate

# Of the 60 rotations of an icosahedron, so many of the best are refined.
_REFINED_ROTATIONS = 4
_RIDGE = 1e-3
_HEADINGS_RAD = np.linspace(-np.pi, np.pi, 36, endpoint=False)
_LEVEL_GUESSES = 2


def _linear_fit(
    samples: CalibrationSamples, turn_rad: Array, bends: bool
) -> tuple[Array, RigValues]:
    """Return the errors, and the best shift and marker offset, for one rotation of the mocap.

    If the rod `bends`, it is taken to do so in proportion to its load, which is linear too.
    """
    turned = RigValues(turn_rad, delay_s=samples.rough_delay_s)
    position_m, _, acceleration = samples.marker(turned)
    rotation = samples.hand.rotation
    columns = [np.broadcast_to(-np.eye(3), rotation.shape), rotation]
    if bends:
        for load in (acceleration, samples.hand.acceleration):
            in_hand = unrotate(rotation, load)
            columns += [rotation * in_hand[:, axis, None, None] for axis in range(3)]
    target_m = (position_m - samples.hand.position).ravel()
    matrix = np.concatenate(columns, 2).reshape(len(target_m), -1)
    normal_matrix = matrix.T @ matrix + _RIDGE * np.eye(matrix.shape[1])
    solution = np.linalg.solve(normal_matrix, matrix.T @ target_m)
    rig = turned._replace(mocap_shift_m=solution[:3], mount_m=solution[3:6])
    return matrix @ solution - target_m, rig


def any_rotation(samples: CalibrationSamples, bends: bool) -> RigValues:
    """Return the best of a search over all rotations. Its `mount_m` is the marker on the hand."""

    def errors_m(turn_rad: Array) -> Array:
        return _linear_fit(samples, turn_rad, bends)[0]

    turns_rad = Rotation.create_group("I").as_rotvec()
    costs = [np.square(errors_m(turn_rad)).sum() for turn_rad in turns_rad]
    likeliest_rad = turns_rad[np.argsort(costs)[:_REFINED_ROTATIONS]]
    results = [least_squares(errors_m, turn_rad, max_nfev=12) for turn_rad in likeliest_rad]
    best = min(results, key=lambda result: result.cost)
    return _linear_fit(samples, best.x, bends)[1]


def level_rotations(samples: CalibrationSamples) -> list[RigValues]:
    """Return the likeliest headings and shifts of a level mocap, if the tip keeps its distance.

    |lever + shift|² = r² is linear in the shift. A soft rod swings far enough to show that sphere.
    """
    rigs = []
    scatters_m = np.empty(len(_HEADINGS_RAD))
    for index, heading_rad in enumerate(_HEADINGS_RAD):
        rig = RigValues(np.array([0.0, 0.0, heading_rad]), delay_s=samples.rough_delay_s)
        lever_m = samples.marker(rig)[0] - samples.hand.position
        matrix = np.column_stack([2 * lever_m, np.ones(len(lever_m))])
        shift_m = np.linalg.lstsq(matrix, -np.square(lever_m).sum(1), rcond=None)[0][:3]
        rigs.append(rig._replace(mocap_shift_m=shift_m))
        scatters_m[index] = np.linalg.norm(lever_m + shift_m, axis=1).std()
    is_minimum = (scatters_m < np.roll(scatters_m, 1)) & (scatters_m <= np.roll(scatters_m, -1))
    minima = sorted(np.flatnonzero(is_minimum), key=lambda index: scatters_m[index])
    return [rigs[index] for index in minima[:_LEVEL_GUESSES]]
