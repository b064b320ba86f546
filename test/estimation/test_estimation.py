import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.estimation import kalman
from prb_net_ros.estimation.clock import BurstSpreader, StreamClock
from prb_net_ros.estimation.filters import PointFilter, PoseFilter
from prb_net_ros.geometry.motion import Motion
from support.data import SOURCES, measured, mocap_in_bursts

QUANTITIES = ("velocity", "acceleration", "angular_velocity", "angular_acceleration")


def filtered(time_s, poses):
    estimator, curves = PoseFilter(time_s[0], tuple(poses[0])), []
    for now_s, pose in zip(time_s[1:].tolist(), poses[1:].tolist(), strict=True):
        estimator.update(now_s, tuple(pose))
        curves.append(estimator.curve_at(now_s))
    return Motion.from_curve(np.stack([curves[0], *curves], axis=1))


def differences(poses):
    rates = np.diff(poses, axis=0, prepend=poses[:1]) * 1e3
    return np.stack([poses, rates, np.diff(rates, axis=0, prepend=rates[:1]) * 1e3])


def butterworth(poses, order, cutoff_hz):
    sections = signal.butter(order, cutoff_hz, fs=1000, output="sos")
    return differences(signal.sosfilt(sections, poses - poses[0], axis=0) + poses[0])


def savitzky_golay(poses, order, window):
    taps = [
        signal.savgol_coeffs(window, order, deriv=k, delta=1e-3, pos=window - 1) for k in range(3)
    ]
    curve = np.stack([signal.lfilter(weights, 1, poses - poses[0], axis=0) for weights in taps])
    curve[0] += poses[0]
    return curve


def error_and_lag_ms(estimates, references, name):
    def error(lag):
        pairs = zip(estimates, references, strict=True)
        errors = [
            getattr(a, name)[100:1800] - getattr(b, name)[100 - lag : 1800 - lag] for a, b in pairs
        ]
        return np.sqrt((np.concatenate(errors) ** 2).sum(1).mean())

    return error(0), min(range(40), key=error)


def test_the_filter_beats_butterworth_and_savitzky_golay_on_real_panda_logs():
    logs, references, ours = [], [], []
    for name in ("OCP_T3_0.99s", "ocp_Xdown_15cm_0.35s_1"):
        rows = np.loadtxt(measured(f"panda_joints/{name}.csv"), delimiter=",", skiprows=1)[:2000]
        ticks, poses = (rows[:, 0] - rows[0, 0]).astype(int), PANDA.flange_poses(rows[:, 2:9])
        # The baselines get the missing samples filled in, which needs the future.
        grid = np.arange(ticks[-1])
        logs.append((ticks, CubicSpline(ticks, poses)(grid)))
        smooth = signal.sosfiltfilt(
            signal.butter(4, 15, fs=1000, output="sos"), logs[-1][1], axis=0
        )
        references.append(Motion.through(grid / 1e3, smooth)[ticks[:-1]])
        ours.append(filtered(ticks / 1e3, poses))
    settings = {
        butterworth: [
            (o, hz) for o in (1, 2, 3, 4) for hz in (8, 12, 14, 16, 18, 20, 25, 30, 50, 100, 150)
        ],
        savitzky_golay: [
            (o, w) for o in (2, 3, 4) for w in (15, 21, 27, 31, 35, 45, 55, 65, 81, 101)
        ],
    }
    for name in QUANTITIES:
        found = {"ours": error_and_lag_ms(ours, references, name)}
        for method, choices in settings.items():
            runs = ([Motion.from_curve(method(p, *c))[t[:-1]] for t, p in logs] for c in choices)
            found[method.__name__] = min(error_and_lag_ms(run, references, name) for run in runs)
        print(name, {key: f"{error:.4f}, lag {lag} ms" for key, (error, lag) in found.items()})
        assert min(found, key=found.get) == "ours"


def test_a_tumbling_frame_is_followed_through_sign_flips_and_irregular_times():
    rng = np.random.default_rng(0)
    time_s, spin = np.cumsum(rng.uniform(2e-4, 3e-3, 3000)), np.array([0.5, 2.0, -1.0])
    xyzw = Rotation.from_rotvec(np.outer(time_s, spin)).as_quat() * rng.choice([-1, 1], (3000, 1))
    motion = filtered(time_s, np.hstack([np.outer(np.sin(3 * time_s), [0.1, 0, 0]), xyzw]))[300:]
    np.testing.assert_allclose(motion.angular_velocity - spin, 0, atol=1e-3)
    np.testing.assert_allclose(motion.velocity[:, 0], 0.3 * np.cos(3 * time_s[300:]), atol=2e-3)
    np.testing.assert_allclose(motion.acceleration[:, 0], -0.9 * np.sin(3 * time_s[300:]), atol=0.2)


def test_tip_velocity_from_noisy_points(simulated):
    noise = np.random.default_rng(0).normal(0, 3e-4, (len(simulated), 3))
    estimator, errors = PointFilter(), []
    for time_s, tip, offset in zip(simulated.time_s, simulated.tip, noise, strict=True):
        estimator.update(time_s, tip[:3] + offset)
        errors.append(estimator.at(time_s)[3:] - tip[3:])
    assert np.sqrt(np.square(errors[50:]).sum(1).mean()) < 0.03


@pytest.mark.parametrize(
    ("offset_s", "drift"), [(0.2, 0), (-0.2, 0), (-1e9, 0), (0, 5e-4), (0, -5e-4)]
)
def test_foreign_and_drifting_clocks_are_mapped(offset_s, drift):
    rng, clock = np.random.default_rng(0), StreamClock(0.15)
    true_s = 1.8e9 + np.arange(0, 120, 0.01)
    stamps_s = true_s + offset_s + drift * (true_s - true_s[0])
    mapped_s = list(map(clock, stamps_s, true_s + 0.002 + rng.exponential(0.002, len(true_s))))
    assert abs(mapped_s - true_s)[200:].max() < 0.006


@pytest.mark.parametrize("growth", [0.002, 0.015])
def test_a_backlog_that_builds_slowly_and_drains_at_once_leaves_no_offset(growth):
    clock, true_s = StreamClock(0.15), np.arange(0, 60, 0.01)
    mapped_s = list(map(clock, true_s, true_s + 0.001 + growth * true_s * (true_s < 50)))
    assert (clock.jumps, mapped_s[-1]) == (0, pytest.approx(true_s[-1], abs=2e-3))


def test_a_change_to_arrival_times_is_not_taken_for_a_burst():
    clock, times_s = StreamClock(0.15), 0.052 + np.arange(50) * 0.004
    clock(0.0, 0.0)
    np.testing.assert_allclose([clock(None, time_s) for time_s in times_s], times_s)


@pytest.mark.parametrize("source", SOURCES)
def test_bursts_are_spread_so_that_speeds_are_smooth(source):
    stamps_s, positions_m = mocap_in_bursts(source)
    spread_s = np.array(list(map(BurstSpreader(), stamps_s)))

    def roughness(time_s):
        fraction = ((time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2]))[:, None]
        between = positions_m[:-2] + fraction * (positions_m[2:] - positions_m[:-2])
        return np.quantile(np.linalg.norm(between - positions_m[1:-1], axis=1), 0.9)

    assert (np.diff(spread_s[200:]) > 0).all()
    assert roughness(spread_s) < 0.6 * roughness(stamps_s)


@pytest.mark.parametrize("bandwidth_hz", [2, 24, 100])
def test_the_kalman_filter_stays_with_josephs_form_over_uneven_steps(bandwidth_hz):
    tuning, rng = kalman.Tuning(bandwidth_hz, 0.0095, 0.35, 0.9), np.random.default_rng(0)
    ours, state, tick = kalman.Kalman(tuning, 0.0, np.zeros(2)), np.zeros((6, 2)), 0
    covariance = np.diag([1.0, 1e4, 1e-1, 1e-6, 0.81, 0])
    for ticks in rng.choice([0, 3, 4, 5, 130, 1900], 5000, p=[0.02, 0.2, 0.57, 0.2, 0.009, 0.001]):
        tick, late_ms = tick + int(ticks), rng.uniform(-0.12, 0.12)
        time_s = tick * kalman.TICK_S + late_ms / 1e3
        value = np.sin([3 * time_s, 7 * time_s]) + rng.normal(0, 1e-4, 2)
        ours.update(time_s, value)
        (carry, noise), seen = kalman._step(tuning, int(ticks)), np.array([1, late_ms, 0, 0, 1, 0])
        state, covariance = carry @ state, carry @ covariance @ carry.T + noise
        gain = covariance @ seen / (seen @ covariance @ seen + 1)
        state, kept = state + np.outer(gain, value - seen @ state), np.eye(6) - np.outer(gain, seen)
        covariance = kept @ covariance @ kept.T + np.outer(gain, gain)
        np.testing.assert_allclose(ours.state[:3], state[:3], atol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_latency_that_wanders_under_load_is_no_drift(sign):
    clock, stamps_s = StreamClock(0.15), np.arange(0, 60, 0.01)
    # It changes by 3 ms a second, and jumps back every 6 s.
    delays_s = 0.03 + 0.003 * (sign * stamps_s % 6) * (stamps_s > 6)
    shifts_s = [clock(t, t + delay) - t for t, delay in zip(stamps_s, delays_s, strict=True)]
    assert np.abs(shifts_s).max() < 0.016
