"""What the rest of the package may use of `_onnx`: writing graphs, and opening a bare one."""

from prb_net_ros.network._onnx import kinematics, layout
from prb_net_ros.network._onnx.graph import Graph
from prb_net_ros.network._onnx.session import open_session
from prb_net_ros.network._onnx.tracker_graph import tracker_graph

__all__ = ["Graph", "kinematics", "layout", "open_session", "tracker_graph"]
