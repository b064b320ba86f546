# A real Panda with multipanda_ros2 or LCAS franka_arm_ros2 (franka_msgs/FrankaState).
# multipanda_ros2 sends 30 Hz unless you raise its broadcaster's 'frequency' to 1000.
/**:
  ros__parameters:
    robot.topic: franka_robot_state_broadcaster/robot_state
    robot.frame: flange
