"""The margin holds the whole of a rod that `fit` knows only by its tip, as MuJoCo moves it."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks import shape_trials
from benchmarks.contact_trials import READY_RAD, rows_of
from prb_net_ros import PlanError, Settings
from prb_net_ros.planning.clearance.scene import Obstacle, Scene
from prb_net_ros.planning.clearance.whole_rod import rod_start_m
from prb_net_ros.planning.placing import move_joints
from support import uneven_rods
from support.networks import aluminium

TURNED_RAD = READY_RAD + 0.7 * np.eye(7)[0]


def ball_at(point_m):
    return Scene((Obstacle("ball", "sphere", np.array([0.005]), (*point_m, 0, 0, 0, 1)),))


def test_the_rod_starts_where_its_axis_passes_the_flange():
    along_y = Rotation.from_euler("z", np.pi / 2).as_quat()
    np.testing.assert_allclose(rod_start_m((0, 0.5, 0.1, *along_y)), (0, 0, 0.1), atol=1e-12)
    np.testing.assert_allclose(rod_start_m((0, -0.1, 0.1, *along_y)), (0, -0.1, 0.1))


def test_the_stretch_before_a_distant_mount_is_checked():
    settings = Settings(mount_translation=(0.4, -0.4, 0.1), mount_direction=(1, -1, 0))
    on_the_stretch_m = Rotation.from_euler("z", 0.35).apply([0.6, 0, 0.49])
    with pytest.raises(PlanError, match="the rod would touch ball"):
        move_joints(TURNED_RAD, READY_RAD, settings, aluminium(), scene=ball_at(on_the_stretch_m))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "is_bent"), [("whip", False), ("elbow_down", True)])
def test_a_ball_on_any_part_of_the_true_rod_is_a_contact(name, is_bent):
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    set_up = uneven_rods.HELD_OUT[name]
    model, settings = uneven_rods.fitted(set_up, knows_length=False)
    free = move_joints(TURNED_RAD, READY_RAD, settings, model)
    assert any("shape between clamp and tip is not known" in w for w in free.warnings) == is_bent
    shapes_m = uneven_rods.true_shapes_m(set_up, rows_of(free))
    for point_m in shapes_m[len(shapes_m) // 4]:
        with pytest.raises(PlanError, match="would touch ball"):
            move_joints(TURNED_RAD, READY_RAD, settings, model, scene=ball_at(point_m))


@pytest.mark.slow
def test_a_middle_marker_narrows_a_margin_that_still_holds_the_rod():
    set_up = uneven_rods.HELD_OUT["elbow_down"]
    with_tip, with_middle = (
        shape_trials.compare(set_up, *uneven_rods.fitted(set_up, False, has_middle=has_middle))
        for has_middle in (False, True)
    )
    assert with_middle.error_m < with_tip.error_m
    assert with_middle.margin_m < with_tip.margin_m
    assert with_middle.outside_m < 0


@pytest.mark.slow
def test_a_limp_rods_handle_counts_as_part_of_the_mount_although_the_length_is_given():
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    set_up = uneven_rods.HELD_OUT["hose_on_handle"]
    model, settings = uneven_rods.fitted(set_up, knows_length=True)
    flexible_m = set_up.beam.length_m * (1 - set_up.beam.handle_to / 10)
    assert model.card.length_m == pytest.approx(flexible_m, abs=0.07)
    assert shape_trials.compare(set_up, model, settings, is_whole_margin=True).outside_m < 0


@pytest.mark.slow
def test_a_wide_margin_does_not_make_a_rod_touch_the_wrist_that_holds_it():
    pytest.importorskip("mujoco", reason="needs MuJoCo")
    model, settings = uneven_rods.fitted(uneven_rods.RODS["wide_elbow"], knows_length=True)
    free = move_joints(TURNED_RAD, READY_RAD, settings, model)
    assert any("is bent by" in warning for warning in free.warnings)
