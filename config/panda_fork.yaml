# A real Panda with multipanda_ros2 or LCAS franka_arm_ros2 (franka_msgs/FrankaState).
# multipanda_ros2 sends 30 Hz by default. Its broadcaster's 'frequency: 1000' gives about 500 Hz.
/**:
  ros__parameters:
    robot.topic: franka_robot_state_broadcaster/robot_state
    robot.frame: flange
