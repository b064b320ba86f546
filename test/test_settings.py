import re
from dataclasses import fields

import pytest

from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.common.files import shipped
from prb_net_ros.settings import RecorderSettings, Settings, from_parameters, parameter_name
from prb_net_ros.settings.parameter_files import read_parameters, write_parameters
from support.data import ROOT

FILE = """prb_net:
  ros__parameters:
    horizon: 5e-1
    tip: {name: 7}
    mount.translation: [0, 0, 0.1]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_parameter_files_as_people_save_them(encoding, tmp_path):
    (tmp_path / "p.yaml").write_bytes(FILE.replace("\n", "\r\n").encode(encoding))
    settings = from_parameters(Settings, read_parameters(tmp_path / "p.yaml"))
    assert settings == Settings(horizon=0.5, tip_name="7", mount_translation=(0, 0, 0.1))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("horizon: -1", "horizon must be 0.004 to 60"),
        ("horizon: 0,5", "horizon must be"),
        ("horizon: .nan", "horizon must be"),
        ("horizn: 1", "did you mean horizon"),
        ("mount.translation: [31, -33, 139]", "in metres"),
        ("mount.rotation: [0, 0, 90]", "unit quaternion"),
        ("continuation: fly", "swing or coast or brake"),
        ("rate: 1\nrate: 2", "line 2: 'rate' is given twice"),
        ("rate: [", "line 1"),
    ],
)
def test_bad_parameter_files_name_the_cause(line, message, tmp_path):
    (tmp_path / "p.yaml").write_text(line)
    with pytest.raises(PrbNetError, match=rf"p\.yaml.*{message}"):
        read_parameters(tmp_path / "p.yaml")


def test_written_text_stays_text(tmp_path):
    settings = Settings(tip_name='on: "x" #1', tip_delay=1e-5)
    write_parameters(tmp_path / "p.yaml", settings.parameters())
    assert from_parameters(Settings, read_parameters(tmp_path / "p.yaml")) == settings


def test_every_shipped_file_loads():
    assert all(read_parameters(path.stem) for path in shipped("config").glob("*.yaml"))


def test_the_commented_file_has_every_default():
    assert read_parameters("prb_net") == Settings().parameters() | RecorderSettings().parameters()


def test_the_manual_lists_what_the_nodes_declare():
    manual = (
        (ROOT / "docs" / "interface.md")
        .read_text()
        .partition("## Parameters")[2]
        .partition("\n## ")[0]
    )
    rows = re.findall(r"^\| `(\S+)` \| `(.*?)` \| (.*?) \| (.*?) \|$", manual, re.MULTILINE)
    defaults = Settings().parameters() | RecorderSettings().parameters()
    declared = {
        (
            name := parameter_name(e),
            repr(defaults[name]),
            e.metadata["rule"][0],
            e.metadata["description"],
        )
        for e in fields(Settings) + fields(RecorderSettings)
    }
    assert set(rows) == declared
