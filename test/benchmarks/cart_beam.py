"""A real cantilever on a cart, from github.com/wsboer/flexible-beam-control, as recordings.

Usage: python -m benchmarks.cart_beam prints the figures of docs/accuracy.md.
"""

import numpy as np
from scipy import optimize, signal
from scipy.spatial.transform import Rotation

from prb_net_ros.evaluation.live import LiveRun
from prb_net_ros.fitting import workflow
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.geometry.rms import rms
from prb_net_ros.recordings.dataset import Recording, bending_m
from support.data import measured

# The laser reads the beam this far from its clamp. That point stands for the tip.
LASER_M = 0.415
UPRIGHT = Rotation.from_euler("y", -np.pi / 2).as_quat()
HORIZON_ROWS = 250
# The cart moves from 0.7 to 1.2 s.
AFTER_THE_STEP_S = 1.5


def recording(name):
    """Both signals are low-passed at 25 Hz. The cart's reading jumps in the first 0.3 s."""
    rows = np.loadtxt(measured(f"cart_beam/{name}.csv.gz"), delimiter=",", skiprows=1)[300:, 1:]
    low_pass = signal.butter(4, 25, fs=1000, output="sos")
    cart_m, laser_m = signal.sosfiltfilt(low_pass, rows, axis=0)[::4].T
    bend_m = laser_m - cart_m
    bend_m -= bend_m.mean()
    time_s = np.arange(len(cart_m)) * STEP_S
    base_m = np.outer(cart_m, [1, 0, 0])
    tip_m = base_m + np.outer(bend_m, [1, 0, 0]) + [0, 0, LASER_M]
    base = Motion.through(time_s, np.hstack([base_m, np.tile(UPRIGHT, (len(time_s), 1))]))
    tip = np.hstack([tip_m, np.gradient(tip_m, STEP_S, axis=0)])
    return Recording(name, time_s, base, tip)


def textbook_errors_m(mode, take):
    """One damped mode, ẍ + 2ζω ẋ + ω² x = −b a, from the measured bending and its rate."""
    rad_s, damping, gain = mode
    bend_m = take.tip[:, 0] - take.base.position[:, 0]
    rate_m_s = take.tip[:, 3] - take.base.velocity[:, 0]
    pole = rad_s * (-damping + 1j * np.sqrt(1 - damping**2))
    # With z = ẋ − p̄ x, the mode is ż = p z − b a, and x = Im z / Im p.
    state = rate_m_s - pole.conjugate() * bend_m
    push = -gain * take.base.acceleration[:, 0]
    decay = np.exp(pole * STEP_S)
    forced = signal.lfilter(np.array([1, decay]) * STEP_S / 2, [1, -decay], push)
    starts = np.arange(25, len(take) - HORIZON_ROWS, 25)
    leads = np.arange(HORIZON_ROWS + 1)
    rows = starts[:, None] + leads
    forecast = forced[rows] + (state - forced)[starts, None] * decay**leads
    return forecast.imag / pole.imag - bend_m[rows]


def textbook_mode(take):
    found = optimize.least_squares(
        lambda mode: textbook_errors_m(mode, take).ravel(), [34.0, 0.02, 1.2], x_scale="jac"
    )
    return found.x


def shares(model, mode, take, first_s=0.0):
    """Our live forecasts' and the textbook's RMS errors from a time on, over the bending there."""
    ours_m = LiveRun.run(model, take, "plan", 1.0).errors
    textbook_m = textbook_errors_m(mode, take)
    first_row = round(first_s / STEP_S)
    # Both make ten forecasts a second, and end together.
    count = min(len(ours_m), len(textbook_m) - first_row // 25)
    errors_m = rms(ours_m[-count:]), rms(textbook_m[-count:, :, None])
    return np.array(errors_m) / bending_m(take[first_row:])


if __name__ == "__main__":
    chirp = recording("chirp")
    result = workflow.fit([chirp], "beam", len)
    print(*result.report, sep="\n")
    mode = textbook_mode(chirp)
    step = recording("step")
    for first_s in (0.0, AFTER_THE_STEP_S):
        ours, textbook = shares(result.model, mode, step, first_s)
        print(f"the step from {first_s:g} s on: ours {ours:.0%}, the textbook's {textbook:.0%}")
