"""ROS messages as plain data, shared by the nodes and the bag tools. Needs no ROS."""
