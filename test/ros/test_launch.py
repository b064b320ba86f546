"""The launch files under the real `launch`, from the installed package."""

import time
import unittest
from pathlib import Path
from tempfile import mkdtemp

import pytest

# Without ROS, this project's own launch folder imports as `launch`.
pytest.importorskip("launch_testing", reason="launch_testing comes only with a ROS 2 installation")

import launch_testing.actions
import rclpy
from ament_index_python.packages import get_package_share_path, get_packages_with_prefixes
from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from nav_msgs.msg import Path as PathMessage
from rcl_interfaces.srv import GetParameters

from prb_net_ros.ros.process import executor_for
from support.services import call

if "prb_net_ros" not in get_packages_with_prefixes():
    pytest.skip("needs the package built by colcon, and sourced", allow_module_level=True)


def include(name, **arguments):
    source = PythonLaunchDescriptionSource(
        str(get_package_share_path("prb_net_ros") / "launch" / f"{name}.launch.py")
    )
    return GroupAction([IncludeLaunchDescription(source, launch_arguments=arguments.items())])


@pytest.mark.launch_test
def generate_test_description():
    folder = Path(mkdtemp())
    (folder / "mine.yaml").write_text(
        "horizon: 0.2\nrate: 20\nmocap.translation: [0, 0, 0.5]", "utf-16"
    )
    files = f"paper_mount,{folder / 'mine.yaml'}"
    actions = [
        include("replay", namespace="played", params=files),
        include(
            "record", namespace="played", params=files, directory=str(folder), autostart="true"
        ),
        include(
            "predict",
            namespace="waiting",
            model="prbn_rnn",
            use_sim_time="true",
            params="mocap4ros2",
        ),
        launch_testing.actions.ReadyToTest(),
    ]
    return LaunchDescription(actions), {"folder": folder}


class TestRunning(unittest.TestCase):
    def setUp(self):
        rclpy.init()
        self.addCleanup(rclpy.try_shutdown)
        self.node = rclpy.create_node("launch_test")
        self.addCleanup(self.node.destroy_node)

    def test_replay_gives_forecasts_with_the_files_parameters(self):
        paths, deadline_s = [], time.monotonic() + 60
        self.node.create_subscription(PathMessage, "/played/prb_net/path", paths.append, 10)
        while len(paths) < 80 and time.monotonic() < deadline_s:
            rclpy.spin_once(self.node, timeout_sec=0.1)
        self.assertEqual(len(paths[39].poses), 51)

    def test_predict_passes_its_arguments_on(self):
        model, name, simulated = call(
            self.node,
            executor_for(self.node),
            "/waiting/prb_net/get_parameters",
            GetParameters,
            names=["model", "tip.name", "use_sim_time"],
        ).values
        self.assertEqual(
            (model.string_value, name.string_value, simulated.bool_value), ("prbn_rnn", "1", True)
        )


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_every_node_ends_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_take_is_converted(self, folder):
        # A slow conversion outlives the recorder.
        deadline_s = time.monotonic() + 30
        while not any(folder.glob("take_*.csv")) and time.monotonic() < deadline_s:
            time.sleep(0.2)
        self.assertEqual(len(list(folder.glob("take_*.csv"))), 1)
