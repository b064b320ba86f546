"""The predictor's verdict on the waiting plan, and how `send` knows which plan that is."""

import hashlib
import uuid
from typing import NamedTuple

from prb_net_ros.arm.plan import JointPlan

PENDING = "pending"
CLEAR = "clear"
CONTACT = "contact"
UNCHECKED = "unchecked"
_TICKET_PREFIX = "prb_net_send/"


class Verdict(NamedTuple):
    """Values of the `plan` diagnostic.

    Attributes:
        verdict: "none" while no plan waits, or else one of the four words above.
        verdict_text: What was found, and what was not checked.
        verdict_for: The plan's ticket, or else the fingerprint of its retimed form.
    """

    verdict: str = "none"
    verdict_text: str = ""
    verdict_for: str = ""


def new_ticket() -> str:
    """Return a `frame_id` for an announced goal that will run as it is, and needs only a check."""
    return _TICKET_PREFIX + uuid.uuid4().hex


def ticket_in(frame_id: str) -> str:
    """Return an announced plan's ticket; empty if it has none."""
    return frame_id if frame_id.startswith(_TICKET_PREFIX) else ""


def fingerprint(plan: JointPlan) -> str:
    """Return a text that differs between plans whose waypoints do."""
    return hashlib.sha256(plan.values.tobytes()).hexdigest()[:32]
