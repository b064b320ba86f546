# The official driver (franka_msgs/FrankaRobotState, any layout). It runs an FR3.
# Its example configuration may put it in a namespace: then add namespace:=NS_1.
/**:
  ros__parameters:
    robot.topic: franka_robot_state_broadcaster/robot_state
    robot.arm: fr3
    robot.frame: flange
    frame_id: base  # panda_link0 up to franka_ros2 v0.1.13
