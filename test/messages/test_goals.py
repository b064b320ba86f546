"""Goal files as people complete them by hand, and as `ros2 topic echo` saves them."""

import numpy as np
import pytest
import yaml

from prb_net_ros.arm.franka import PANDA
from prb_net_ros.messages.goals import read_goal
from prb_net_ros.settings import Rig
from support.data import READY_RAD

RATES = [0.0, 0.3, 0.3, 0.0]
SECOND_RATES = [0.0, 0.1, -0.1, 0.0]
LOST = "A message was lost!!!\n\ttotal count change:1\n\ttotal count: 1---\n"


def goal_text(velocities=range(4), accelerations=range(4)):
    """Four points, of which those with these numbers have the field."""
    points = []
    for number in range(4):
        point = {
            "positions": (np.array(READY_RAD) + 0.2 * number).tolist(),
            "time_from_start": {"sec": number},
        }
        if number in velocities:
            point["velocities"] = [RATES[number]] * 7
        if number in accelerations:
            point["accelerations"] = [SECOND_RATES[number]] * 7
        points.append(point)
    return yaml.safe_dump({"joint_names": list(PANDA.joint_names()), "points": points})


@pytest.fixture
def read(tmp_path):
    def plan_of(text):
        (tmp_path / "goal.yaml").write_text(text)
        return read_goal(tmp_path / "goal.yaml", Rig()).plan

    return plan_of


@pytest.mark.parametrize("complete", [(1, 2, 3), (0, 1, 2), (1, 2)])
@pytest.mark.parametrize("ends_have_velocities", [False, True])
def test_a_bare_first_or_last_point_is_at_rest(complete, ends_have_velocities, read, caplog):
    plan = read(goal_text(range(4) if ends_have_velocities else complete, complete))
    assert plan.rates[:, 0, 0].tolist() == RATES
    assert plan.second_rates[:, 0, 0].tolist() == SECOND_RATES
    assert not caplog.text


@pytest.mark.parametrize(
    ("velocities", "accelerations", "is_linear", "warning"),
    [
        ((0, 2, 3), (), True, "point 1 has no velocities, so all velocities are ignored"),
        ((0,), (0,), True, "all velocities and accelerations are ignored, and straight lines"),
        ((), range(4), True, "point 0 has no velocities, so all accelerations are ignored"),
        (range(4), (0, 1, 3), False, "point 2 has no accelerations"),
    ],
)
def test_a_field_that_an_inner_point_lacks_is_left_out_with_a_warning(
    velocities, accelerations, is_linear, warning, read, caplog
):
    plan = read(goal_text(velocities, accelerations))
    assert plan.linear == is_linear
    assert plan.second_rates is None
    assert warning in caplog.text


@pytest.mark.parametrize("velocities", [(), range(4)])
def test_a_field_that_no_point_has_gets_no_warning(velocities, read, caplog):
    assert read(goal_text(velocities, ())).second_rates is None
    assert not caplog.text


def test_a_notice_of_a_lost_message_is_skipped_at_any_line(read):
    lines = (goal_text((), ()) + "---\n").splitlines(keepends=True)
    expected = read("".join(lines))
    for row in range(len(lines) + 1):
        plan = read("".join([*lines[:row], LOST, *lines[row:]]))
        np.testing.assert_array_equal(plan.values, expected.values)
