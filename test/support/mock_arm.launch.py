"""ros2_control on mock hardware: seven Panda joints with a trajectory controller, and a hand."""

import tempfile

import yaml
from launch import LaunchDescription
from launch_ros.actions import Node

from prb_net_ros.arm.franka import PANDA
from support.data import READY_RAD

ARM, FINGER = PANDA.joint_names(), "panda_finger_joint1"
TRAJECTORY = "joint_trajectory_controller/JointTrajectoryController"


def description():
    links, interfaces = '<link name="link0"/>', ""
    for k, (name, angle) in enumerate(zip([*ARM, FINGER], [*READY_RAD, 0.0], strict=True)):
        links += (
            f'<link name="link{k + 1}"/><joint name="{name}" type="continuous">'
            f'<parent link="link{k}"/><child link="link{k + 1}"/></joint>'
        )
        interfaces += (
            f'<joint name="{name}"><command_interface name="position"/>'
            f'<state_interface name="position"><param name="initial_value">{angle}</param>'
            '</state_interface><state_interface name="velocity"/></joint>'
        )
    hardware = "<hardware><plugin>mock_components/GenericSystem</plugin></hardware>"
    control = f'<ros2_control name="arm" type="system">{hardware}{interfaces}</ros2_control>'
    return f'<robot name="arm">{links}{control}</robot>'


def generate_launch_description():
    # Neither name says whose joints a controller has.
    controllers = {"first": ARM, "second": [FINGER]}
    types = {name: {"type": TRAJECTORY} for name in controllers}
    types["states"] = {"type": "joint_state_broadcaster/JointStateBroadcaster"}
    sections = {"controller_manager": {"update_rate": 100, **types}}
    for name, joints in controllers.items():
        sections[name] = {
            "joints": joints,
            "command_interfaces": ["position"],
            "state_interfaces": ["position", "velocity"],
        }
    with tempfile.NamedTemporaryFile("w", suffix=".yaml", delete=False) as file:
        yaml.dump({f"/**/{name}": {"ros__parameters": x} for name, x in sections.items()}, file)
    return LaunchDescription(
        [
            Node(
                package="robot_state_publisher",
                executable="robot_state_publisher",
                parameters=[{"robot_description": description()}],
            ),
            Node(
                package="controller_manager", executable="ros2_control_node", parameters=[file.name]
            ),
            Node(
                package="controller_manager",
                executable="spawner",
                arguments=[*types, "--param-file", file.name],
            ),
        ]
    )
