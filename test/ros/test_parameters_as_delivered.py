"""Parameters through rcl's own parser, as written and as launch_ros's `yaml.dump` rewrites them."""

import re

import pytest
import yaml

rclpy = pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

from prb_net_ros.common.files import shipped
from prb_net_ros.ros.nodes.parameters import declare
from prb_net_ros.settings import FIELDS, RecorderSettings, Settings, from_parameters
from prb_net_ros.settings.parameter_files import format_parameters, parse_value, read_parameters
from support.data import ROOT

TEXTS = [name for name, entry in FIELDS.items() if entry.metadata["rule"][0].startswith("text")]


@pytest.fixture(scope="module")
def delivered():
    context = rclpy.Context()
    context.init(args=[])

    def go(kind, *arguments):
        arguments = ["--ros-args", *map(str, arguments)]
        node = rclpy.create_node(
            "prb_net", context=context, cli_args=arguments, enable_rosout=False,
            start_parameter_services=False, automatically_declare_parameters_from_overrides=True,
        )  # fmt: skip
        try:
            return declare(node, kind, arguments)
        finally:
            node.destroy_node()

    yield go
    context.shutdown()


def check(values, delivered, folder):
    dumped = yaml.dump({"/**": {"ros__parameters": values}}, default_flow_style=False)
    for text in (dumped, format_parameters(values)):
        (folder / "p.yaml").write_text(text)
        for kind in (Settings, RecorderSettings):
            assert delivered(kind, "--params-file", folder / "p.yaml") == from_parameters(
                kind, values
            )


@pytest.mark.parametrize(
    "path", sorted(shipped("config").glob("*.yaml")), ids=lambda path: path.stem
)
def test_every_shipped_file(path, delivered, tmp_path):
    assert delivered(Settings, "--params-file", path) == from_parameters(
        Settings, read_parameters(path)
    )
    check(read_parameters(path), delivered, tmp_path)


def test_every_setting_in_the_manual(delivered, tmp_path):
    manual = "".join(
        path.read_text() for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))
    )
    names = "|".join(map(re.escape, FIELDS))
    found = set(
        re.findall(rf"`({names}): ([^`]+)`", manual)
        + re.findall(rf"\b({names}):=([^\s`]+)", manual)
    )
    assert len(found) > 6
    for name, text in found:
        check({name: parse_value(name, text)}, delivered, tmp_path)


@pytest.mark.parametrize("text", ["y", "n", "on", "7", "08", "1.10", "1e3", "inf"])
def test_text_stays_text(text, delivered, tmp_path):
    check(dict.fromkeys(TEXTS, text) | {"mocap.up_axis": "y"}, delivered, tmp_path)
    settings = delivered(Settings, "-p", f"tip.name:={text}", "-p", "mocap.up_axis:=y")
    assert (settings.tip_name, settings.mocap_up_axis) == (text, "y")


def test_other_nodes_entries_for_every_node_do_not_stop_ours(delivered, tmp_path):
    (tmp_path / "p.yaml").write_text(
        format_parameters({"mode": "a", "host": "b", "robot.ip": "c", "rate": 5.0})
    )
    assert delivered(Settings, "--params-file", tmp_path / "p.yaml") == Settings(rate=5)
