# Vicon through ros2-vicon-bridge or ros2-vicon-receiver, of any message type.
/**:
  ros__parameters:
    tip.topic: /vicon/rod_tip/rod_tip  # /vicon/<subject>/<segment>
