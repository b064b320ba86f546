"""A tree of TF frames, as far as it has been heard of."""

import math
from collections.abc import Iterable

from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.messages.samples import TfLink, TipSample

# A longer chain of links is a loop.
_DEEPEST = 64
# No two frames of one lab are further apart.
_MAX_DISTANCE_M = 50.0


def _composed(chain: list[TfLink]) -> Floats:
    """The lowest link's child in the highest link's parent."""
    pose = poses.IDENTITY
    for link in chain:
        pose = poses.compose(link.pose, pose)
    return pose


class Frames:
    """The newest link above each frame."""

    def __init__(self) -> None:
        self._links: dict[str, TfLink] = {}
        self._dynamic: set[str] = set()
        self._moving: set[str] = set()

    def add(self, links: Iterable[TfLink], static: bool = False) -> None:
        """Add links from /tf or from /tf_static."""
        for link in links:
            if not static:
                self._dynamic.add(link.child)
                if self._links.get(link.child, link).pose != link.pose:
                    self._moving.add(link.child)
            self._links[link.child] = link

    def _above(self, frame: str) -> list[TfLink]:
        chain: list[TfLink] = []
        while frame in self._links and len(chain) < _DEEPEST:
            chain.append(self._links[frame])
            frame = chain[-1].parent
        return chain

    def marker(self, frame: str, links: list[TfLink]) -> TipSample | None:
        """Return the position of `frame`, if these newly added links change it.

        The mocap's frame is the parent of the highest link that moves. What lies above that is the
        lab's own calibration.
        """
        chain = self._above(frame)
        heights = [k for k, link in enumerate(chain) if link.child in self._moving]
        heights = heights or [k for k, link in enumerate(chain) if link.child in self._dynamic]
        if not heights:
            return None
        top = chain[heights[-1]]
        if top not in links:
            return None
        position = chain[0].pose[:3]
        for link in chain[1 : heights[-1] + 1]:
            position = poses.apply(link.pose, position)
        # Drivers mark an occluded body by a pose of zeros.
        if not any(top.pose[:3]):
            position = (0.0, 0.0, 0.0)
        return TipSample(top.stamp_ns, top.parent, position)

    def _root(self, frame: str) -> str:
        chain = self._above(frame)
        return chain[-1].parent if chain else frame

    def are_joined(self, frame: str, other: str) -> bool:
        """Return whether two frames are in one tree."""
        return self._root(frame) == self._root(other)

    def fixed_pose(self, frame: str, target: str) -> Floats | None:
        """`frame` in `target`, if links that never move join them and say that the two differ."""
        above_frame = self._above(frame)
        above_target = self._above(target)
        # The links up to the two frames' common ancestor.
        own = [link for link in above_frame if link not in above_target]
        other = [link for link in above_target if link not in above_frame]
        is_moving = any(link.child in self._moving for link in own + other)
        if is_moving or not self.are_joined(frame, target):
            return None
        pose = poses.compose(poses.inverse(_composed(other)), _composed(own))
        differs = math.hypot(*pose[:6]) > 1e-9
        is_believable = poses.is_valid(pose) and math.hypot(*pose[:3]) < _MAX_DISTANCE_M
        return pose if differs and is_believable else None
