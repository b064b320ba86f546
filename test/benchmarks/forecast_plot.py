"""One forecast with a plan and one without, beside the tip of the demo's simulated rod.

Usage: python -m benchmarks.forecast_plot docs/forecast_bands.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from prb_net_ros import Predictor
from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.evaluation.live import feed
from prb_net_ros.geometry.motion import STEP_S
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.recordings.dataset import read_dataset
from prb_net_ros.recordings.playback import playback

NOW_ROW = 2250
SHOWN_ROWS = np.arange(NOW_ROW - 400, NOW_ROW + 251)
SIDEWAYS = 1


def draw(plot, recording, plan_s, color):
    predictor = Predictor()
    for event in playback(recording, plan_s=plan_s):
        if event.time_s > NOW_ROW * STEP_S:
            break
        feed(predictor, event)
    forecast = predictor.forecast()
    ahead_s = forecast.times_s - forecast.time_s
    position_m = forecast.position[:, SIDEWAYS]
    radius_m = np.sqrt(CHI2_95 * forecast.covariance()[:, SIDEWAYS, SIDEWAYS])
    times_s = (SHOWN_ROWS - NOW_ROW) * STEP_S
    plot.plot(times_s, recording.tip[SHOWN_ROWS, SIDEWAYS], "k", label="simulated tip")
    plot.plot(ahead_s, position_m, "--", color=color, label="forecast")
    region_m = position_m - radius_m, position_m + radius_m
    plot.fill_between(ahead_s, *region_m, color=color, alpha=0.2, lw=0, label="95% region")
    plot.axvline(0, color="grey", lw=0.8)
    plot.set_xlabel("time from the forecast (s)")
    plot.legend(loc="lower left")


if __name__ == "__main__":
    demo = read_dataset(demo_recording())
    figure = Figure((10, 3.4), layout="constrained")
    with_plan, without_plan = figure.subplots(1, 2, sharey=True)
    draw(with_plan, demo, 1.0, "tab:blue")
    draw(without_plan, demo, 0.0, "tab:purple")
    with_plan.set(title="With a plan", ylabel="tip, sideways (m)")
    without_plan.set(title="Without a plan")
    figure.savefig(sys.argv[1], dpi=90)
