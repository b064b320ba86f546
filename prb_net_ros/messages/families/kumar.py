"""KumarRobotics' ROS 1 drivers: one subject a topic, with a flag for occlusion."""

from prb_net_ros.messages.samples import Family, one_marker

FAMILY = Family(tip={"Subject": lambda m, _: one_marker(m, m.position, m.occluded)})
