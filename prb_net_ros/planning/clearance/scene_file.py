"""Reading the `.scene` text that MoveIt's RViz plugin exports.

The first line is the scene's name, and a line with a dot ends it. Each object starts with a line
`* name`. Its pose, its shapes and its subframes follow. An older form has no pose and no subframes.
"""

from pathlib import Path

import numpy as np

from prb_net_ros.common.errors import SceneError
from prb_net_ros.common.files import expand_home, open_text
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats
from prb_net_ros.geometry.rotations import Array
from prb_net_ros.planning.clearance.scene import (
    MAX_SHAPES,
    MAX_TRIANGLES,
    MESH,
    SIZES,
    Obstacle,
    Scene,
    checked_pose,
    moveit_shape,
    plain_name,
    unit_warnings,
)
from prb_net_ros.settings import Rig

MAX_SCENE_BYTES = 64 << 20
# The object that stands for the rod itself in MoveIt's scene.
ROD_OBJECT = "prb_net_rod"
_COLOUR_NUMBERS = 4


class _Words:
    """The file's words in turn. Like MoveIt, it lets numbers run over the ends of lines."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self._left: list[str] = []
        # The first line is the scene's name.
        self.line_number = 1

    def line(self, wanted: str) -> str:
        """Return the next line that is not blank. Nothing may be left of the one before it."""
        if self._left:
            raise SceneError(f"expected {wanted}, not {plain_name(self._left[-1])}")
        while self.line_number < len(self._lines):
            self.line_number += 1
            if text := self._lines[self.line_number - 1].strip():
                return text
        raise SceneError(f"the file ends where {wanted} should be")

    def on_this_line(self, wanted: str) -> int:
        """Return how many words are left on the line of the next one."""
        if not self._left:
            self._left = self.line(wanted).split()[::-1]
        return len(self._left)

    def word(self, wanted: str) -> str:
        """Return the next word. `wanted` says what it should be, for the error."""
        self.on_this_line(wanted)
        return self._left.pop()

    def numbers(self, count: int, wanted: str, kind: type = float) -> Array:
        """Return the next so many numbers."""
        numbers = []
        for _ in range(count):
            word = self.word(wanted)
            try:
                number = kind(word)
            except ValueError:
                number = None
            if number is None or not abs(number) < 1e9:
                raise SceneError(f"expected {wanted}, not {plain_name(word)}")
            numbers.append(number)
        return np.array(numbers, kind)

    def count(self, things: str, limit: int, so_far: int = 0) -> int:
        """Return the number of things that follow. With those `so_far`, they must keep a limit."""
        count = int(self.numbers(1, f"the number of {things}", int)[0])
        if count < 0:
            raise SceneError(f"expected the number of {things}, not {count}")
        if so_far + count > limit:
            raise SceneError(
                f"that makes {so_far + count:,} {things}, but the limit is {limit:,}; leave out "
                "what is beyond the rod's reach, or use coarser shapes"
            )
        return count

    def pose(self) -> Floats:
        """Return a position and a quaternion."""
        return checked_pose(tuple(self.numbers(7, "a pose, x y z and x y z w").tolist()))

    @property
    def is_at_end(self) -> bool:
        """Whether only blank lines are left."""
        return not any(line.strip() for line in self._lines[self.line_number :])


def _shape(words: _Words, name: str, triangles_so_far: int) -> Obstacle:
    """Return a shape in its object's frame."""
    kind = words.word("a shape")
    if kind == MESH:
        vertex_count = words.count("vertices", 3 * MAX_TRIANGLES)
        triangle_count = words.count("triangles", MAX_TRIANGLES, triangles_so_far)
        vertices_m = words.numbers(3 * vertex_count, "a vertex").reshape(-1, 3)
        triangles = words.numbers(3 * triangle_count, "a triangle's vertex", int).reshape(-1, 3)
        shape = Obstacle(name, kind, vertices_m, triangles=triangles)
    elif kind in SIZES:
        shape = moveit_shape(name, kind, words.numbers(SIZES[kind], f"the {kind}'s size"))
    else:
        raise SceneError(f"the shape {plain_name(kind)} is none of {', '.join([*SIZES, MESH])}")
    pose = words.pose()
    words.numbers(_COLOUR_NUMBERS, "a colour")
    return shape.moved_by(pose)


def _scene(words: _Words) -> Scene:
    obstacles: list[Obstacle] = []
    object_poses: dict[str, Floats] = {}
    warnings = []
    triangle_count = 0
    has_poses = None
    wanted = "'* name' or the final '.'"
    while (line := words.line(wanted)) != ".":
        if not line.startswith("*"):
            raise SceneError(f"expected {wanted}, not {plain_name(line)}")
        name = line[1:].strip()
        if has_poses is None:
            has_poses = words.on_this_line("the object's pose") > 1
        pose = words.pose() if has_poses else poses.IDENTITY
        if object_poses.setdefault(name, pose) != pose:
            warnings = [
                f"{plain_name(name)} is at two poses. Both are checked, but MoveIt would move all "
                "its shapes to the last; give each object a name of its own"
            ]
        for _ in range(words.count("shapes", MAX_SHAPES, len(obstacles))):
            shape = _shape(words, plain_name(name), triangle_count)
            triangle_count += len(shape.triangles)
            if name != ROD_OBJECT:
                obstacles.append(shape.moved_by(pose))
        subframe_count = words.count("subframes", MAX_SHAPES) if has_poses else 0
        for _ in range(subframe_count):
            words.word("a subframe's name")
            words.pose()
    if not words.is_at_end:
        raise SceneError("text follows the final '.', and its objects would not be checked")
    return Scene(tuple(obstacles), (*warnings, *unit_warnings(obstacles)))


def read_scene(path: Path) -> Scene:
    """Return a file's scene, in the file's own frame.

    Raises:
        FileError: The file is unreadable or too large.
        SceneError: It is malformed or has too many shapes. The message names the line.
    """
    with open_text(path, MAX_SCENE_BYTES) as file:
        words = _Words(file.read().split("\n"))
    try:
        scene = _scene(words)
    except SceneError as error:
        raise SceneError(f"{path}, line {words.line_number}: {error}") from None
    if not scene.obstacles:
        return Scene(warnings=(f"{path} has no objects",))
    return scene


def scene_of(rig: Rig) -> Scene:
    """Return the scene of `scene.file` and `scene.floor`, in the robot's frame."""
    scene = Scene()
    if rig.scene_file:
        scene = read_scene(expand_home(rig.scene_file)).moved_by(rig.scene_in_robot)
    return scene.with_floor(rig.floor_m)
