"""Dataset files and bags, and the cleaning of their samples. Needs no ROS."""
