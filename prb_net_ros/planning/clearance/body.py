"""The arm's own body, with the clamp and any Hand: what it touches, itself included."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prb_net_ros.arm.arm import Arm
from prb_net_ros.arm.described_shapes import described_shapes
from prb_net_ros.arm.franka import HAND
from prb_net_ros.arm.kinematics import LinkFrames
from prb_net_ros.arm.shapes import BASE, Shape
from prb_net_ros.common.errors import SettingError
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.distance import (
    BARELY_CLEAR,
    Clearance,
    from_solids,
    least_clearance,
    most_urgent,
)
from prb_net_ros.planning.clearance.parts import Frames, MovingShapes, Sweep
from prb_net_ros.planning.clearance.scene import FLOOR_NAME, Scene
from prb_net_ros.planning.clearance.touching_pairs import always_near
from prb_net_ros.planning.clearance.whole_rod import CLAMP_RADIUS_M, lengths_along_m, rod_start_m
from prb_net_ros.settings import NO_GRIPPER, WITH_HAND

CLAMP_NAME = "the clamp"
POSSIBLE_HAND = "a possible Hand"
# A cautious check keeps this much more room around each shape, for an arm that is off its plan.
_RESERVE_M = 0.005
# The rod leaves the arm among its last two links, so this much of it is not checked against them.
_NEAR_THE_CLAMP_M = 0.3
# However little is known of the rod, it starts at the clamp. Against the arm, its margin therefore
# grows from the clamp's radius by at most this for each metre.
_MAX_MARGIN_SLOPE = 0.5
# A tool this near to the Hand's frame is the Hand.
_SAME_TOOL_M = 0.002
_WRIST_LINKS = 2


class _StandingShape(NamedTuple):
    """A shape in its own link's frame, as a `Solid`."""

    shape: Shape
    pose: Floats = poses.IDENTITY

    @property
    def name(self) -> str:
        return self.shape.name

    @property
    def bounds_m(self) -> Array:
        return self.shape.bounds_m

    @property
    def solid(self) -> Any:
        import fcl

        return fcl.CollisionObject(self.shape.hull)


def _stays_outside(parts: MovingShapes | Sweep, bounds_m: Array) -> bool:
    """Return whether all parts stay beyond one face of a box. That settles most pairs at once."""
    points_m = parts.outlines_m().reshape(-1, 3).T.copy()
    gaps_m = np.maximum(bounds_m[0] - points_m.max(1), points_m.min(1) - bounds_m[1])
    return bool(gaps_m.max() > parts.part_margins_m().max() + parts.tolerance_m)


def with_base(frames: LinkFrames) -> Frames:
    """Return the links' frames over time with the base's before them, so by their numbers."""
    rows = len(frames.origins_m)
    origins_m = np.concatenate([np.zeros((rows, 1, 3)), frames.origins_m], axis=1)
    rotations = np.concatenate([np.tile(np.eye(3), (rows, 1, 1, 1)), frames.rotations], axis=1)
    return Frames(origins_m, rotations)


@dataclass(frozen=True)
class Body:
    """The shapes to keep clear.

    Attributes:
        arm: It carries them.
        shapes: Those that are certainly there.
        possible: Those of a Hand that may be there.
        is_cautious: If so, a motion without a contact is certainly free, with 5 mm to spare around
            each shape. If not, a contact is certainly one.
        left_out: A sentence on each part of the arm that is not checked.
        ignored: The pairs of a described arm's shapes that always touch.
    """

    arm: Arm
    shapes: tuple[Shape, ...]
    possible: tuple[Shape, ...] = ()
    is_cautious: bool = True
    left_out: tuple[str, ...] = ()
    ignored: tuple[tuple[Shape, Shape], ...] = ()

    @classmethod
    def of(cls, arm: Arm, gripper: str, tool: Floats, mount: Floats) -> Body:
        """Return the body for `robot.gripper`, and for a tool and a mount in the flange's frame."""
        shapes = arm.shapes
        if any(mount[:3]):
            ends_m = np.array([np.zeros(3), rod_start_m(mount)])
            clamp = Shape.capsule(CLAMP_NAME, arm.joint_count, ends_m, CLAMP_RADIUS_M)
            shapes = (*shapes, clamp.moved_by(arm.flange))
        if arm.description:
            if gripper == WITH_HAND:
                raise SettingError("robot.gripper is hand, but a described arm has only its URDF's")
            return cls._described(arm, shapes)
        if gripper == NO_GRIPPER:
            return cls(arm, shapes)
        if gripper == WITH_HAND or np.allclose(tool[:3], HAND[:3], atol=_SAME_TOOL_M):
            return cls(arm, (*shapes, *arm.hand))
        return cls(arm, shapes, tuple(replace(shape, name=POSSIBLE_HAND) for shape in arm.hand))

    @classmethod
    def _described(cls, arm: Arm, clamp: tuple[Shape, ...]) -> Body:
        assert arm.description is not None
        shapes, left_out = described_shapes(arm.description)
        ignored = always_near(arm, shapes, 2 * _RESERVE_M)
        # The links around a short one may well touch. Further apart, a hull is far too large.
        for first, second in ignored:
            if second.link - first.link > _WRIST_LINKS:
                pair = f"{first.name} against {second.name}"
                left_out += (f"NOT checked for contacts: {pair}, as their hulls always overlap",)
        return cls(arm, (*shapes, *clamp), left_out=left_out, ignored=ignored)

    @property
    def has_links(self) -> bool:
        """Whether any of the arm's own shapes is known."""
        return any(shape.name != CLAMP_NAME for shape in self.shapes)

    def lenient(self) -> Body:
        """Return the body whose contacts are certain."""
        return replace(self, possible=(), is_cautious=False)

    def without_possible_hand(self) -> Body:
        """Return the body with only the shapes that are certainly there."""
        return replace(self, possible=())

    @property
    def _all_shapes(self) -> tuple[Shape, ...]:
        return (*self.shapes, *self.possible)

    def _margin_m(self, shape: Shape) -> float:
        if self.is_cautious:
            return shape.radius_m + shape.error_m + _RESERVE_M
        return shape.radius_m - shape.error_m - MovingShapes.tolerance_m

    def _moving(self, shapes: Sequence[Shape], times_s: Array, links: Frames) -> MovingShapes:
        frames = links.of_links([shape.link for shape in shapes])
        margins_m = np.array([self._margin_m(shape) for shape in shapes])
        return MovingShapes(times_s, shapes, frames, margins_m)

    def link_of(self, name: str, otherwise: int) -> int:
        """Return the number of the link that carries the shape of this name."""
        return next((shape.link for shape in self._all_shapes if shape.name == name), otherwise)

    def _under_the_floor(self, scene: Scene, links: Frames) -> list[Shape]:
        """Return the shapes that start below a floor which is higher than the base.

        The robot stands through such a floor, so it can only be a bench beside the robot.
        """
        floor = next((item for item in scene.obstacles if item.name == FLOOR_NAME), None)
        height_m = -np.inf if floor is None else -floor.size[3]
        if height_m <= self.arm.base_height_m or not self.shapes:
            return []
        start = Frames(links.origins_m[:1], links.rotations[:1])
        lowest = self._moving(self._all_shapes, np.zeros(1), start).lowest(np.eye(3)[2])
        is_under = lowest.points_m[0, :, 2] - lowest.margins_m[0] <= height_m
        found = zip(self._all_shapes, is_under, strict=True)
        return [shape for shape, under in found if under and shape.link != BASE]

    def unchecked(self, scene: Scene, links: Frames) -> tuple[str, ...]:
        """Return sentences on what is left out."""
        under = dict.fromkeys(shape.name for shape in self._under_the_floor(scene, links))
        if not under:
            return self.left_out
        names = ", ".join(under)
        floor = f"the floor is above the robot's base, so it is not checked against {names}"
        return (*self.left_out, floor)

    def from_scene(self, scene: Scene, times_s: Array, links: Frames) -> Clearance:
        """Return the least clearance of all but the base, which may stand on its table."""
        under = self._under_the_floor(scene, links)
        above = [shape for shape in self._all_shapes if shape.link != BASE and shape not in under]
        others = Scene(tuple(item for item in scene.obstacles if item.name != FLOOR_NAME))
        found = [Clearance(part="the arm")]
        for shapes, checked in (above, scene), (under, others):
            if shapes and checked.obstacles:
                found.append(least_clearance(self._moving(shapes, times_s, links), checked))
        return most_urgent(*found)

    def _can_meet(self, standing: Shape, moving: Shape) -> bool:
        if moving.name == CLAMP_NAME:
            # It may be of any length, and so reach links that the last one cannot.
            return standing.link < moving.link - 1
        if self.arm.description:
            return standing.link < moving.link - 1 and (standing, moving) not in self.ignored
        return (standing.link, moving.link) in self.arm.links_that_meet

    def _contact_with(
        self, standing: Shape, parts: MovingShapes | Sweep, links: Frames
    ) -> Clearance:
        """Look for a contact in the frame of the shape's link, where that shape stands."""
        frame = links.of_links(standing.link)
        more_m = self._margin_m(standing)
        seen = parts.seen_from(frame, more_m)
        if _stays_outside(seen, standing.bounds_m):
            return Clearance()
        found = from_solids(seen, [_StandingShape(standing)], BARELY_CLEAR)
        if not found.touches:
            return Clearance()
        row = int(abs(parts.times_s - found.time_s).argmin())
        return found._replace(
            point_m=frame.origins_m[row] + frame.rotations[row] @ found.point_m,
            away=frame.rotations[row] @ found.away,
            margin_m=found.margin_m - more_m,
        )

    def with_itself(self, times_s: Array, links: Frames) -> Clearance:
        """Return the first contact between two of its shapes. Without one, the distance is inf."""
        contacts = [Clearance()]
        for standing in self.shapes:
            if shapes := [shape for shape in self._all_shapes if self._can_meet(standing, shape)]:
                moving = self._moving(shapes, times_s, links)
                contacts.append(self._contact_with(standing, moving, links))
        return most_urgent(*contacts)

    def with_rod(self, rod: Sweep, links: Frames) -> Clearance:
        """Return the rod's first contact with it. Without one, the distance is inf."""
        along_m = lengths_along_m(rod.shapes_m[0])
        # A segment has the larger margin of its two ends, so each point gets the one before's.
        widest_m = CLAMP_RADIUS_M + _MAX_MARGIN_SLOPE * np.append(0, along_m[:-1])
        rod = rod._replace(margins_m=np.minimum(rod.margins_m, widest_m))
        first_free = int(along_m.searchsorted(_NEAR_THE_CLAMP_M))
        contacts = [Clearance()]
        for standing in self._all_shapes:
            is_at_the_end = standing.link >= self.arm.joint_count - 1
            if not is_at_the_end:
                contacts.append(self._contact_with(standing, rod, links))
            elif standing.name != CLAMP_NAME and first_free < len(along_m) - 1:
                contacts.append(self._contact_with(standing, rod.from_point(first_free), links))
        return most_urgent(*contacts)
