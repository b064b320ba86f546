"""What the helper process does: previews, as messages ready to publish, and clearances."""

from functools import lru_cache
from typing import NamedTuple

from rclpy.serialization import serialize_message

from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import PrbNetError
from prb_net_ros.common.worker import serve
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.distance import Clearance, least_clearance
from prb_net_ros.planning.clearance.parts import Sweep
from prb_net_ros.planning.preview import Preview
from prb_net_ros.planning.problem import Measurement, RetimingProblem
from prb_net_ros.planning.retiming.retime import ContactError, retime
from prb_net_ros.planning.swing import joint_trajectory
from prb_net_ros.ros.nodes.scene_source import SceneOrigin, SceneSource
from prb_net_ros.ros.wire import preview as wire

# How a refusal begins.
NO_RETIMED_PLAN = "there is no retimed plan"
# For the clearance within a forecast, MoveIt's scene may be this old.
_MAX_SCENE_AGE_S = 0.9
_SCENES = SceneSource()


class Question(NamedTuple):
    """A plan with all that it depends on."""

    plan: JointPlan
    joint_names: list[str]
    origin: SceneOrigin
    model: bytes
    measured: Measurement | None


class Answer(NamedTuple):
    """What to publish for a plan.

    Attributes:
        retimed: None if the original is kept, or the plan is refused.
        trajectory: Empty for a refused plan.
        path: This and the markers are empty unless there is something to show.
        warning: What there is to say of the retiming.
        contact: Where the rod would touch, if it would.
        digest: Of the scene that it was checked against.
    """

    retimed: JointPlan | None = None
    trajectory: bytes = b""
    path: bytes = b""
    markers: bytes = b""
    warning: str = ""
    contact: str = ""
    digest: str | None = None


class RoomQuestion(NamedTuple):
    """A forecast to check; without one, only the scene is looked at."""

    origin: SceneOrigin
    sweep: Sweep | None


class RoomAnswer(NamedTuple):
    """The forecast's clearance, the scene's digest, and what is not checked in it."""

    clearance_m: float | None
    digest: str | None
    warning: str


@lru_cache(maxsize=1)
def _model(content: bytes) -> Model:
    return Model(content, "the model")


def _contact_text(planned: Clearance | None, retimed: Clearance | None) -> str:
    if retimed is not None and retimed.touches:
        return f"{NO_RETIMED_PLAN}: {retimed}"
    if planned is not None and planned.touches:
        return f"as planned, {planned}. The retimed form is clear"
    return ""


def _preview(question: Question) -> Answer:
    """Retime for a rod at rest, since nobody knows when the plan will be run."""
    model = _model(question.model)
    settings, _, frame_id = question.origin
    scene = _SCENES.scene(question.origin, 0.0)
    prefix = settings.arm.prefix_of(question.joint_names)
    problem = RetimingProblem.of(question.plan, settings, model, prefix, question.measured, scene)
    found = Answer(digest=scene.digest)
    try:
        result = retime(problem)
        timing: JointPlan = result
        clearance = result.clearance
        found = found._replace(
            retimed=result if result.retimed else None,
            trajectory=serialize_message(wire.joint_trajectory(result, question.joint_names)),
            warning="; ".join(text for text in result.warnings if text not in scene.warnings),
        )
        is_retimed = result.retimed
    except ContactError as error:
        timing = error.plan
        clearance = error.clearance
        is_retimed = timing is not problem.plan

    before = Preview.of(problem.rod, joint_trajectory(problem.plan))
    before = before._replace(clearance=problem.clearance(problem.plan))
    after = None
    if is_retimed:
        after = Preview.of(problem.rod, joint_trajectory(timing)).retimed_from(before, problem.rod)
        after = after._replace(clearance=clearance)
    return found._replace(
        path=serialize_message(wire.path(before, frame_id)),
        markers=serialize_message(wire.markers(before, after, model.card, frame_id)),
        contact=_contact_text(before.clearance, clearance),
    )


def _room(question: RoomQuestion) -> RoomAnswer:
    scene = _SCENES.scene(question.origin, _MAX_SCENE_AGE_S)
    clearance_m = None
    if question.sweep is not None:
        clearance_m = float(least_clearance(question.sweep, scene).distance_m)
    return RoomAnswer(clearance_m, scene.digest, "; ".join(scene.warnings))


def answer(question: Question | RoomQuestion) -> Answer | RoomAnswer:
    """Return the answer to either kind of question. An error becomes its warning."""
    try:
        if isinstance(question, Question):
            return _preview(question)
        return _room(question)
    except PrbNetError as error:
        if isinstance(question, Question):
            return Answer(warning=f"{NO_RETIMED_PLAN}: {error}")
        return RoomAnswer(None, None, f"nothing is checked: {error}")


if __name__ == "__main__":
    # Under its own name, so that the node can unpickle the answers.
    from prb_net_ros.ros.nodes import preview_worker

    serve(lambda _: preview_worker.answer)
