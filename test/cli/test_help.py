"""`prb-net --help` groups the commands."""

import re

import pytest

from prb_net_ros.cli.main import build_parser


def test_every_command_is_in_one_group():
    parser = build_parser()
    listed = re.findall(r"^  ([a-z]+) +[A-Z]", parser.format_help(), re.MULTILINE)
    assert sorted(listed) == sorted(parser._subparsers._group_actions[0].choices)


def test_a_commands_usage_starts_with_its_name(capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "--help"])
    assert capsys.readouterr().out.startswith("usage: prb-net fit [-h]")
