"""A plan's states: what it takes to be trusted."""

from functools import reduce

import pytest

from prb_net_ros.forecasting.base_motion.plan_state import PlanEvent, PlanState, next_state

CONTRADICTED_AND_FOUND_AGAIN = "STARTED PREDICTED_WRONG RELEASED FOUND_ON_PATH"


@pytest.mark.parametrize(
    ("events", "is_trusted"),
    [
        ("HAS_USUAL_PACE PREDICTED_RIGHT", False),
        ("FOUND_ON_PATH", False),
        ("FOUND_ON_PATH HAS_USUAL_PACE", True),
        ("FOUND_ON_PATH PREDICTED_WRONG PREDICTED_RIGHT", True),
        ("STARTED PREDICTED_WRONG HAS_USUAL_PACE", False),
        (f"{CONTRADICTED_AND_FOUND_AGAIN} HAS_USUAL_PACE", False),
        (f"{CONTRADICTED_AND_FOUND_AGAIN} PREDICTED_RIGHT", True),
        (f"{CONTRADICTED_AND_FOUND_AGAIN} RELEASED ARM_STOOD FOUND_ON_PATH HAS_USUAL_PACE", True),
    ],
)
def test_trust_after_a_run_of_events(events, is_trusted):
    state = reduce(next_state, (PlanEvent[name] for name in events.split()), PlanState.WAITING)
    assert (state is PlanState.TRUSTED) == is_trusted


@pytest.mark.parametrize("state", PlanState)
def test_a_released_plan_waits_once_the_arm_has_stood(state):
    released = next_state(state, PlanEvent.RELEASED)
    assert next_state(released, PlanEvent.ARM_STOOD) is PlanState.WAITING
