"""Streams at any rate or speed either work or are named for what they are."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from prb_net_ros import NotReadyError, Predictor, Settings
from prb_net_ros.geometry.rms import rms


@pytest.fixture(scope="module")
def play(model, simulated):
    truth = CubicSpline(simulated.time_s, np.hstack([simulated.base.poses(), simulated.tip[:, :3]]))

    def go(robot=(250, 250), tip=(250, 250), speed=1.0):
        """Rates are the source's and the relay's. Gives the faults and the error 0.1 s on."""
        events = []
        for role, (source_hz, relay_hz) in {"robot": robot, "tip": tip}.items():
            sent_s = np.arange(4, 4 + 4.5 * max(speed, 0.6), 1 / relay_hz) + 1e-4
            values = truth(np.floor(sent_s * source_hz + 1e-6) / source_hz + 1e-4)
            events += zip(
                sent_s,
                [role] * len(sent_s),
                values[:, :7] if role == "robot" else values[:, 7:],
                strict=True,
            )
        predictor = Predictor(Settings(horizon=0.1), model)
        faults = set()
        errors = []
        asked_s = 4 + 3.2 * speed
        for time_s, role, value in sorted(events, key=lambda event: event[0]):
            (predictor.add_robot if role == "robot" else predictor.add_tip)(
                time_s, value, 4 + (time_s - 4) / speed + 0.001
            )
            if time_s > asked_s:
                asked_s += 0.053
                faults |= {f"{f.source}.{f.code}" for f in predictor.findings()}
                try:
                    forecast = predictor.forecast()
                    errors.append(forecast.position[-1] - truth(forecast.times_s[-1])[7:])
                except NotReadyError:
                    errors.append(np.full(3, np.nan))
        return faults, rms(np.array(errors))

    return go


@pytest.mark.parametrize("role", ["robot", "tip"])
@pytest.mark.parametrize("rate_hz", [5, 10, 15, 30, 100, 1000])
def test_a_slow_stream_is_named_and_nothing_else_is_blamed(role, rate_hz, play):
    faults, error_m = play(**{role: (rate_hz, rate_hz)})
    assert faults == ({f"{role}.slow"} if rate_hz < 22 else set())
    assert rate_hz == 5 or error_m < (0.08 if rate_hz < 22 else 0.02)


@pytest.mark.parametrize(
    ("role", "rates"),
    [("robot", (30, 1000)), ("robot", (100, 250)), ("tip", (100, 250)), ("tip", (60, 1000))],
)
def test_repeats_under_new_stamps_are_skipped_and_named(role, rates, play):
    faults, error_m = play(**{role: rates})
    assert faults == {f"{role}.repeated"}
    assert error_m < 0.025


@pytest.mark.parametrize("speed", [0.25, 0.5, 0.9, 1.1, 2.0])
def test_a_bag_at_another_speed_is_named(speed, play):
    assert play(speed=speed)[0] == {"robot.speed"}
