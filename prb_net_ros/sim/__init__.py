"""The simulated lab without ROS: a Panda with mass, a rod, a controller and a marker."""
