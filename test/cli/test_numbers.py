"""Options take numbers in the forms in which ROS and Python print them."""

import argparse
import array

import numpy as np
import pytest

from prb_net_ros.cli import options
from prb_net_ros.cli.main import build_parser

JOINTS_RAD = [-1e-05, -0.785, 0.0, -2.356, -0.002, 1.571, 1.0]


def parse(*words):
    return build_parser().parse_args(words)


@pytest.mark.parametrize("text", ["-1e-05", "-.5", "1.", "-1.", "+1", "-1E+0", "-1.e-2", "-0.0"])
@pytest.mark.parametrize("dashes", [[], ["--"]])
def test_every_form_is_a_value_of_options_and_positionals(text, dashes):
    args = parse("place", "--floor", text, "--start", *[text] * 7, *dashes, *[text] * 3)
    assert [args.floor, *args.start, args.x, args.y, args.z] == [float(text)] * 11
    assert parse("send", f"--floor={text}").floor == float(text)


@pytest.mark.parametrize(
    "text",
    [
        str(JOINTS_RAD),
        str(tuple(JOINTS_RAD)),
        str(np.array(JOINTS_RAD)),
        repr(np.array(JOINTS_RAD)),
        str(list(np.array(JOINTS_RAD))),
        repr(array.array("d", JOINTS_RAD)),
        ",".join(map(str, JOINTS_RAD)),
        ", ".join(map(str, JOINTS_RAD)),
        "[ -1e-05 -0.785  0.    -2.356 -0.002  1.571  1.   ]",
    ],
)
def test_a_list_of_joints_can_be_pasted_with_or_without_quotes(text):
    for words in (["--start", text], ["--start", *text.split()], [f"--start={text}"]):
        args = parse("place", *words, "1", "-2e-1", "3")
        assert args.start == JOINTS_RAD
        assert (args.x, args.y, args.z) == (1, -0.2, 3)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--joints [0, 0, 0, 0] 1", "expected 7"),
        ("--joints [0, 0, 0, 0, 0, 0, 0, 0]", "expected 7"),
        ("--joints 0 0,5 0 -2,3 0 1,5 0,7", "decimal points"),
        ("--joints 0 0 0 --floor 0", "expected 7"),
        ("--joints [0, -45, 0, -135, 0, 90, 45]", "'-45' is not a number from -7 to 7"),
        ("--floor -0,5", "'-0,5' is not a number"),
        ("--floor -inf", "'-inf' is not a number"),
        ("--floor -.inf", "'-.inf' is not a number"),
    ],
)
def test_what_is_no_such_number_is_named(words, cause, capsys):
    with pytest.raises(SystemExit):
        parse("place", *words.split())
    assert cause in capsys.readouterr().err


def test_a_whole_number_may_be_printed_as_a_float():
    whole = options.between(0, 1e7, int)
    assert [repr(whole(text)) for text in ("1e3", "1000.", "+1000", "1000.0")] == ["1000"] * 4
    with pytest.raises(argparse.ArgumentTypeError, match="whole number"):
        whole("1.5")
