import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from prb_net_ros.estimation.filters import PointFilter
from prb_net_ros.estimation.sensor import noise_of


def swinging_m(time_s, hz):
    return 0.3 * np.sin(2 * np.pi * hz * time_s[:, None] + [0, 1, 2])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rate_hz", [15, 30, 240])
def test_the_noise_is_found_beside_motion_gaps_and_outliers(seed, rate_hz):
    rng = np.random.default_rng(seed)
    time_s = (np.arange(1500) + rng.uniform(-0.1, 0.1, 1500)) / rate_hz
    time_s = time_s[rng.random(1500) > 0.05]
    axes = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    true_m = np.array([0.001, 0.002, 0.008]) * rng.uniform(0.1, 1)
    points_m = swinging_m(time_s, 1.2) + rng.normal(0, true_m, (len(time_s), 3)) @ axes.T
    points_m[rng.random(len(time_s)) < 0.005] += 0.2

    noise_m, found_axes = noise_of(time_s, points_m)

    np.testing.assert_allclose(noise_m, true_m, rtol=0.2)
    assert abs(found_axes[:, -1] @ axes[:, -1]) > 0.99


def test_exact_samples_have_no_noise():
    time_s = np.arange(200) / 100
    assert noise_of(time_s, swinging_m(time_s, 1.0))[0].max() < 1e-6
    assert noise_of(time_s, np.ones((200, 3)))[0].max() < 1e-6


@pytest.mark.parametrize("hz", [0.7, 2.5, 5.5, 11.0])
def test_a_filter_that_knows_the_frequency_follows_the_ringing_without_lag(hz):
    time_s = np.arange(500) / 250
    point_filter = PointFilter()
    errors = []
    for row, point_m in enumerate(swinging_m(time_s, hz)):
        if row == 100:
            point_filter.expect_ringing(hz)
        point_filter.update(time_s[row], point_m)
        speed_m_s = 0.3 * 2 * np.pi * hz * np.cos(2 * np.pi * hz * time_s[row])
        errors.append((point_filter.at(time_s[row])[3] - speed_m_s) / (0.3 * 2 * np.pi * hz))
    assert np.abs(errors[300:]).max() < 0.04
