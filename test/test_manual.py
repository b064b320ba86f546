"""The manual's links lead somewhere, and its commands are ones that the package takes."""

import re
import shlex

import pytest

from prb_net_ros.cli.main import build_parser
from support.data import ROOT

DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *DOCS]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^:#)]*)(?:#([^)]+))?\)", prose(page)):
        target = page.parent / name if name else page
        assert target.is_file()
        assert not anchor or anchor in anchors(target)


@each_page
def test_commands_are_understood(page):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    for name, value in re.findall(r'^(\w+)="(.*)"$', blocks, re.MULTILINE):
        blocks = blocks.replace(f"${name}", value)
    blocks = blocks.replace("\\\n", " ").replace("$n", "1")
    parser = build_parser()
    for arguments in re.findall(r"^ *prb-net (.*?)(?:&&|--ros-args|>|$)", blocks, re.MULTILINE):
        parser.parse_args(shlex.split(arguments, comments=True))


def test_the_tutorial_is_short():
    assert len((ROOT / "docs" / "tutorial.md").read_text().split()) < 1500
