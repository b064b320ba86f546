"""Reading a URDF: its tree of links, and the chain in it that is the arm.

ROS's own `urdf_parser_py` reads the elements. It gives up on a whole file for one fault in any of
them, so it is given only those that matter, one at a time.
"""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

from prb_net_ros.common.errors import DescriptionError, FileError
from prb_net_ros.common.files import expand_home, open_text
from prb_net_ros.geometry import poses
from prb_net_ros.geometry.poses import Floats

TOPIC = "robot_description"
JOINT_COUNTS = range(5, 8)
_USUAL_FLANGE = "tool0"
_MAX_BYTES = 16 << 20
_MAX_JOINTS = 500
_LISTED_NAMES = 12
# A longer offset was probably given in millimetres.
_MAX_OFFSET_M = 50.0


def is_text(source: str) -> bool:
    """Return whether `robot.description` is the XML itself, as from the topic, and not a path."""
    return source.lstrip().startswith("<") or "\n" in source


def parse_element(kind: str, element: ElementTree.Element) -> Any:
    """Return an element as the library's class of that name. Raises `ValueError` for a bad one."""
    from urdf_parser_py import urdf

    try:
        # It prints a line for each attribute that it does not know.
        with redirect_stderr(io.StringIO()):
            return getattr(urdf, kind).from_xml_string(ElementTree.tostring(element).strip())
    except Exception as error:  # It raises plain exceptions and failed assertions.
        raise ValueError(f"{str(error).splitlines()[-1]:.120}") from error


def pose_of(origin: Any) -> Floats:
    """Return an `<origin>` as xyz xyzw. Its rotation is Rz(yaw) · Ry(pitch) · Rx(roll)."""
    if origin is None:
        return poses.IDENTITY
    xyz_m = origin.xyz or (0.0, 0.0, 0.0)
    roll, pitch, yaw = origin.rpy or (0.0, 0.0, 0.0)
    if not (math.hypot(*xyz_m) < _MAX_OFFSET_M and math.isfinite(roll + pitch + yaw)):
        raise ValueError("its origin is not finite, or not in metres")
    xyzw = poses.multiply(poses.exp((0.0, pitch, 0.0)), poses.exp((roll, 0.0, 0.0)))
    return (*map(float, xyz_m), *poses.multiply(poses.exp((0.0, 0.0, yaw)), xyzw))


def parse_xml(text: str) -> ElementTree.Element:
    """Return the `<robot>` element. Raises `ValueError` for anything but a plain URDF."""
    if len(text) > _MAX_BYTES:
        raise ValueError(f"it is over the limit of {_MAX_BYTES:,} bytes")
    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities, which are not read; write their text out")
    try:
        robot = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        robot = ElementTree.Element("xacro:")
        if "<xacro:" not in text:
            raise ValueError(f"it is not XML: {error}") from error
    for element in robot.iter():
        has_formula = any("${" in value for value in element.attrib.values())
        if "xacro" in element.tag or (has_formula and element.tag in ("origin", "link", "joint")):
            raise ValueError("it is a xacro file; expand it with `xacro FILE > robot.urdf`")
    if robot.tag != "robot":
        raise ValueError(f"it is no URDF, as it starts with <{robot.tag:.40}> and not <robot>")
    return robot


def _name_of(element: ElementTree.Element, taken: dict[str, Any]) -> str:
    name = element.get("name", "")
    if not name or not name.isprintable() or name in taken:
        raise ValueError(
            f"a {element.tag} has a missing, unprintable or repeated name: {name!r:.60}"
        )
    return name


def _listed(names: list[str]) -> str:
    more = ", …" if len(names) > _LISTED_NAMES else ""
    return ", ".join(names[:_LISTED_NAMES]) + more


class Tree:
    """A robot's links and joints.

    Attributes:
        links: Each link's XML, by its name.
        joints: Each joint as the library reads it, by the name of its child link.
        root: The link that has no parent.
    """

    def __init__(self, text: str) -> None:
        self.xml = parse_xml(text)
        self.links: dict[str, ElementTree.Element] = {}
        self.joints: dict[str, Any] = {}
        for element in self.xml.findall("link"):
            self.links[_name_of(element, self.links)] = element
        elements: dict[str, ElementTree.Element] = {}
        for element in self.xml.findall("joint"):
            elements[_name_of(element, elements)] = element
        if len(elements) > _MAX_JOINTS:
            raise ValueError(f"it has over {_MAX_JOINTS} joints")
        for name, element in elements.items():
            try:
                self._add_joint(parse_element("Joint", element))
            except ValueError as error:
                raise ValueError(f"joint {name}: {error}") from error
        roots = [name for name in self.links if name not in self.joints]
        if len(roots) != 1:
            raise ValueError(f"it needs one root link, but has {_listed(roots) or 'none'}")
        self.root = roots[0]
        if len(list(self.beyond(self.root))) < len(self.joints):
            raise ValueError("some of its joints form a loop")

    def _add_joint(self, joint: Any) -> None:
        for link in (joint.parent, joint.child):
            if link not in self.links:
                raise ValueError(f"there is no link {link!r:.60}")
        if joint.child in self.joints:
            raise ValueError(f"{joint.child} already has a parent, and a loop is no serial arm")
        pose_of(joint.origin)
        if joint.type != "fixed" and not 0 < math.hypot(*(joint.axis or (1,))) < math.inf:
            raise ValueError("its axis has no direction")
        self.joints[joint.child] = joint

    def children(self, link: str) -> list[Any]:
        """Return the joints that a link carries."""
        return [joint for joint in self.joints.values() if joint.parent == link]

    def beyond(self, link: str) -> Iterator[Any]:
        """Yield all joints beyond a link, each before its children."""
        waiting = self.children(link)
        while waiting:
            joint = waiting.pop()
            yield joint
            waiting += self.children(joint.child)

    def chain(self, link: str) -> list[Any]:
        """Return the joints from the root to a link."""
        joints = []
        while link != self.root:
            joints.append(self.joints[link])
            link = joints[-1].parent
        return joints[::-1]

    def moving(self, link: str) -> list[Any]:
        """Return those of them that are not fixed."""
        return [joint for joint in self.chain(link) if joint.type != "fixed"]

    def default_flange(self) -> str:
        """Return `tool0`, with any prefix, or else the only end that an arm leads to."""
        far = [link for link in self.links if len(self.moving(link)) >= JOINT_COUNTS[0]]
        if not far:
            raise ValueError(f"no chain in it has {JOINT_COUNTS[0]} moving joints")
        usual = [link for link in far if link.endswith(_USUAL_FLANGE)]
        ends = usual or [link for link in far if not self.children(link)]
        if len(ends) == 1:
            return ends[0]
        on_the_way = [joint.child for joint in self.chain(ends[0])]
        shared = [link for link in on_the_way if all(self._leads_to(link, end) for end in ends)]
        fork = [link for link in shared if link in far][-3:]
        raise ValueError(
            "it has several ends, so set robot.flange to the link that the rod is clamped to, "
            f"such as {_listed([*fork, *ends])}"
        )

    def _leads_to(self, link: str, end: str) -> bool:
        return any(joint.child == link for joint in self.chain(end))

    def arm_joints(self, flange: str) -> list[Any]:
        """Return the joints that turn the flange. Raises `ValueError` unless they are an arm's."""
        if flange not in self.links:
            names = _listed(list(self.links)[::-1])
            raise ValueError(f"robot.flange is {flange!r:.60}, but its links are {names}")
        joints = self.moving(flange)
        for joint in joints:
            if joint.mimic is not None or joint.type not in ("revolute", "continuous"):
                kind = joint.type if joint.mimic is None else "mimic"
                raise ValueError(
                    f"{joint.name} is a {kind} joint, but the chain to {flange} may have only "
                    "revolute, continuous and fixed ones. If it is a gripper's, set robot.flange"
                )
        if len(joints) not in JOINT_COUNTS:
            raise ValueError(
                f"the chain to {flange} has {len(joints)} joints, but an arm needs "
                f"{JOINT_COUNTS[0]} to {JOINT_COUNTS[-1]}; check robot.flange"
            )
        return joints


@dataclass(frozen=True, eq=False)
class Description:
    """A URDF and the arm in it.

    Attributes:
        tree: All of its links and joints.
        flange: The name of the link that the arm ends in.
        joints: The arm's moving joints, from the root on.
        folder: That of its file; None if it came from the topic.
    """

    tree: Tree
    flange: str
    joints: list[Any]
    folder: Path | None

    @classmethod
    def read(cls, source: str, flange: str) -> Description:
        """Read a path or the text itself. Raises `ValueError` for a fault in the text."""
        text = source
        folder = None
        if not is_text(source):
            path = expand_home(source)
            try:
                with open_text(path, _MAX_BYTES) as file:
                    text = file.read()
            except FileError as error:
                raise DescriptionError(f"robot.description: {error}") from error
            folder = path.absolute().parent
        tree = Tree(text)
        flange = flange or tree.default_flange()
        return cls(tree, flange, tree.arm_joints(flange), folder)

    def link_number(self, link: str) -> int:
        """Return how many of the arm's joints move a link."""
        return sum(joint in self.joints for joint in self.tree.chain(link))

    def links_at_the_end(self) -> list[str]:
        """Return the links that the last two joints move, with any gripper's."""
        return [link for link in self.tree.links if self.link_number(link) >= len(self.joints) - 1]

    def mesh_path(self, address: str) -> Path | None:
        """Return a mesh's file, if it is there. A package is looked for as ROS does, or nearby."""
        folders = [self.folder, *self.folder.parents] if self.folder else []
        if address.startswith("package://"):
            prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
            folders = [*(Path(prefix, "share") for prefix in prefixes), *folders]
        else:
            folders = folders[:1] or [Path.cwd()]
        name = re.sub("^(package|file)://", "", address)
        found = (folder / spelling for folder in folders for spelling in (name, unquote(name)))
        return next(filter(os.path.isfile, found), None)

    def portable_text(self) -> str:
        """Return the URDF with addresses of meshes that hold wherever it is stored."""
        xml = ElementTree.fromstring(ElementTree.tostring(self.tree.xml))
        for mesh in xml.iter("mesh"):
            address = mesh.get("filename", "")
            path = self.mesh_path(address)
            is_installed = address.startswith("package://") and "/share/" in str(path)
            if path is not None and not is_installed:
                mesh.set("filename", f"file://{path}")
        return ElementTree.tostring(xml, encoding="unicode")
