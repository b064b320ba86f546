import numpy as np
import pytest
from scipy.interpolate import BPoly

from prb_net_ros import NotReadyError, Plan, PlanError, PrbNetError, Predictor, Settings
from prb_net_ros.arm.franka import PANDA
from prb_net_ros.evaluation.live import feed
from prb_net_ros.geometry import poses
from prb_net_ros.recordings.playback import playback
from prb_net_ros.settings import CONTINUATIONS
from support.data import READY_RAD

NOW, NOW_S = 1500, 6.0


@pytest.fixture
def predictor(model, simulated):
    made = Predictor(model=model)
    for event in playback(simulated[: NOW + 1]):
        feed(made, event)
    return made


def true_plan(simulated, every=10, first=0, start_s=None):
    rows = np.arange(first, 420, every)
    return Plan.cartesian(rows * 0.004, simulated.base[NOW + rows].poses(), start_s=start_s)


def miss_m(forecast, simulated):
    return np.linalg.norm(forecast.position - simulated.tip[NOW : NOW + 251, :3], axis=1).max()


def base_path(forecast):
    return forecast.shape()[:, 0]


def test_a_plan_beats_continuing_even_when_sparse(predictor, simulated):
    predictor.settings = Settings(continuation="swing")
    unplanned_m = miss_m(predictor.forecast(), simulated)
    for every, first in ((5, 0), (50, 0), (50, 50)):
        forecast = predictor.forecast(true_plan(simulated, every, first))
        assert forecast.source == "plan"
        assert miss_m(forecast, simulated) < unplanned_m / 3
        np.testing.assert_allclose(
            base_path(forecast), simulated.base.position[NOW : NOW + 251], atol=0.004
        )


def test_a_zero_stamp_means_now(predictor, simulated):
    now, stamped = (predictor.forecast(true_plan(simulated, start_s=s)) for s in (None, NOW_S))
    np.testing.assert_allclose(now.position, stamped.position, atol=1e-6)


def test_a_replacement_is_blended_from_the_measured_state(predictor, simulated):
    predictor.set_plan(true_plan(simulated))
    shifted = simulated.base[NOW - 50 : NOW + 320 : 10].poses() + np.eye(7)[1] * 0.1
    predictor.set_plan(
        Plan.cartesian(
            np.arange(37) * 0.04, shifted * [1, 1, 1, -1, -1, -1, -1], start_s=NOW_S - 0.2
        )
    )
    offset = base_path(predictor.forecast()) - simulated.base.position[NOW : NOW + 251]
    np.testing.assert_allclose(offset[[0, 1, -1]], [[0, 0, 0], [0, 0, 0], [0, 0.1, 0]], atol=1e-3)
    assert "astray" in [finding.code for finding in predictor.findings()]


def test_a_goal_is_reached_and_held(predictor, simulated):
    goal = simulated.base[NOW : NOW + 1].poses() + np.eye(7)[2] * 0.05
    path = base_path(predictor.forecast(Plan.cartesian([0.6], goal)))
    np.testing.assert_allclose(path[170:] - goal[:, :3], 0, atol=1e-4)


def test_past_its_end_a_plan_is_continued_with_more_doubt(predictor, simulated):
    short = Plan.cartesian(np.arange(8) * 0.04, simulated.base[NOW : NOW + 80 : 10].poses())
    doubts = [
        np.trace(predictor.forecast(p).covariance(250)) for p in (true_plan(simulated), short, None)
    ]
    assert doubts == sorted(doubts)
    predictor.set_plan(short)
    assert predictor.source == "plan"
    for row in range(NOW + 1, NOW + 100):
        predictor.add_robot(row * 0.004, simulated.base[row : row + 1].poses()[0])
    assert predictor.source == "auto"


@pytest.mark.parametrize("mode", CONTINUATIONS)
def test_continuations_are_smooth_and_bounded(mode, predictor, simulated):
    predictor.settings = Settings(continuation=mode)
    forecast = predictor.forecast(horizon_s=30)
    path = base_path(forecast)
    assert forecast.source == mode
    np.testing.assert_allclose((path[1] - path[0]) / 0.004, simulated.base.velocity[NOW], atol=0.03)
    assert abs(path - path[0]).max() < 0.4
    assert np.ptp(path[-250:], axis=0).max() < 1e-4


@pytest.mark.parametrize("rates", [(), (0,) * 7])
def test_joint_plans_go_through_the_kinematics_and_the_tool(rates, model):
    tool, goal = (0.0, 0.0, 0.1034, *poses.exp((0, 0, -np.pi / 4))), np.add(READY_RAD, 0.2)
    predictor = Predictor(Settings(tool_translation=tool[:3], tool_rotation=tool[3:]), model)
    for row in range(1, 50):
        predictor.add_robot(
            row / 250,
            poses.compose(PANDA.flange_pose(READY_RAD), tool),
            joints=READY_RAD + rates,
        )
        predictor.add_tip(row / 250, (1.2, 0.0, -0.9))
    path = base_path(predictor.forecast(Plan.joints([0.8], [goal])))
    for row, joints in ((100, (goal + READY_RAD) / 2), (250, goal)):
        np.testing.assert_allclose(
            path[row], poses.compose(PANDA.flange_pose(joints), tool)[:3], atol=1e-3
        )


def test_a_batch_equals_single_calls_and_disturbs_nothing(predictor, simulated):
    before, times_s = predictor.forecast().position, np.arange(1, 6) * 0.2
    candidates = np.tile(simulated.base[NOW + 50 : NOW + 251 : 50].poses(), (4, 1, 1))
    candidates[..., :3] += np.random.default_rng(0).normal(0, 0.02, (4, 5, 3))
    batch = predictor.forecast(Plan.cartesian(times_s, candidates))
    for index, candidate in enumerate(candidates):
        single = predictor.forecast(Plan.cartesian(times_s, candidate))
        np.testing.assert_allclose(batch.position[index], single.position, atol=1e-5)
        np.testing.assert_allclose(batch.shape()[index], single.shape(), atol=1e-5)
        np.testing.assert_allclose(
            batch.covariance(9)[index], single.covariance()[9], rtol=1e-3, atol=1e-10
        )
    np.testing.assert_array_equal(predictor.forecast().position, before)


def test_a_stop_voids_the_plan(predictor, simulated):
    predictor.set_plan(true_plan(simulated))
    predictor.add_robot(NOW_S + 0.001, simulated.base[NOW : NOW + 1].poses()[0], stopped=True)
    assert predictor.forecast().source == "brake"
    assert "stopped" in [finding.code for finding in predictor.findings()]
    with pytest.raises(PlanError, match="stop"):
        predictor.set_plan(true_plan(simulated))


@pytest.mark.parametrize(
    ("times_s", "values", "message"),
    [
        ([0, 1], [poses.IDENTITY, [np.nan] * 7], "NaN or huge at point 1"),
        ([0, 2, 1], [poses.IDENTITY] * 3, "do not rise at point 2"),
        ([0, np.nan], [poses.IDENTITY] * 2, "finite"),
        ([0], [[0] * 7], "not unit"),
        ([0], [[0] * 6], "shape"),
        ([0, 0.1], [poses.IDENTITY, [400, 0, 0, 0, 0, 0, 1]], "units"),
        (range(20_001), [], "1 to 20000"),
    ],
)
def test_bad_plans_are_refused(times_s, values, message):
    with pytest.raises(PlanError, match=message):
        Plan.cartesian(times_s, values)


@pytest.mark.parametrize("name", ["pose", "joints", "tool"])
def test_a_sample_of_the_wrong_size_is_refused_at_once(name, model):
    with pytest.raises(PrbNetError, match=f"{name} must have 7.* not 9"):
        Predictor(model=model).add_robot(1.0, **{"pose": poses.IDENTITY, name: [0.0] * 9})


def test_no_forecast_before_there_is_data(model):
    with pytest.raises(NotReadyError):
        Predictor(model=model).forecast()


@pytest.mark.parametrize("given", [1, 2, 3])
def test_a_controllers_plan_is_linear_cubic_or_quintic(given, model):
    predictor, rng = Predictor(model=model), np.random.default_rng(0)
    for row in range(1, 50):
        predictor.add_robot(row / 250, PANDA.flange_pose(READY_RAD), joints=READY_RAD)
        predictor.add_tip(row / 250, (1.2, 0.0, -0.9))
    points = rng.normal(0, 0.15, (3, 3, 7)) * [[[0], [0], [0]], [[1], [1], [1]], [[1], [0], [0]]]
    points[:, 0] += READY_RAD
    columns = [points[1:, order] if order < given else None for order in range(3)]
    plan = Plan.joints([0.4, 0.8], *columns[:2]).as_controller_runs_it(columns[2])
    angles = BPoly.from_derivatives([0, 0.4, 0.8], points[:, :given])
    rows = np.array([15, 30, 60, 140, 170, 230, 250])
    expected = PANDA.flange_poses(angles(np.minimum(rows * 0.004, 0.8)))[:, :3]
    np.testing.assert_allclose(base_path(predictor.forecast(plan))[rows], expected, atol=1e-3)


@pytest.mark.parametrize("in_joints", [False, True])
def test_a_wide_batch_at_chosen_times_on_two_threads_equals_single_calls(
    in_joints, predictor, simulated
):
    times_s, rng = np.arange(1, 6) * 0.2, np.random.default_rng(0)
    usual = READY_RAD if in_joints else simulated.base[NOW + 50 : NOW + 251 : 50].poses()
    candidates = usual + rng.normal(0, 0.01, (40, 5, 7))
    make = Plan.joints if in_joints else Plan.cartesian
    predictor._selector.plans.joints = READY_RAD + (0.0,) * 7
    predictor._selector.plans.tool = (0, 0, 0.1, 0, 0, 0.6, 0.8)
    rows = np.array([250, 0, 3, 101])
    batch = predictor.forecast(make(times_s, candidates), times_s=rows * 0.004, threads=2)
    np.testing.assert_allclose(batch.times_s, NOW_S + rows * 0.004)
    for index in (0, 39):
        single = predictor.forecast(make(times_s, candidates[index]))
        np.testing.assert_allclose(batch.position[index], single.position[rows], atol=3e-5)
        np.testing.assert_allclose(batch.velocity[index], single.velocity[rows], atol=1e-3)
        np.testing.assert_allclose(batch.shape()[index], single.shape()[rows], atol=3e-5)
        np.testing.assert_allclose(
            batch.covariance()[index], single.covariance()[rows], rtol=2e-3, atol=1e-8
        )


@pytest.mark.parametrize("times_s", [[], [-0.1], [61], [np.nan]])
def test_times_that_cannot_be_forecast_are_refused(times_s, predictor):
    with pytest.raises(PrbNetError, match="times_s must be"):
        predictor.forecast(times_s=times_s)
