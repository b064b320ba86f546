"""Real electric cables on an FR3, recorded by Tiburzio et al., as recordings.

Usage: python -m benchmarks.cables prints the figures of docs/accuracy.md.
"""

import sys

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from prb_net_ros import Predictor, Settings
from prb_net_ros.common.errors import TrainingError
from prb_net_ros.fitting import workflow
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.recordings.dataset import Recording
from support.data import measured

LENGTHS_M = {
    "orange_weighted": 0.75,
    "black_unweighted": 0.6,
    "black_short_weighted": 0.4,
    "orange_short_unweighted": 0.45,
    "black_weighted": 0.6,
    "black_short_unweighted": 0.4,
}
MAX_TILT_RAD = 2.4


def table(name, kind):
    return np.loadtxt(measured(f"cables/{name}_{kind}.csv"), delimiter=",", skiprows=1)


def in_space(xz_m):
    return np.insert(xz_m, 1, 0.0, axis=-1)


def tilted(tilt_rad):
    """The clamp's quaternion. At no tilt, the cable hangs."""
    return Rotation.from_euler("y", np.pi / 2 + tilt_rad).as_quat()


def recording_of(name, clamp_m, tilt_rad, tip_m):
    time_s = np.arange(len(clamp_m)) * STEP_S
    poses = np.hstack([clamp_m, np.tile(tilted(tilt_rad), (len(time_s), 1))])
    tip = np.hstack([tip_m, np.gradient(tip_m, STEP_S, axis=0)])
    return Recording(name, time_s, Motion.through(time_s, poses), tip)


def swing(name):
    """The camera's 30 Hz are resampled, and its noise is smoothed out of the clamp."""
    rows = table(name, "swing")
    values = CubicSpline(rows[:, 0], rows[:, 1:])(np.arange(0, rows[-1, 0], STEP_S))
    clamp_m = gaussian_filter1d(values[:, :2], 0.04 / STEP_S, axis=0, mode="nearest")
    return recording_of(name, in_space(clamp_m), 0.0, in_space(values[:, 4:]))


def rests(name):
    """Each rest's tilt and tip, in the order of their tilts."""
    rows = table(name, "rest")
    rows = rows[abs(rows[:, 0]) < MAX_TILT_RAD]
    return [(row[0], in_space(row[3:])) for row in rows[np.argsort(rows[:, 0])]]


def rest_recording(tilt_rad, tip_m):
    tips_m = np.tile(tip_m, (1000, 1))
    return recording_of(f"rest at {tilt_rad:.2f}", 0 * tips_m, tilt_rad, tips_m)


def resting_tip_m(model, tilt_rad):
    """As a predictor without a marker has it."""
    predictor = Predictor(Settings(tip_source="none"), model)
    for row in range(30):
        predictor.add_robot(row * STEP_S, (0.0, 0.0, 0.0, *tilted(tilt_rad)))
    return predictor.forecast().position[-1]


def held_out_errors_m(name, with_rests=True):
    """Every third rest is held out. The outermost ones are fitted to."""
    fitted = [rest for k, rest in enumerate(rests(name)) if k % 3 != 1 and with_rests]
    recordings = [swing(name), *(rest_recording(*rest) for rest in fitted)]
    result = workflow.fit(recordings, name, len, length_m=LENGTHS_M[name])
    errors_m = [resting_tip_m(result.model, tilt) - tip for tilt, tip in rests(name)[1::3]]
    return np.linalg.norm(errors_m, axis=1), result


if __name__ == "__main__":
    for name in sys.argv[1:] or LENGTHS_M:
        try:
            errors_m, result = held_out_errors_m(name)
        except TrainingError as error:
            print(name, error)
            continue
        print(name, (100 * errors_m).round(1), f"mean {100 * errors_m.mean():.2f} cm")
        print(*result.report[:2], sep="\n", flush=True)
