"""Starting and ending ROS in a process."""

import subprocess
import sys

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2 or the standalone extra")

# The executor is in a cycle, as one is after an exception has passed through its owner.
PROGRAM = """
import gc
from rclpy.node import Node
from prb_net_ros.ros.process import executor_for, isolate, ros

isolate()
with ros():
    cycle = [executor_for(Node("ends"))]
    cycle.append(cycle)
print(len(cycle[0].get_nodes()))
del cycle
gc.collect()
"""


def test_executors_are_shut_down_with_ros():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert "Traceback" not in result.stderr
    assert result.stdout == "0\n"
