"""What the helper process does: previews, as messages ready to publish, and clearances."""

from functools import lru_cache
from typing import NamedTuple

from rclpy.serialization import serialize_message

from prb_net_ros.arm.interpolation import LEAD_IN_S
from prb_net_ros.arm.plan import JointPlan
from prb_net_ros.common.errors import PlanError, PrbNetError
from prb_net_ros.common.worker import serve
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.distance import least_clearance
from prb_net_ros.planning.clearance.limit import Clearances
from prb_net_ros.planning.clearance.parts import Sweep
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.goal_check import GoalCheck, standing_at_start
from prb_net_ros.planning.preview import Preview
from prb_net_ros.planning.problem import MAX_DURATION_S, Measurement, RetimingProblem
from prb_net_ros.planning.retiming.retime import ContactError, retime
from prb_net_ros.planning.swing import joint_trajectory
from prb_net_ros.ros.nodes.scene_source import SceneLook, SceneOrigin, SceneSource
from prb_net_ros.ros.nodes.verdict import fingerprint
from prb_net_ros.ros.wire import preview as wire

# How a refusal begins.
NO_RETIMED_PLAN = "there is no retimed plan"
# For the clearance within a forecast, MoveIt's scene may be this old.
_MAX_SCENE_AGE_S = 0.9
# No scene has this digest, so a plan that is answered with it is checked again.
_NO_SCENES_DIGEST = ""
_SCENES = SceneSource()


class Question(NamedTuple):
    """A plan with all that it depends on. One that `runs_as_it_is` is checked, and not retimed.

    `wanted_m` has the points that the last steered goal was for.
    """

    plan: JointPlan
    joint_names: list[str]
    origin: SceneOrigin
    model: bytes
    measured: Measurement | None
    runs_as_it_is: bool
    wanted_m: Array | None = None


class Answer(NamedTuple):
    """What to publish for a plan.

    Attributes:
        retimed: None if the original is kept, or the plan is refused.
        trajectory: Empty for a refused plan.
        path: This and the markers are empty unless there is something to show.
        warning: What there is to say of the retiming.
        contact: What would touch what, if anything would.
        unchecked: Why the plan, or a part of it, could not be checked.
        account: What the check found of the timing that `send` would run, and what it left out.
        fingerprint: Of `trajectory`.
        look: At the scene that it was checked against.
    """

    retimed: JointPlan | None = None
    trajectory: bytes = b""
    path: bytes = b""
    markers: bytes = b""
    warning: str = ""
    contact: str = ""
    unchecked: str = ""
    account: str = ""
    fingerprint: str = ""
    look: SceneLook = SceneLook()

    @classmethod
    def without_a_check(cls, reason: str, look: SceneLook) -> "Answer":
        """Return the answer for a plan of which nothing is known."""
        return cls(warning=f"{NO_RETIMED_PLAN}: {reason}", unchecked=reason, look=look)


class RoomQuestion(NamedTuple):
    """A forecast to check; without one, only the scene is looked at."""

    origin: SceneOrigin
    sweep: Sweep | None


class RoomAnswer(NamedTuple):
    """The forecast's clearance, the look at the scene, and what is not checked in it."""

    clearance_m: float | None
    look: SceneLook
    warning: str


@lru_cache(maxsize=1)
def _model(content: bytes) -> Model:
    return Model(content, "the model")


def _contact_text(planned: Clearances | None, retimed: Clearances | None) -> str:
    if retimed is not None and retimed.touches:
        return f"{NO_RETIMED_PLAN}: {retimed}"
    if planned is not None and planned.touches:
        remark = "" if retimed is None or retimed.left_out else ". The retimed form is clear"
        return f"as planned, {planned}{remark}"
    return ""


def _account(check: GoalCheck, question: Question) -> str:
    """Name the model too, since the node may be running with one that is not the user's rod."""
    settings = question.origin.settings
    rod = f"the model {settings.model}"
    if settings.mount == poses.IDENTITY:
        rod += " and NO MOUNT"
    return f"with {rod}, " + "; ".join([*check.findings, *check.unchecked])


def _left_out(problem: RetimingProblem) -> str:
    """Return the parts of the arm without a shape. With any, no plan is called clear."""
    return "; ".join(problem.room.body.left_out)


def _drawn(
    found: Answer, question: Question, planned: Preview, retimed: Preview | None = None
) -> Answer:
    frame_id = question.origin.robot_frame_id
    wanted_m = question.wanted_m
    if wanted_m is not None and not (question.runs_as_it_is and planned.passes(wanted_m)):
        wanted_m = None
    markers = wire.markers(planned, retimed, _model(question.model).card, frame_id, wanted_m)
    return found._replace(
        path=serialize_message(wire.path(planned, frame_id)), markers=serialize_message(markers)
    )


def _as_it_is(question: Question, scene: Scene) -> Answer:
    """Check a goal of any length that `send` is about to run."""
    plan = question.plan
    settings = question.origin.settings
    prefix = settings.arm.prefix_of(question.joint_names)
    model = _model(question.model)
    start = standing_at_start(plan, settings, model, prefix, scene, question.measured)
    check = GoalCheck.of(start.rod, plan, start.clearance(plan), scene)
    found = Answer(
        contact=check.contact, account=_account(check, question), unchecked=_left_out(start)
    )
    if plan.times_s[-1] > MAX_DURATION_S:
        # A preview has too few rows to draw it.
        return found
    planned = Preview.of(start.rod, joint_trajectory(plan))._replace(clearance=check.clearance)
    return _drawn(found, question, planned)


def _retimed(question: Question, scene: Scene) -> Answer:
    """Check both timings for a rod at rest, since nobody knows when the plan will be run."""
    settings = question.origin.settings
    prefix = settings.arm.prefix_of(question.joint_names)
    model = _model(question.model)
    problem = RetimingProblem.of(question.plan, settings, model, prefix, question.measured, scene)
    before = Preview.of(problem.rod, joint_trajectory(problem.plan))
    before = before._replace(clearance=problem.clearance(problem.plan))
    found = Answer()
    timing = problem.plan
    clearance = None
    try:
        result = retime(problem)
        clearance = result.clearance
        timing = result if result.retimed else problem.plan
        found = Answer(
            retimed=result if result.retimed else None,
            trajectory=serialize_message(wire.joint_trajectory(result, question.joint_names)),
            warning="; ".join(text for text in result.warnings if text not in scene.warnings),
            fingerprint=fingerprint(result),
        )
    except ContactError as error:
        timing = error.plan
        clearance = error.clearance
    except PlanError as error:
        # The plan can still be executed as it is, so its own check stands.
        found = Answer(warning=f"{NO_RETIMED_PLAN}: {error}")

    after = None
    if timing is not problem.plan:
        after = Preview.of(problem.rod, joint_trajectory(timing)).retimed_from(before, problem.rod)
        after = after._replace(clearance=clearance)
    found = found._replace(unchecked=_left_out(problem))
    if problem.lead_in_s > LEAD_IN_S:
        found = found._replace(unchecked="the way to its first point is not known")
    contact = _contact_text(before.clearance, clearance)
    check = GoalCheck.of(problem.rod, timing, (after or before).clearance, scene)
    account = _account(check, question)
    if contact and not check.contact:
        account = f"{contact}: {account}"
    found = found._replace(contact=contact, account=account)
    return _drawn(found, question, before, after)


def _plan(question: Question) -> Answer:
    origin = question.origin
    digest = None
    try:
        scene = _SCENES.scene(origin, 0.0)
        digest = scene.digest
        found = (_as_it_is if question.runs_as_it_is else _retimed)(question, scene)
        # Retiming can take many seconds, in which nobody has looked at the scene.
        digest = None
        if _SCENES.scene(origin, 0.0).digest == scene.digest:
            return found._replace(look=SceneLook.now(origin, scene.digest))
        digest = _NO_SCENES_DIGEST
        reason = "the scene changed during the check, which is repeated"
    except PrbNetError as error:
        reason = str(error)
    return Answer.without_a_check(reason, SceneLook.now(origin, digest))


def _room(question: RoomQuestion) -> RoomAnswer:
    digest = None
    clearance_m = None
    try:
        scene = _SCENES.scene(question.origin, _MAX_SCENE_AGE_S)
        digest = scene.digest
        if question.sweep is not None:
            clearance_m = float(least_clearance(question.sweep, scene).distance_m)
        warning = "; ".join(scene.warnings)
    except PrbNetError as error:
        warning = f"nothing is checked: {error}"
    return RoomAnswer(clearance_m, SceneLook.now(question.origin, digest), warning)


def answer(question: Question | RoomQuestion) -> Answer | RoomAnswer:
    """Return the answer to either kind of question. An error becomes its warning."""
    return _plan(question) if isinstance(question, Question) else _room(question)


if __name__ == "__main__":
    # Under its own name, so that the node can unpickle the answers.
    from prb_net_ros.ros.nodes import preview_worker

    serve(lambda _: preview_worker.answer)
