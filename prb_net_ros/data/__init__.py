"""Dataset files, bags and what is computed from them. Needs no ROS."""
