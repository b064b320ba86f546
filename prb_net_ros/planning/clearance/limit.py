"""The limit on where the arm and the rod go: they stay clear of a scene, and of each other.

The arm's limits bound one moment at a time. This one depends on the whole motion before it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.network.card import Card
from prb_net_ros.network.open_loop_error import open_loop_variance
from prb_net_ros.network.uncertainty import CHI2_95
from prb_net_ros.planning.clearance.body import POSSIBLE_HAND, Body, with_base
from prb_net_ros.planning.clearance.distance import Clearance, least_clearance, most_urgent
from prb_net_ros.planning.clearance.parts import Frames, Sweep
from prb_net_ros.planning.clearance.scene import Scene
from prb_net_ros.planning.clearance.whole_rod import WholeRod
from prb_net_ros.planning.swing import JointsAt, RodOnArm

# The swing is checked for this long after a move, which is two periods of the slowest rod.
SWING_CHECKED_S = 6.0
# An arm that gives way has settled by then.
_SETTLING_S = 0.5
# Without a rod, the arm has a row this often. A link is within a millimetre of its path between.
_ARM_STEP_S = 0.02
# The tip's mean square speed is taken over this time.
_SPEED_MEMORY_S = 1.0


def open_loop_errors_m(card: Card, velocities_m_s: Array, step_s: float) -> Array:
    """Return the radius of the tip's 95% region at each row, for a model without a marker.

    An error that a swing has caused stays, so the largest speed so far counts.
    """
    rows = round(_SPEED_MEMORY_S / step_s)
    squares_m2_s2 = (velocities_m_s**2).sum(1)
    means_m2_s2 = np.convolve(squares_m2_s2, np.full(rows, 1 / rows))[: len(squares_m2_s2)]
    floor_m2, gain_s2 = open_loop_variance(card, math.inf)
    variances_m2 = floor_m2 + gain_s2 * np.maximum.accumulate(means_m2_s2)
    return np.asarray(np.sqrt(CHI2_95 * variances_m2))


@dataclass(frozen=True)
class Clearances:
    """All that the check of a motion has found.

    Attributes:
        arm: The arm's from the scene.
        itself: Its first contact with itself, if there is one. None if its shapes are not known.
        rod: The rod's from the scene. None if the rod is not known, and so was not checked.
        rod_with_arm: Their first contact, if there is one. None if that was not checked.
        near_miss: A contact that only the cautious check has, and so is not certain.
        notes: What the check leaves out, or why its margin is large.
        left_out: Those of the notes that name a part of the arm which is not checked.
    """

    arm: Clearance
    itself: Clearance | None
    rod: Clearance | None = None
    rod_with_arm: Clearance | None = None
    near_miss: Clearance | None = None
    notes: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()

    @property
    def _all(self) -> list[Clearance]:
        found = self.arm, self.itself, self.rod, self.rod_with_arm
        return [clearance for clearance in found if clearance is not None]

    @property
    def nearest(self) -> Clearance:
        """The first contact, or else the least clearance from the scene."""
        return most_urgent(*self._all)

    @property
    def touches(self) -> bool:
        """Whether anything touches anything."""
        return self.nearest.touches

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences for the user, beside the verdict."""
        if self.near_miss is None:
            return self.notes
        return (_near_miss_text(self.near_miss), *self.notes)

    def later_by(self, seconds: float) -> Clearances:
        """Return the same for a motion that starts later."""
        changes = {}
        for name in ("arm", "itself", "rod", "rod_with_arm", "near_miss"):
            if (clearance := getattr(self, name)) is not None:
                changes[name] = clearance._replace(time_s=clearance.time_s + seconds)
        return replace(self, **changes)

    def __str__(self) -> str:
        if self.touches:
            return "; ".join([str(self.nearest), *self.notes])
        from_scene = [found for found in (self.rod, self.arm) if found is not None]
        lines = [str(found) for found in from_scene if math.isfinite(found.distance_m)]
        if self.itself is None:
            lines.append("the arm's links are not checked")
        elif self.left_out:
            lines.append(
                "no contact was found, but part of the arm is NOT checked; see the warning"
            )
        elif self.near_miss is not None:
            lines.append("no contact is certain, but see the warning")
        elif self.rod_with_arm is None:
            lines.append("the arm does not touch itself, and is not checked against the rod")
        else:
            lines.append("the arm touches neither itself nor the rod")
        if len(lines) == 1:
            return f"{lines[0]}; there is no scene, so nothing else is checked"
        return "\n".join(lines)


def _near_miss_text(contact: Clearance) -> str:
    if POSSIBLE_HAND in (contact.part, contact.name):
        return f"{contact}; set robot.gripper to say whether there is one"
    return (
        f"at {contact.time_s:.2f} s, {contact.part} only just misses {contact.name}, and may "
        "touch it if the arm is a few millimetres off its plan"
    )


@dataclass(frozen=True)
class ClearanceLimit:
    """A scene, and the body that moves in it.

    Attributes:
        scene: It may be empty.
        body: The arm's.
        diameter_m: The rod's, if that is not the model's.
        is_given_path: Whether somebody else has planned the path, perhaps as near to things as
            MoveIt allows. Then only a certain contact of the arm counts as one.
    """

    scene: Scene
    body: Body
    diameter_m: float = 0.0
    is_given_path: bool = True

    def _with_body(
        self, body: Body, times_s: Array, links: Frames, rod: Sweep | None
    ) -> Clearances:
        """Check all that depends on the body. The rod may have more rows than the arm."""
        moving = Frames(*(values[: len(times_s)] for values in links))
        return Clearances(
            arm=body.from_scene(self.scene, times_s, moving),
            itself=body.with_itself(times_s, moving) if body.has_links else None,
            rod_with_arm=None if rod is None else body.with_rod(rod, links),
        )

    def check(self, times_s: Array, links: Frames, rod: Sweep | None = None) -> Clearances:
        """Return the clearances of an arm that moves during `times_s`, and of its rod if known."""
        from_scene = None if rod is None else least_clearance(rod, self.scene)
        found = self._with_body(self.body, times_s, links, rod)
        if found.touches and self.is_given_path:
            cautious = found
            found = self._with_body(self.body.lenient(), times_s, links, rod)
            found = replace(found, near_miss=None if found.touches else cautious.nearest)
        notes = self.body.unchecked(self.scene, links)
        return replace(found, rod=from_scene, notes=notes, left_out=self.body.left_out)

    def of_arm(self, joints_at: JointsAt, duration_s: float) -> Clearances:
        """Return the clearances of the arm alone, if it follows this motion exactly."""
        times_s = np.arange(0, duration_s + 2 * _ARM_STEP_S, _ARM_STEP_S)
        frames = LinkFrames.of(self.body.arm, joints_at(times_s)[0, :, 0])
        return self.check(times_s, with_base(frames))

    def along(self, rod: RodOnArm, joints_at: JointsAt, duration_s: float) -> Clearances:
        """Return the clearances during a commanded motion, and in the swing after it."""
        card = rod.model.card
        step_s = card.step_s / 2
        times_s = np.arange(0, duration_s + SWING_CHECKED_S, step_s)
        rollout = rod.roll_out(joints_at, times_s)
        shapes = rollout.shape()
        assert shapes is not None
        frames = LinkFrames.of(rod.arm, rod.joints_as_run(joints_at, times_s))
        directions = rollout.clamp_direction()[:, 0]
        errors_m = open_loop_errors_m(card, rollout.velocity[:, 0], step_s)
        whole = WholeRod.of(card, rod.mount, self.diameter_m)
        sweep = whole.sweep(times_s, shapes[:, 0].astype(float), directions, errors_m)
        moving_s = times_s[times_s < duration_s + _SETTLING_S]
        if rod.mount == poses.IDENTITY:
            # That is the default, so a contact with the arm would be one of a made-up rod.
            found = self.check(moving_s, with_base(frames))
            return replace(found, rod=least_clearance(sweep, self.scene))
        found = self.check(moving_s, with_base(frames), sweep)
        return replace(found, notes=tuple(filter(None, [*found.notes, whole.warning])))
