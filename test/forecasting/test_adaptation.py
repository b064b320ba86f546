"""A rod that rings at another frequency than its model, or rests elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks.sensor_trials import live_scores
from prb_net_ros import Settings
from prb_net_ros.fitting import packaging
from prb_net_ros.fitting.fitted_tracker import FittedTracker
from prb_net_ros.fitting.rod_search.estimate import RodEstimate
from prb_net_ros.fitting.rod_search.unknowns import SetUp
from prb_net_ros.fitting.rod_search.windows import WindowPool
from prb_net_ros.forecasting.adaptation import FrequencyTracker
from prb_net_ros.geometry.motion import STEP_S, Motion
from prb_net_ros.network.card import TRACKING, Tracking
from prb_net_ros.network.detuning import path_change_m
from prb_net_ros.network.family import RodParameters
from prb_net_ros.network.model import TipFix
from prb_net_ros.recordings.dataset import bending_m
from prb_net_ros.sim.beam import Beam
from support import mujoco_rods
from support.motions import PROFILES

HZ = 5.0
DAMPING_RATIO = 0.015
STRIDE = 3


@pytest.fixture
def card(model):
    tracking = {"ringing_hz": HZ, "damping_ratio": DAMPING_RATIO, "filtered_noise_m": 3.5e-4}
    return replace(model.card, stride=STRIDE, provenance={TRACKING: tracking})


def levers_m(detuning, phase_rad, steps):
    """A 0.5 m rod that rings by 5 mm at first, on a base that is shaken near that frequency."""
    rad_s = 2 * np.pi * HZ * (1 + detuning)
    oscillator = signal.StateSpace(
        [[0, 1], [-(rad_s**2), -2 * DAMPING_RATIO * rad_s]], [[0], [1]], [[1, 0]], [[0]]
    )
    time_s = np.arange(steps * STRIDE) * 0.004
    start = 0.005 * np.array([np.cos(phase_rad), 2 * np.pi * HZ * np.sin(phase_rad)])
    _, swing_m, _ = signal.lsim(oscillator, 0.2 * np.sin(30 * time_s), time_s, start)
    return np.outer(swing_m[::STRIDE], [0, 0.6, 0.8]) + np.array([0.5, 0, -0.02])


@pytest.mark.parametrize("detuning", [-0.05, -0.01, 0.02, 0.06])
def test_the_change_turns_the_models_path_into_the_detuned_rods(card, detuning):
    model_m = levers_m(0.0, 1.0, 84)
    true_m = levers_m(detuning, 1.0, 84)
    changed_m = model_m + path_change_m(model_m, card, detuning)
    assert abs(changed_m - true_m).max() < 0.1 * abs(model_m - true_m).max()


def detuning_after(card, errors_of, noise_m=2e-4):
    rng = np.random.default_rng(0)
    tracker = FrequencyTracker(card, 42)
    for phase_rad in range(5):
        model_m = levers_m(0.0, phase_rad, 42)
        tracker.add(model_m, errors_of(model_m, phase_rad) + rng.normal(0, noise_m, (42, 3)))
    return tracker.detuning


@pytest.mark.parametrize("detuning", [-0.04, 0.0, 0.025])
def test_the_detuning_is_found_in_noise(card, detuning):
    found = detuning_after(card, lambda model_m, phase: levers_m(detuning, phase, 42) - model_m)
    assert found == pytest.approx(detuning, abs=0.004)


def test_a_swing_not_far_over_the_noise_shows_its_detuning_in_one_forecast(card):
    model_m = levers_m(0.0, 1.0, 42) / 3
    errors_m = levers_m(-0.05, 1.0, 42) / 3 - model_m
    for seed in range(20):
        tracker = FrequencyTracker(card, 42)
        tracker.add(model_m, np.random.default_rng(seed).normal(errors_m, 2e-4))
        assert tracker.detuning < -0.035


def test_noise_alone_is_no_detuning(card):
    rng = np.random.default_rng(0)
    tracker = FrequencyTracker(card, 42)
    for phase_rad in range(200):
        tracker.add(levers_m(0.0, phase_rad, 42) / 50, rng.normal(0, 2e-4, (42, 3)))
        assert tracker.detuning == 0


@pytest.mark.parametrize(("mismatch_m", "believed"), [(4e-4, 0.0), (0.001, 0.755), (0.02, 1.0)])
def test_a_forecast_leaves_out_a_mismatch_that_noise_explains(mismatch_m, believed, simulated):
    tracker = FittedTracker.of(RodEstimate(SetUp(RodParameters(1.9, 1.5)), np.eye(3)))
    tracker = tracker._replace(tracking=Tracking(filtered_noise_m=3.5e-4))
    _, model = tracker.package([simulated], "rod")

    def standing(times_s):
        return simulated.base[np.zeros((len(times_s), 1), int)]

    state = model.rest_state(standing, 0.0)
    own_m = model.roll_out(state, standing, 0.0, 0, None).position[0, 0]
    measured = TipFix(0.0, np.append(own_m + np.array([0, mismatch_m, 0]), np.zeros(3)))
    start_m = model.roll_out(state, standing, 0.0, 0, measured).position[0, 0]
    assert (start_m - own_m)[1] / mismatch_m == pytest.approx(believed, abs=0.01)


def test_an_offset_and_a_late_start_are_no_detuning(card):
    def errors_m(model_m, phase_rad):
        return levers_m(0.0, phase_rad + 0.3, 42) - model_m + 0.003

    assert detuning_after(card, errors_m) == 0


def ring_down(beam, move_m):
    """MuJoCo's rod, moved sideways in 0.3 s and then held."""
    time_s = np.arange(0, 6, STEP_S)
    poses = np.tile([0, 0, 0, 0, 0, 0, 1.0], (len(time_s), 1))
    poses[:, 1] = move_m * PROFILES["quintic"](np.clip(time_s / 0.3 - 1, 0, 1))
    return mujoco_rods.simulate(beam, Motion.through(time_s, poses))


@pytest.mark.parametrize("move_m", [0.0015, 0.015])
def test_a_millimetre_of_ringing_is_forecast_as_a_centimetre_is(move_m, model):
    """The rod rings 3% slower than its model, and the marker is 3 mm from where that has it."""
    beam = Beam(0.7, 0.05, 0.35, 0.0003)
    squared_rad_s = 1.03**2 * 12.36 * beam.ei_n_m2 / (beam.mass_kg_m * beam.length_m**4)
    rod = RodParameters(beam.length_m, np.log(squared_rad_s * beam.length_m / 9.81), -5.8)
    take = ring_down(beam, move_m)
    take.tip[:, 2] += 0.003
    marker_m = np.random.default_rng(0).normal(take.tip[:, :3], 5e-5)
    tip_rows = np.column_stack([take.time_s, take.time_s, marker_m])
    general = FittedTracker.of(RodEstimate(SetUp(rod), np.eye(3)))

    def share(tracker):
        graph, fitted = tracker.package([take], "rod")
        fitted.card.uncertainty = model.card.uncertainty
        fitted = packaging.as_model(graph, fitted.card, "rod")
        return live_scores(fitted, Settings(), take, tip_rows, 3.0).rms_m / bending_m(take[750:])

    adapting = share(general.with_tracking(WindowPool([take])))
    assert adapting < 0.25
    assert adapting < 0.6 * share(general)
