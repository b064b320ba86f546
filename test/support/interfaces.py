"""Builds test-only packages with the drivers' message types, as real generated classes.

All Franka drivers name their package `franka_msgs`, so each family gets a prefix of its own.
Run this file to build them; `make test` does. `--install FAMILY` builds only that one, and lets
this Python import it with nothing sourced; `make rehearse` does that for `control_msgs`.
"""

import argparse
import hashlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from prb_net_ros.messages import families
from prb_net_ros.messages.samples import HEADER, definition

ROOT = Path(sys.prefix) / "driver_interfaces"
FAMILIES = {
    name: families.LAYOUTS[name] for name in ("franka_fork", "franka_flat", "franka_nested")
}
FAMILIES["mocap"] = {
    name: text
    for package in ("mocap4r2_msgs", "motion_capture_tracking_interfaces", "vicon_receiver")
    for name, text in families.LAYOUTS[package].items()
} | {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms\n",
    # Only the fields that the node reads.
    "moveit_msgs/msg/RobotTrajectory": "trajectory_msgs/JointTrajectory joint_trajectory\n",
    "moveit_msgs/msg/DisplayTrajectory": "RobotTrajectory[] trajectory\n",
    "moveit_msgs/msg/MoveItErrorCodes": "int32 val\n",
    "moveit_msgs/action/ExecuteTrajectory": (
        "moveit_msgs/RobotTrajectory trajectory\n---\n"
        "moveit_msgs/MoveItErrorCodes error_code\n---\n"
    ),
}
POINT = "trajectory_msgs/JointTrajectoryPoint"
MULTI_DOF_POINT = "trajectory_msgs/MultiDOFJointTrajectoryPoint"
# With Jazzy's layouts, so that they also reach a real controller.
FAMILIES["control"] = {
    "control_msgs/msg/JointTolerance": definition(
        "string name", "float64 position velocity acceleration"
    ),
    "control_msgs/msg/JointComponentTolerance": definition(
        "string joint_name", "uint16 component", "float64 position velocity acceleration"
    ),
    "control_msgs/msg/JointTrajectoryControllerState": definition(
        HEADER,
        "string[] joint_names",
        f"{POINT} reference feedback error output",
        "string[] multi_dof_joint_names",
        f"{MULTI_DOF_POINT} multi_dof_reference multi_dof_feedback",
        f"{MULTI_DOF_POINT} multi_dof_error multi_dof_output",
        "float64 speed_scaling_factor",
    ),
    "control_msgs/action/FollowJointTrajectory": "---\n".join(
        [
            definition(
                "trajectory_msgs/JointTrajectory trajectory",
                "trajectory_msgs/MultiDOFJointTrajectory multi_dof_trajectory",
                "control_msgs/JointTolerance[] path_tolerance",
                "control_msgs/JointComponentTolerance[] component_path_tolerance",
                "control_msgs/JointTolerance[] goal_tolerance",
                "control_msgs/JointComponentTolerance[] component_goal_tolerance",
                "builtin_interfaces/Duration goal_time_tolerance",
            ),
            definition("int32 error_code", "string error_string"),
            definition(
                HEADER,
                "string[] joint_names",
                f"{POINT} desired actual error",
                "string[] multi_dof_joint_names",
                f"{MULTI_DOF_POINT} multi_dof_desired multi_dof_actual multi_dof_error",
            ),
        ]
    ),
}


def stamp(family):
    """The file that says that this family is built as it is defined now."""
    return ROOT / family / hashlib.sha256(repr(FAMILIES[family]).encode()).hexdigest()[:12]


ARE_BUILT = all(stamp(family).exists() for family in FAMILIES)


def write_package(folder, messages):
    needs = sorted(set(re.findall(r"(\w+_msgs)/", "\n".join(messages.values()))) - {folder.name})
    # A name such as action/ExecuteTrajectory has its kind as its folder and its suffix.
    paths = {name: f"{name}.{name.partition('/')[0]}" for name in messages}
    for name, text in messages.items():
        (folder / paths[name]).parent.mkdir(parents=True, exist_ok=True)
        (folder / paths[name]).write_text(text)
    (folder / "package.xml").write_text(
        f'<package format="3"><name>{folder.name}</name><version>0.0.0</version>'
        '<description>For tests</description><maintainer email="none@example.org">none</maintainer>'
        "<license>Apache-2.0</license><member_of_group>rosidl_interface_packages</member_of_group>"
        "<export><build_type>ament_cmake</build_type></export></package>"
    )
    packages = ("ament_cmake", "rosidl_default_generators", *needs)
    files = " ".join(paths.values())
    (folder / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.16)\nproject({folder.name})\n"
        + "".join(f"find_package({package} REQUIRED)\n" for package in packages)
        + f"rosidl_generate_interfaces({folder.name} {files} DEPENDENCIES {' '.join(needs)})\n"
        "ament_package()\n"
    )


def point_wheels_at_this_python():
    """The wheels' CMake files name the include folders of the machine that built them."""
    for path in Path(sys.prefix).glob("share/*/cmake/*Export*.cmake"):
        text = re.sub(r'(?<=[";])/[^";]*/numpy/_?core/include', np.get_include(), path.read_text())
        include = sysconfig.get_path("include")
        path.write_text(re.sub(r'(?<=[";])/[^";]*/include/python3[\d.]*', include, text))


def build(family):
    definitions = FAMILIES[family]
    shutil.rmtree(ROOT / family, ignore_errors=True)
    for package in {name.partition("/")[0] for name in definitions}:
        own = {
            n.partition("/")[2]: t for n, t in definitions.items() if n.startswith(f"{package}/")
        }
        write_package(ROOT / family / "src" / package, own)
    tools = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {
        "AMENT_PREFIX_PATH": sys.prefix,
        "CMAKE_PREFIX_PATH": sys.prefix,
        **os.environ,
        "PATH": tools,
    }
    options = "-Wno-dev", "-DBUILD_TESTING=OFF", f"-DPython3_EXECUTABLE={sys.executable}"
    options += ("-DCMAKE_INSTALL_RPATH=$ORIGIN",)
    command = ["colcon", "build", "--merge-install", "--cmake-args", *options]
    print(f"building the {family} messages", flush=True)
    done = subprocess.run(command, cwd=ROOT / family, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    stamp(family).touch()


def environment(*families):
    """The variables that sourcing those workspaces would set."""
    env = dict(os.environ)
    for family in families:
        prefix = ROOT / family / "install"
        python = next(prefix.glob("**/*-packages"))
        for name, path in (
            ("AMENT_PREFIX_PATH", prefix),
            ("LD_LIBRARY_PATH", prefix / "lib"),
            ("PYTHONPATH", python),
        ):
            env[name] = os.pathsep.join(filter(None, [str(path), env.get(name)]))
    return env


# ROS opens a message's libraries by name, and finds one that is already loaded.
LOAD_LIBRARIES = """import ctypes
import pathlib

for library in pathlib.Path(__file__).parents[3].glob("lib*.so"):
    ctypes.CDLL(str(library))
"""


def install(family):
    """Put a family last on this Python's path, so that a sourced workspace still overrules it."""
    packages = next((ROOT / family / "install").glob("**/*-packages"))
    for package in packages.glob("*/__init__.py"):
        package.write_text(LOAD_LIBRARIES)
    Path(sysconfig.get_path("purelib"), f"{family}_interfaces.pth").write_text(f"{packages}\n")


def require_build_tools():
    if not shutil.which("c++"):
        sys.exit("The tests build message packages, and need a C++ compiler: sudo apt install g++")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        sys.exit(
            "The tests build message packages, and need Python.h: sudo apt install python3-dev"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--install", choices=FAMILIES, metavar="FAMILY")
    to_install = parser.parse_args().install
    wanted = [to_install] if to_install else reversed(FAMILIES)
    if missing := [family for family in wanted if not stamp(family).exists()]:
        require_build_tools()
        point_wheels_at_this_python()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(build, missing))
    if to_install:
        install(to_install)
