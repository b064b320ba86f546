"""Reading MoveIt's `.scene` text."""

import numpy as np
import pytest

from prb_net_ros import Settings
from prb_net_ros.common.errors import FileError, SceneError
from prb_net_ros.planning.clearance.distance import least_clearance
from prb_net_ros.planning.clearance.parts import Sweep
from prb_net_ros.planning.clearance.scene_file import read_scene, scene_of
from support.data import ROOT

# In the form that MoveIt 2 writes.
SCENE = """(noname)+
* table top
1 0 0
0 0 0.7071068 0.7071068
2
box
1 2 0.1
0.5 0 0
0 0 0 1
0 0 0 0
cylinder
0.05 0.8
0 0 0
0 0 0 1
0.2 0.4 0.6 1
1
corner
0 0 0
0 0 0 1
* rest
0 0 0
0 0 0 1
4
sphere
0.1
0 0 0
0 0 0 1
0 0 0 0
cone
0.1 0.3
0 0 0
0 0 0 1
0 0 0 0
plane
0 0 1 0.5
0 0 0
0 0 0 1
0 0 0 0
mesh
3 1
0 0 0
1 0 0
0 1 0
0 1 2
0 0 0
0 0 0 1
0 0 0 0
0
.
"""
OLD_SCENE = "old\n* ball\n1\nsphere\n0.1\n1 2 3\n0 0 0 1\n0 0 0 0\n.\n"


def read(folder, text, encoding="utf-8"):
    (folder / "lab.scene").write_text(text, encoding)
    return read_scene(folder / "lab.scene")


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), (" \r\n", "utf-16")])
def test_every_shape_is_read_at_its_objects_pose(ending, encoding, tmp_path):
    obstacles = read(tmp_path, SCENE.replace("\n", ending), encoding).obstacles
    assert [item.kind for item in obstacles] == [
        "box",
        "cylinder",
        "sphere",
        "cone",
        "plane",
        "mesh",
    ]
    assert obstacles[0].name == "'table top'"
    np.testing.assert_allclose(obstacles[0].pose[:3], [1, 0.5, 0], atol=1e-6)
    assert obstacles[1].size.tolist() == [0.05, 0.8]


def test_the_older_form_the_scenes_frame_and_the_floor(tmp_path):
    assert read(tmp_path, OLD_SCENE).obstacles[0].pose[:3] == (1, 2, 3)
    settings = Settings(
        scene_file=tmp_path / "lab.scene", scene_translation=(0, 0, -1), scene_floor=-0.7
    )
    ball, floor = scene_of(settings).obstacles
    assert ball.pose[:3] == (1, 2, 2)
    assert floor.size.tolist() == [0, 0, 1, 0.7]
    assert not scene_of(Settings()).obstacles


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1 2 0.1", "1 2 nan", "line 7: expected the box's size, not 'nan'"),
        ("1 2 0.1", "1 2 0,1", "line 7: expected the box's size, not '0,1'"),
        ("1 2 0.1", "1 -2 0.1", "line 7: a box's size is negative"),
        ("1 2 0.1", "1000 2000 100", "line 7: a box must be finite and within 1000 m"),
        ("cone", "torus", "line 29: the shape 'torus' is none of"),
        ("0 1 2", "0 1 3", "line 44: a triangle names none"),
        ("3 1\n", "3 99999999\n", "line 40: .* triangles, but the limit is 500,000"),
        ("\n4\n", "\n3\n", "line 39: expected the number of subframes, not 'mesh'"),
        ("0\n.\n", "0\n", "the file ends where"),
        ("\n.\n", "\n.\n* more\n", "text follows the final"),
        ("(noname)+\n", "", "line 2: expected '\\* name'"),
    ],
)
def test_a_malformed_scene_is_refused_with_its_line(old, new, cause, tmp_path):
    with pytest.raises(SceneError, match=cause):
        read(tmp_path, SCENE.replace(old, new))


def test_an_oversized_scene_is_refused_unread(tmp_path):
    with (tmp_path / "lab.scene").open("wb") as file:
        file.truncate(1 << 30)
    with pytest.raises(FileError, match="over the limit"):
        read_scene(tmp_path / "lab.scene")


def test_a_name_stays_plain_text_and_the_attached_rod_is_no_obstacle(tmp_path):
    (ball,) = read(tmp_path, OLD_SCENE.replace("ball", "\x1b[2J{0}" + "x" * 500)).obstacles
    assert ball.name.startswith("'\\x1b[2J{0}x")
    assert len(ball.name) < 100
    assert not read(tmp_path, OLD_SCENE.replace("ball", "prb_net_rod")).obstacles


def one_shape(shape):
    return OLD_SCENE.replace("sphere\n0.1\n1 2 3", f"{shape}\n0 0 0")


def test_a_plane_is_where_moveits_collision_check_has_it(tmp_path):
    scene = read(tmp_path, one_shape("plane\n2 0 0 2.4"))
    rod_m = np.array([[[0.0, 0, 0], [1, 0, 0]]] * 2)
    clearance = least_clearance(Sweep(np.arange(2.0), rod_m, np.zeros((2, 2))), scene)
    assert clearance.distance_m == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("shape", "is_questioned"),
    [
        ("mesh\n3 1\n0 0 0\n300 0 0\n0 40 0\n0 1 2", True),
        ("box\n800 600 5", True),
        ("cylinder\n10 900", True),
        ("sphere\n25", True),
        ("mesh\n3 1\n0 0 0\n12 0 0\n0 8 3\n0 1 2", False),
        ("box\n100 100 0.1", False),
        ("plane\n0 0 100 -70", False),
    ],
)
def test_a_shape_in_millimetres_is_questioned_and_a_floor_is_not(shape, is_questioned, tmp_path):
    warnings = " ".join(read(tmp_path, one_shape(shape)).warnings)
    assert ("'ball'" in warnings and "millimetres" in warnings) == is_questioned


def test_too_many_shapes_are_refused_with_the_limit(tmp_path):
    with pytest.raises(SceneError, match="10,001 shapes, but the limit is 10,000"):
        read(tmp_path, SCENE.replace("\n4\n", "\n9999\n"))


def test_one_name_at_two_poses_is_questioned(tmp_path):
    (warning,) = read(tmp_path, SCENE.replace("* rest", "* table top")).warnings
    assert "'table top' is at two poses" in warning


def test_the_manuals_scene_is_read(tmp_path):
    manual = (ROOT / "docs" / "clearance.md").read_text()
    (tmp_path / "lab.scene").write_text(manual.split("```\n")[1])
    scene = read_scene(tmp_path / "lab.scene")
    assert [item.name for item in scene.obstacles] == ["'table'"]
    assert not scene.warnings
