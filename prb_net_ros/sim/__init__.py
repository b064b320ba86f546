"""The simulated lab without ROS: an arm with mass, a rod, a controller and a marker."""
