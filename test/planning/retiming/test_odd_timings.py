"""Plans that are sampled densely, rounded or noisy, or timed absurdly."""

import numpy as np
import pytest

from prb_net_ros import Plan, PlanError
from prb_net_ros.planning.retiming.noise import without_noise
from support.data import READY_RAD
from support.goals import assert_safe, assert_within_limits, one_joint, retimed, time_spent_at

TURN_RAD = np.array([0.8, 0.2, 0.13, 0.3, -0.21, 0.1, 0.4])
MINIMUM_JERK = np.polynomial.Polynomial([0, 0, 0, 10, -15, 6])


def move_rad(times_s):
    """A move from 0 to 3 s."""
    return np.outer(MINIMUM_JERK((times_s / 3).clip(0, 1)), TURN_RAD)


def positions_alone(times_s, offsets_rad, decimals=12):
    positions_rad = (READY_RAD + offsets_rad).round(decimals)
    return Plan.joints(times_s, positions_rad).as_controller_runs_it(None)


@pytest.mark.parametrize(
    ("rate_hz", "decimals", "unevenness", "stamps_are_true"),
    [
        (100, 12, 0.0, True),
        (1000, 12, 0.0, True),
        (1000, 4, 0.0, True),
        (100, 3, 0.0, True),
        (100, 4, 0.45, True),
        (1000, 12, 0.3, False),
    ],
)
def test_dense_positions_keep_their_duration(rate_hz, decimals, unevenness, stamps_are_true):
    even_s = np.linspace(0, 3, 3 * rate_hz + 1)
    shifts = np.random.default_rng(0).uniform(-unevenness, unevenness, len(even_s) - 2)
    times_s = even_s + np.pad(shifts, 1) / rate_hz
    plan = positions_alone(times_s, move_rad(times_s if stamps_are_true else even_s), decimals)
    result = retimed(plan)
    assert_safe(result, plan)
    assert result.times_s[-1] == pytest.approx(3)


@pytest.mark.parametrize(("decimals", "noise_rad"), [(12, 0.0), (4, 0.0), (12, 2e-5), (6, 5e-5)])
def test_dense_positions_keep_their_pause(decimals, noise_rad):
    times_s = np.linspace(0, 7, 3501)
    offsets_rad = move_rad(times_s) - move_rad(times_s - 4)
    offsets_rad += np.random.default_rng(0).normal(0, noise_rad, offsets_rad.shape)
    result = retimed(positions_alone(times_s, offsets_rad, decimals))
    assert result.times_s[-1] == pytest.approx(7)
    assert time_spent_at(result, READY_RAD + TURN_RAD) >= 1


@pytest.mark.parametrize("count", [2, 12, 301])
def test_exact_or_sparse_positions_are_not_smoothed(count):
    times_s = np.linspace(0, 3, count)
    plan = positions_alone(times_s, move_rad(times_s))
    assert without_noise(plan) is plan


def test_the_noise_of_a_standing_arm_is_no_move():
    noise_rad = np.random.default_rng(0).normal(0, 2e-5, (1000, 7))
    with pytest.raises(PlanError, match="does not move"):
        retimed(positions_alone(np.arange(1000) / 1000, noise_rad))


@pytest.mark.parametrize(
    "stops",
    [
        [(0, 0), (0.002, 0.01)],
        [(0, 0), (3e-5, 0.0012)],
        [(0, 0), (1, 0.3), (1.002, 0.31), (2, 0.6)],
    ],
)
def test_a_move_within_milliseconds_is_made_safe(stops):
    plan = one_joint(1, *stops)
    result = retimed(plan, 2.0)
    assert result.retimed
    assert_within_limits(result)
    np.testing.assert_allclose(result.positions[-1], plan.values[-1, 0])


@pytest.mark.parametrize(
    ("planned_s", "duration_s", "cause"),
    [(0.002, 0.01, "it needs about"), (3000, None, "limit for retiming")],
)
def test_an_absurd_duration_is_named(planned_s, duration_s, cause):
    with pytest.raises(PlanError, match=cause):
        retimed(one_joint(1, (0, 0), (planned_s, 0.01)), duration_s)
