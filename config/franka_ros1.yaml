# For converting bags of the ROS 1 driver franka_ros. Raise its publish_rate from 30 Hz.
/**:
  ros__parameters:
    robot.topic: franka_state_controller/franka_states
