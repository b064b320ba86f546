"""What the report holds, read from its file. test_in_a_browser.py opens it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.cli.main import run
from prb_net_ros.common.health import describe
from prb_net_ros.evaluation.pages import solids
from prb_net_ros.evaluation.pages.content import Curve
from prb_net_ros.evaluation.pages.review_chapter import review_chapter
from prb_net_ros.evaluation.pages.writing import write_page
from prb_net_ros.evaluation.review import findings
from prb_net_ros.evaluation.review.result import Fault, Forecasts, Frames, MeasuredTip, Review
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.clearance.scene import Obstacle, Scene
from support.browser import chapters_in
from support.six_joints import SIX


def placed(solid, frame=0):
    transforms = np.array(solid.transforms)[frame, solid.parts]
    return np.einsum("vij,vj->vi", transforms[..., :3], solid.vertices_m) + transforms[..., 3]


@pytest.mark.parametrize("arm", [PANDA, SIX, replace(SIX, shapes=())], ids=["panda", "six", "bare"])
def test_any_arm_is_drawn_from_its_base_to_its_flange(arm):
    joints_rad = np.random.default_rng(0).uniform(-1, 1, (1, arm.joint_count))
    solid = solids.arm_solid(arm, arm.shapes, joints_rad)
    assert set(solid.parts) == set(range(arm.joint_count + 1))
    for part, point_m in (0, np.zeros(3)), (arm.joint_count, arm.flange_pose(joints_rad[0])[:3]):
        faces = ConvexHull(placed(solid)[solid.parts == part]).equations
        assert (faces @ [*point_m, 1]).max() < 0.01


def test_the_region_is_where_the_mahalanobis_distance_is_that_of_95_percent():
    root = np.random.default_rng(0).normal(0, 0.1, (3, 3))
    centre_m = np.array([1.0, 2.0, 3.0])
    errors_m = placed(solids.region_solid("", centre_m[None], (root @ root.T)[None])) - centre_m
    np.testing.assert_allclose((np.linalg.solve(root, errors_m.T) ** 2).sum(0), CHI2_95)


@pytest.mark.parametrize(
    ("kind", "size", "volume_m3"),
    [
        ("box", [0.1, 0.2, 0.3], 0.006),
        ("box", [0.1, 0.2, 0.0], 0.0),
        ("sphere", [0.5], np.pi / 6),
        ("cylinder", [0.1, 1.0], np.pi / 100),
        ("cone", [0.1, 3.0], np.pi / 100),
    ],
)
def test_an_obstacle_is_drawn_at_its_place_and_size(kind, size, volume_m3):
    turn = Rotation.from_rotvec([0.3, -1.0, 0.5])
    obstacle = Obstacle("'it'", kind, np.array(size), (1.0, 2.0, 3.0, *turn.as_quat()))
    (floor, solid), notes = solids.scene_solids(
        Scene((obstacle,)).with_floor(-0.7), np.ones((1, 3))
    )
    assert notes == []
    np.testing.assert_allclose(floor.vertices_m[:, 2], -0.7)
    own_m = turn.inv().apply(solid.vertices_m - [1, 2, 3])
    np.testing.assert_allclose([own_m.min(0), own_m.max(0)], obstacle.bounds_m, atol=0.02)
    # By the divergence theorem, which also needs the triangles to face outwards.
    assert np.linalg.det(own_m[solid.triangles]).sum() / 6 == pytest.approx(volume_m3, 0.05, 1e-9)


def test_thinning_a_curve_keeps_its_peak_and_its_gap():
    x = np.arange(100_000.0)
    y = np.where((x > 50_000) & (x < 60_000), np.nan, np.sin(x))
    y[12_345] = 9
    thin = Curve("", "", x, y).thinned(500)
    assert len(thin.x) == 500
    assert thin.x[np.nanargmax(thin.y)] == pytest.approx(12_345, abs=400)
    assert np.nanmax(thin.y) == 9
    assert np.isnan(thin.y[(thin.x > 51_000) & (thin.x < 59_000)]).all()


@pytest.mark.slow
def test_an_hour_with_many_faults_in_a_huge_scene_stays_under_8_mb(model, tmp_path):
    rng = np.random.default_rng(0)
    made_s = np.arange(36_000) / 10
    times_s = made_s[:, None] + np.linspace(0, 1, 11)
    tip = MeasuredTip(made_s, rng.normal(size=(len(made_s), 3)))
    covariances_m2 = np.broadcast_to(np.eye(3) / 999, (*times_s.shape, 3, 3))
    points_m = rng.normal(size=(*times_s.shape, 3))
    forecasts = Forecasts(
        "replayed", tip, made_s, times_s, points_m, covariances_m2, made_s % 2 < 1
    )
    frames = Frames(made_s, points_m[:, :9], rng.normal(size=(len(made_s), 7)))
    faults = [Fault(describe("tip.lost", 0.3), time_s, time_s + 0.2) for time_s in made_s[::5]]
    review = Review("hour", model, PANDA, frames, forecasts, 1.8, faults)
    balls = [
        Obstacle("'ball'" * 13, "sphere", np.ones(1), (k / 9, 2, 0, 0, 0, 0, 1)) for k in range(999)
    ]
    mesh = Obstacle(
        "'scan'", "mesh", rng.normal(size=(60_000, 3)), triangles=np.arange(60_000).reshape(-1, 3)
    )
    chapter = review_chapter(review, findings.results(review), Scene((*balls, mesh)))
    write_page(tmp_path / "hour.html", [chapter])
    assert (tmp_path / "hour.html").stat().st_size < 8e6
    [data] = chapters_in(tmp_path / "hour.html")
    assert len(data["times_s"]) > 500
    assert data["times_s"][-1] == made_s[-1]
    assert "farthest shapes are not drawn" in (tmp_path / "hour.html").read_text()


@pytest.fixture
def motion_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mount = "mount.translation: [0.0, 0.0, 0.1], mount.rotation: [0.9238795, -0.3826834, 0.0, 0.0]"
    (tmp_path / "rig.yaml").write_text(f"/**: {{ros__parameters: {{{mount}}}}}")
    start = ["--start", *map(str, PANDA.ready_rad)]
    return [
        *start,
        *[
            "--model",
            "aluminium_rod",
            "--params",
            "rig.yaml",
            "--floor",
            "-0.5",
            "--out",
            "goal.yaml",
        ],
    ]


def tip_of(data, name):
    return np.array(next(line for line in data["lines"] if line["name"] == name)["points_m"], float)


def test_places_page_has_both_timings_end_at_the_point(motion_options, tmp_path):
    assert run(["place", "2.1", "0.4", "0.3", *motion_options, "--html", "p.html"]) == 0
    assert "takes the tip to (2.1, 0.4, 0.3) m" in (tmp_path / "p.html").read_text()
    [data] = chapters_in(tmp_path / "p.html")
    np.testing.assert_allclose(tip_of(data, "as written")[-1, -1], [2.1, 0.4, 0.3], atol=0.03)
    assert len(tip_of(data, "plainly timed")) == len(data["times_s"])
    assert data["solids"][0]["labels"][0] == "the floor"


def test_steers_page_has_the_tip_at_its_point_on_time(motion_options, tmp_path, capsys):
    (tmp_path / "path.csv").write_text("t,x,y,z\n0,2.2,0.1,0.3\n")
    assert run(["steer", "path.csv", "--lead-in", "2", *motion_options, "--html", "s.html"]) == 0
    [data] = chapters_in(tmp_path / "s.html")
    frame = np.searchsorted(data["times_s"], 1.999)
    np.testing.assert_allclose(tip_of(data, "model's tip")[frame, 0], [2.2, 0.1, 0.3], atol=0.01)
    for taken in "path.csv", "goal.yaml":
        assert run(["steer", "path.csv", *motion_options, "--html", taken]) == 1
        assert "choose another" in capsys.readouterr().err
