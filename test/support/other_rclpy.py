"""`prb-net`, but our code cannot reach rclpy's private module. rclpy itself is untouched."""

from importlib import import_module

from prb_net_ros.cli.main import main
from prb_net_ros.ros.nodes import fast_spin

fast_spin.import_module = lambda name: import_module(f"{name}_has_moved")
main()
