"""The helper process of `PlanPreview`. It answers with serialised messages, ready to publish."""

from functools import lru_cache
from typing import NamedTuple

from rclpy.serialization import serialize_message

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import PrbNetError
from prb_net_ros.geometry.arm import prefix_of
from prb_net_ros.network.model import Model
from prb_net_ros.retiming.preview import Preview
from prb_net_ros.retiming.problem import Measurement, RetimingProblem
from prb_net_ros.retiming.retime import retime
from prb_net_ros.retiming.swing import joint_trajectory
from prb_net_ros.ros.wire import preview as wire
from prb_net_ros.settings import Settings
from prb_net_ros.worker import serve

# How a refusal begins. `send` looks for it in the diagnostics.
NO_RETIMED_PLAN = "there is no retimed plan"


class Question(NamedTuple):
    """A plan with all that it depends on."""

    plan: Plan
    joint_names: list[str]
    settings: Settings
    model: bytes
    measured: Measurement | None
    frame_id: str


class Answer(NamedTuple):
    """`retimed` is None if the original is kept. The messages are empty for a refused plan."""

    retimed: Plan | None
    trajectory: bytes
    path: bytes
    markers: bytes
    warning: str


@lru_cache(maxsize=1)
def _model(content: bytes) -> Model:
    return Model(content, "the model")


def answer(question: Question) -> Answer:
    """Retime for a rod at rest, since nobody knows when the plan will be run."""
    model = _model(question.model)
    prefix = prefix_of(question.joint_names)
    try:
        problem = RetimingProblem.of(
            question.plan, question.settings, model, prefix, question.measured
        )
        result = retime(problem)
    except PrbNetError as error:
        return Answer(None, b"", b"", b"", f"{NO_RETIMED_PLAN}: {error}")
    before = Preview.of(problem.rod, joint_trajectory(problem.plan))
    after = None
    if result.retimed:
        after = Preview.of(problem.rod, joint_trajectory(result)).retimed_from(before, problem.rod)
    trajectory, path, markers = (
        serialize_message(message)
        for message in (
            wire.joint_trajectory(result, question.joint_names),
            wire.path(before, question.frame_id),
            wire.markers(before, after, model.card, question.frame_id),
        )
    )
    warning = "; ".join(result.warnings)
    return Answer(result if result.retimed else None, trajectory, path, markers, warning)


if __name__ == "__main__":
    # Under its own name, so that the node can unpickle the answers.
    from prb_net_ros.ros.nodes import preview_worker

    serve(lambda _: preview_worker.answer)
