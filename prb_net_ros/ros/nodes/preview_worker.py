"""The helper process of `PlanPreview`. It answers with serialised messages, ready to publish."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from rclpy.serialization import serialize_message

from prb_net_ros.base_motion.plan import Plan
from prb_net_ros.errors import PrbNetError
from prb_net_ros.geometry.arm import ARMS
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.network.model import Model
from prb_net_ros.retiming.preview import Preview
from prb_net_ros.retiming.retime import joint_trajectory, retime
from prb_net_ros.retiming.swing import RodOnArm
from prb_net_ros.ros.wire import preview as wire
from prb_net_ros.worker import serve


class Question(NamedTuple):
    """A plan with all that it depends on. `mount` is the rod's base in the flange."""

    model: bytes
    arm: str
    mount: Floats
    limit_scale: float
    plan: Plan
    joints_rad: Sequence[float] | None
    joint_names: list[str]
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
    plan, model, joints_rad = question.plan, _model(question.model), question.joints_rad
    try:
        planned = joint_trajectory(plan, None if joints_rad is None else np.array(joints_rad))
        start_rad = planned.at_own_instant(planned.first_s)[0, 0]
        rod = RodOnArm.at_rest(model, ARMS[question.arm], question.mount, start_rad)
        result = retime(rod, plan, planned, None, question.limit_scale)
    except PrbNetError as error:
        return Answer(None, b"", b"", b"", str(error))
    before = Preview.of(rod, planned)
    after = Preview.of(rod, joint_trajectory(result)) if result.retimed else None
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
