"""YAML that is small but expands, and outputs that are links or start with a tilde."""

from pathlib import Path

import pytest
import yaml

from prb_net_ros.cli.main import run
from prb_net_ros.common.errors import FileError
from prb_net_ros.common.files import read_yaml, write_text
from prb_net_ros.settings.parameter_files import read_parameters


def nested_aliases(first: str, template: str, levels: int) -> str:
    """Each level is `template`, with @ for an alias of the level before."""
    lines = [f"a0: &a0 {first}"]
    for level in range(1, levels):
        lines.append(f"a{level}: &a{level} " + template.replace("@", f"*a{level - 1}"))
    return "\n".join(lines)


def names_in(folder: Path) -> list[str]:
    return [path.name for path in folder.iterdir()]


REFUSED = {
    "lists": (nested_aliases("[1]", "[@, @, @, @]", 20), "aliases expand"),
    "mappings": (nested_aliases("{k: 1}", "{x: @, y: @, z: @}", 20), "aliases expand"),
    "merges": (nested_aliases("{k: 1}", "{<<: [@, @, @]}", 20), "aliases expand"),
    "long text": (nested_aliases("x" * 50_000, "[@, @, @]", 5), "aliases expand"),
    "chain": (nested_aliases("[1]", "[@]", 2000), "nested more than"),
    "brackets": ("a: " + "[" * 100_000 + "]" * 100_000, "nest"),
    "own mapping": ("a: &a {b: *a}", "contain itself"),
    "own list": ("a: &a [1, [*a]]", "contain itself"),
    "own merge": ("a: &a {<<: *a}", "contain itself"),
    "no anchor": ("a: *b", r"\*b has no anchor"),
    "two messages": ("a: 1\n---\na: 2\n---\n", "2 YAML documents"),
    "no message": ("---\n", "expected 'name: value'"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_yaml_is_refused_with_its_cause(tmp_path, kind):
    text, cause = REFUSED[kind]
    (tmp_path / "in.yaml").write_text(text)
    with pytest.raises(FileError, match=cause):
        read_yaml(tmp_path / "in.yaml")


def test_anchors_and_a_closing_separator_are_read(tmp_path):
    path = tmp_path / "lab.yaml"
    path.write_text(
        "other: {ros__parameters: &shared {horizon: 5e-1, tip.name: 007}}\n"
        "prb_net: {ros__parameters: {<<: *shared, rate: 100.0}}\n---\n"
    )
    assert read_parameters(path) == {"horizon": 0.5, "tip.name": "007", "rate": 100.0}


def test_a_larger_limit_also_allows_more_aliases(tmp_path):
    at_rest = [0.0] * 7
    goal = {"points": [{"velocities": at_rest} for _ in range(500)]}
    path = tmp_path / "goal.yaml"
    path.write_text(yaml.safe_dump(goal))
    assert read_yaml(path, max_bytes=100_000) == goal
    with pytest.raises(FileError, match="aliases expand"):
        read_yaml(path, max_bytes=50_000)
    with pytest.raises(FileError, match="over the limit"):
        read_yaml(path, max_bytes=1000)


def test_writing_through_links_replaces_the_target_and_keeps_its_mode(tmp_path):
    target = tmp_path / "store" / "monday.yaml"
    write_text(target, "old")
    target.chmod(0o640)
    (tmp_path / "latest.yaml").symlink_to("store/monday.yaml")
    (tmp_path / "current.yaml").symlink_to("latest.yaml")
    write_text(tmp_path / "current.yaml", "new")
    assert target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "current.yaml").is_symlink()
    assert names_in(target.parent) == ["monday.yaml"]


def test_a_link_to_a_file_yet_to_be_written_stays(tmp_path):
    (tmp_path / "current.yaml").symlink_to("tuesday.yaml")
    write_text(tmp_path / "current.yaml", "new")
    assert (tmp_path / "tuesday.yaml").read_text() == "new"


@pytest.mark.parametrize(
    ("target", "cause"), [("out.csv", "in a loop"), ("unmounted/out.csv", "does not exist")]
)
def test_a_broken_link_is_named(tmp_path, capsys, target, cause):
    (tmp_path / "out.csv").symlink_to(target)
    assert run(["excite", "--duration", "4", "--out", str(tmp_path / "out.csv")]) == 1
    assert cause in capsys.readouterr().err
    assert names_in(tmp_path) == ["out.csv"]


def test_a_tilde_means_the_home_folder(tmp_path, monkeypatch, capsys):
    home = tmp_path / "home"
    write_text(home / "rig.yaml", "robot.arm: fr3\n")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    excite = ["excite", "--duration", "4", "--params=~/rig.yaml"]
    assert run([*excite, "--out=~/takes/q.csv"]) == 0
    assert (home / "takes" / "q.csv").is_file()
    assert run([*excite, "--out=~/rig.yaml"]) == 1
    assert "is an input" in capsys.readouterr().err
    assert run([*excite, "--out=~nobody-of-this-name/q.csv"]) == 1
    assert "no home folder" in capsys.readouterr().err
    assert names_in(tmp_path) == ["home"]
    assert run([*excite, "--out=~old.csv"]) == 0
    assert Path("~old.csv").is_file()
