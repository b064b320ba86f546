"""The states of one plan, and every transition between them.

Forecasts use only a trusted plan. A plan that has once been contradicted in a run is trusted again
only after a right prediction, whereas a newly found one is trusted as soon as its pace is usual.
"""

from enum import Enum, auto


class PlanState(Enum):
    """What is believed about the robot and one plan."""

    # The robot is not running the plan.
    WAITING = auto()
    # The robot's recent path matches the plan's, but that may be chance.
    TENTATIVE = auto()
    # The robot is running the plan.
    TRUSTED = auto()
    # The robot is on the plan's path, but the plan has predicted its motion wrongly.
    CONTRADICTED = auto()
    # The robot has left the path of a contradicted plan, and has not stood still since.
    ABANDONED = auto()


class PlanEvent(Enum):
    """What can be observed of the robot and one plan."""

    # The plan's stamp, or a goal of the controller, says that it starts now.
    STARTED = auto()
    FOUND_ON_PATH = auto()
    HAS_USUAL_PACE = auto()
    PREDICTED_RIGHT = auto()
    PREDICTED_WRONG = auto()
    # The robot has left the plan's path or has reached its end.
    RELEASED = auto()
    # The robot stands, so whatever it does next is a new run.
    ARM_STOOD = auto()


# For each event, the states that it changes and what they become.
_TRANSITIONS = {
    PlanEvent.STARTED: dict.fromkeys(PlanState, PlanState.TRUSTED),
    PlanEvent.FOUND_ON_PATH: {
        PlanState.WAITING: PlanState.TENTATIVE,
        PlanState.ABANDONED: PlanState.CONTRADICTED,
    },
    PlanEvent.HAS_USUAL_PACE: {
        PlanState.TENTATIVE: PlanState.TRUSTED,
    },
    PlanEvent.PREDICTED_RIGHT: {
        PlanState.TENTATIVE: PlanState.TRUSTED,
        PlanState.CONTRADICTED: PlanState.TRUSTED,
    },
    PlanEvent.PREDICTED_WRONG: {
        PlanState.TRUSTED: PlanState.CONTRADICTED,
    },
    PlanEvent.RELEASED: {
        PlanState.TENTATIVE: PlanState.WAITING,
        PlanState.TRUSTED: PlanState.WAITING,
        PlanState.CONTRADICTED: PlanState.ABANDONED,
    },
    PlanEvent.ARM_STOOD: {
        PlanState.ABANDONED: PlanState.WAITING,
    },
}


def next_state(state: PlanState, event: PlanEvent) -> PlanState:
    """Return the state after an event."""
    return _TRANSITIONS[event].get(state, state)
