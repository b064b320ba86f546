import pytest

from prb_net_ros.common.errors import FileError, SettingError
from prb_net_ros.common.files import shipped
from prb_net_ros.geometry import poses
from prb_net_ros.settings import Rig, from_parameters
from prb_net_ros.settings.parameter_files import RECORDER, overridden, read_all, read_parameters


@pytest.fixture
def read(tmp_path):
    def go(text, *arguments, encoding="utf-8", **options):
        (tmp_path / "lab.yaml").write_text(text, encoding)
        return read_parameters(tmp_path / "lab.yaml", *arguments, **options)

    return go


def section(node, values):
    return f'"{node}":\n  ros__parameters: {{{values}}}\n'


@pytest.mark.parametrize(
    "ours", ["prb_net", "/prb_net", "/**", "/**/prb_net", "/lab/prb_net", "renamed"]
)
@pytest.mark.parametrize("theirs", ["frame_id: vicon", "mode: unicast", "rate: fast, robot.ip: a"])
def test_another_nodes_section_neither_overrides_nor_stops_ours(ours, theirs, read):
    text = section(ours, "frame_id: base, horizon: 2") + section("mocap_driver", theirs)
    assert read(text) == {"frame_id": "base", "horizon": 2}


def test_each_node_prefers_its_own_section_in_its_own_namespace(read):
    text = "".join(
        section(node, f"tip.name: {name}")
        for node, name in [
            ("/left/prb_net", "a"),
            ("/left/prb_net_recorder", "b"),
            ("/right/prb_net", "c"),
            ("/**", "d"),
        ]
    )
    assert read(text, namespace="left")["tip.name"] == "a"
    assert read(text, RECORDER, "/left")["tip.name"] == "b"
    assert read(text, RECORDER, "right")["tip.name"] == "c"
    with pytest.raises(SettingError, match="sections for /left/prb_net"):
        read(text)
    assert read("left:\n  prb_net:\n    ros__parameters:\n      rate: 5\n") == {"rate": 5}


def test_a_section_for_every_node_may_hold_other_nodes_names(read, caplog):
    values = read(section("/**", "use_sim_time: true, mode: a, robot.ip: b, host: c"))
    assert values == {"use_sim_time": True}
    assert "robot.ip" in caplog.text
    with pytest.raises(SettingError, match="did you mean horizon"):
        read(section("prb_net", "horizn: 1") + section("other", "a: 1"))


def test_a_file_with_nothing_for_us_is_refused(read):
    with pytest.raises(SettingError, match="is a rod file"):
        read_parameters(shipped("config") / "rods" / "foam.yaml")
    with pytest.raises(SettingError, match="sections for /a, /b"):
        read(section("a", "frame_id: x") + section("b", "mode: y"))


@pytest.mark.parametrize("name", ["y", "n", "on", "No", "007", "1.10", "1e3", "null", "Spitze_ä"])
def test_a_name_keeps_its_spelling(name, read):
    assert read(f"tip:\n  name: {name}") == {"tip.name": name}


def test_a_legacy_encoding_is_named_where_it_matters(read):
    assert read("# Grüße\nrate: 5", encoding="cp1252") == {"rate": 5}
    with pytest.raises(SettingError, match=r"tip\.name is in a legacy encoding"):
        read("tip.name: Spitze_ä", encoding="cp1252")
    # The second byte of this character is a backslash.
    with pytest.raises(FileError, match="legacy encoding"):
        read('tip.name: "表面"', encoding="cp932")


def test_lists_repeats_and_suffixes_are_the_same():
    spellings = (
        ["panda_fork,vrpn_mocap"],
        ["panda_fork", "vrpn_mocap"],
        ["panda_fork.yaml, vrpn_mocap,"],
    )
    assert [read_all(x)["mocap.up_axis"] for x in spellings] == ["y"] * 3
    assert all(read_all(x) == read_all(spellings[0]) for x in spellings)


TURNED = "mount.rotation: [0.0, 0.0, 0.7071068, 0.7071068]"
BACKWARD = "mount.direction: [-1.0, 0.0, 0.0]"


@pytest.mark.parametrize(
    ("texts", "rod_axis"),
    [
        ((TURNED, BACKWARD), (-1, 0, 0)),
        ((BACKWARD, TURNED), (0, 1, 0)),
        ((TURNED, "mount.direction: [0, 0, 0]"), (0, 1, 0)),
        ((f"{TURNED}\nmount.direction: [0, 1, 0]", BACKWARD, "rate: 50.0"), (-1, 0, 0)),
    ],
)
def test_the_last_mount_wins_by_either_name(texts, rod_axis, tmp_path, caplog):
    paths = [tmp_path / f"{number}.yaml" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    rig = from_parameters(Rig, read_all(paths))
    assert poses.apply(rig.mount, (1, 0, 0)) == pytest.approx(rod_axis, abs=1e-6)
    assert not caplog.text


def test_a_later_index_replaces_an_earlier_name():
    assert overridden({"tip.name": "rod"}, {"tip.index": 0}) == {"tip.index": 0}


def test_two_mounts_in_one_file_are_named(tmp_path, caplog):
    (tmp_path / "rig.yaml").write_text(f"{TURNED}\n{BACKWARD}")
    read_all([tmp_path / "rig.yaml"])
    assert "mount.direction is ignored" in caplog.text
    assert "90° apart" in caplog.text
