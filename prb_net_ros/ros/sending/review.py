"""The two judgements of where a goal takes the rod: `send`'s own, and the predictor's."""

import sys
from collections.abc import Callable

from prb_net_ros.common.errors import PlanError
from prb_net_ros.messages.goals import Goal
from prb_net_ros.network.model import Model
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.goal_check import GoalCheck, check_goal
from prb_net_ros.ros.nodes.verdict import CLEAR, CONTACT, Verdict
from prb_net_ros.settings import Settings


def warn(text: str) -> None:
    """Print a warning, after all that has been printed so far."""
    sys.stdout.flush()
    print(f"prb-net: WARNING: {text}", file=sys.stderr)


class Review:
    """Judges one goal, and raises `PlanError` if it must not be sent."""

    def __init__(
        self,
        goal: Goal,
        settings: Settings,
        model: Model | None,
        read_scene: Callable[[], Scene],
        speed_scale: float = 1.0,
    ) -> None:
        self._goal = goal
        self._speed_scale = speed_scale
        self._settings = settings
        self._model = model
        self._read_scene = read_scene
        self._scene = Scene()
        self._verdict: Verdict | None = None

    def _require_no_contact(self, scene: Scene) -> GoalCheck:
        self._scene = scene
        prefix = self._settings.arm.prefix_of(self._goal.joint_names)
        # A slowed goal swings the rod otherwise, and the slider may be raised while it runs.
        for speed_scale in sorted({1.0, self._speed_scale}, reverse=True):
            plan = self._goal.plan.at_speed(speed_scale)
            check = check_goal(plan, self._settings, self._model, prefix, scene)
            if check.contact:
                pace = f"at {speed_scale:.0%} of its speed, " if self._speed_scale < 1 else ""
                raise PlanError(pace + check.contact)
        return check

    def show_own_check(self) -> None:
        """Check the goal against the model and the scene that `send` is given."""
        check = self._require_no_contact(self._read_scene())
        print(f"with the model {self._settings.model}:" if check.tip else "without a rod:")
        for finding in check.findings:
            print(f"  {finding}")
        for text in check.unchecked:
            warn(f"in send's own check, {text}")

    def show_verdict(self, verdict: Verdict | None, may_overrule: bool) -> None:
        """Show the predictor's verdict. A contact is refused, unless the user `may_overrule` it."""
        self._verdict = verdict
        if verdict is None:
            print("no predictor is running, so there is no verdict of its own")
        elif verdict.verdict == CLEAR:
            print(f"the predictor's verdict: {verdict.verdict_text}")
        elif verdict.verdict != CONTACT:
            warn(f"the predictor has NOT checked this goal: {verdict.verdict_text}")
        elif may_overrule:
            warn(f"the predictor finds a CONTACT: {verdict.verdict_text}")
        else:
            raise PlanError(f"the predictor finds a contact: {verdict.verdict_text}")
        sys.stdout.flush()

    def require_still_valid(self, verdict: Verdict | None) -> None:
        """Refuse if the scene or the predictor's verdict has got worse than the user was told."""
        scene = self._read_scene()
        if scene.digest != self._scene.digest:
            self._require_no_contact(scene)
        told = self._verdict.verdict if self._verdict else None
        if verdict is not None and verdict.verdict not in (CLEAR, told):
            raise PlanError(f"the predictor's verdict has changed: {verdict.verdict_text}")
